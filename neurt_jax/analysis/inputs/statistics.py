"""Statistics on the z scale, converted in float64 and logs so that tiny p survive."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.decisions import Decision, Family
from neurt_jax.analysis.inputs.student import Student
from neurt_jax.blocks import by_blocks
from neurt_jax.steps.densities.null import MAX_Z, Alternative, p_value

# A one-sided p of 1 would be z = -inf, far beyond any value that a test really gave.
_LARGEST_LOG_P = math.log1p(-1e-16)
_LARGEST_Z = 1e30  # Infinite z must stay in order, and fit float32.
ONE_SIDED = ("less", "greater")


class Statistic(NamedTuple):
    """A table's tests."""

    z: np.ndarray
    """Finite; NaN for a row that is not tested."""
    alternative: Alternative
    p_name: str | None = None
    """The name of the column of p-values that z came from, if any."""
    excluded: tuple[tuple[str, np.ndarray], ...] = ()
    """Reasons, other than a missing value, for leaving rows untested, with those rows."""
    noted: tuple[tuple[str, np.ndarray], ...] = ()
    """Notes on rows that are tested."""
    remarks: tuple[str, ...] = ()
    """What was assumed in reading the statistic."""
    raw: bool = False
    """Whether other columns show that the p-values are not adjusted."""
    conservative: bool = False
    """Whether other columns show that null p-values are larger than uniform ones."""
    linked: bool = False
    """Whether the table's layout says that tests depend on each other."""
    family: Family = Family()
    floor: np.ndarray | None = None
    """The rows at the least p that the program can give, whose evidence may be far stronger."""
    why_no_effects: str = ""
    """Why z does not tell the size of an effect, if it does not."""
    reading: tuple[Decision, ...] = ()
    warnings: tuple[str, ...] = ()
    sign_unknown: np.ndarray | None = None
    """The rows whose sign was drawn at random, if there are any."""
    skewed: bool = False
    """Whether the table's layout or its columns say that the null is skewed."""
    omics: bool = False
    """Whether the table's layout says that the tests are features measured on the same samples."""
    guessed: bool = False
    """Whether the column of p-values was found by its name, and not given."""
    student: Student | None = None
    """The t that z stands for, if it is known."""

    def without(self, reason: str, rows: np.ndarray) -> "Statistic":
        """Leave ``rows`` untested."""
        z = np.where(rows, np.nan, self.z)
        floor = None if self.floor is None or rows[self.floor].all() else self.floor & ~rows
        return self._replace(z=z, floor=floor, excluded=(*self.excluded, (reason, rows)))

    def notes(self) -> np.ndarray:
        """Why each row is untested; empty text for the others."""
        notes = np.full(len(self.z), "", object)
        for text, rows in self.noted:
            notes[rows] = text
        missing = "p" if self.p_name is not None else "t or df" if self.student else "z"
        notes[np.isnan(self.z)] = f"not tested: {missing} is missing"
        for reason, rows in self.excluded:
            notes[rows] = f"not tested: {reason}"
        return notes


def _signed(size: np.ndarray, effect: np.ndarray, side: Alternative, seed: int) -> Statistic:
    """Sizes with the signs of effects, some of which may be missing or rounded to 0.

    Those are small, so one fixed sign for them would betray large p-values to the masked rule.
    """
    # A program that writes "-0.00" keeps the sign of every zero.
    zeros = effect == 0
    unknown = np.isnan(effect) | (zeros & ~np.signbit(effect[zeros]).any())
    signs = np.copysign(1, effect)
    coins = np.random.default_rng(seed).choice([-1, 1], unknown.sum())
    signs[unknown] = {"less": 1, "greater": -1}.get(side, coins)
    drawn = unknown & ~np.isnan(size) & (side not in ONE_SIDED)
    return Statistic(size * signs, side, sign_unknown=drawn if drawn.any() else None)


def from_z(
    z: np.ndarray, alternative: Alternative, effect: np.ndarray | None = None, seed: int = 0
) -> Statistic:
    """z as it was given, or its size with the sign of ``effect``."""
    z = np.clip(z, -_LARGEST_Z, _LARGEST_Z)
    return (
        Statistic(z, alternative) if effect is None else _signed(abs(z), effect, alternative, seed)
    )


def from_log_p(
    log_p: np.ndarray,
    alternative: Alternative,
    effect: np.ndarray | None = None,
    name: str = "p",
    seed: int = 0,
) -> Statistic:
    """z from log p. With ``effect`` for its sign, p is two-sided whatever the alternative."""
    if alternative in ONE_SIDED and effect is None:
        z = np.clip(special.ndtri_exp(np.minimum(log_p, _LARGEST_LOG_P)), -MAX_Z, MAX_Z)
        return Statistic(z if alternative == "less" else -z, alternative, name)
    size = by_blocks(_size_of, log_p)
    if effect is None:
        return Statistic(size, "unsigned", name)
    side = alternative if alternative in ONE_SIDED else "two-sided"
    return _signed(size, effect, side, seed)._replace(p_name=name)


def _size_of(log_p: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(special.ndtri_exp(log_p - math.log(2))), MAX_Z)


def p_values(
    z: np.ndarray, alternative: Alternative, null: tuple[float, float] = (0.0, 1.0)
) -> np.ndarray:
    """p-values in float64, under a null of this mean and sd."""
    mean, sd = null
    return by_blocks(lambda z: p_value((np.asarray(z, float) - mean) / sd, alternative, np), z)


def chance_within(z: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """That the mean of standardised z is within ``least`` of zero, under a flat prior."""
    return special.ndtr(least - np.abs(z)) - special.ndtr(-least - np.abs(z))


def interval_p(z: np.ndarray, least: np.ndarray | float, alternative: Alternative) -> np.ndarray:
    """p-values of standardised z, against the null that its mean is within ``least`` of zero."""
    if alternative in ONE_SIDED:
        p = special.ndtr(least + (z if alternative == "less" else -z))
    else:
        p = special.ndtr(least - np.abs(z)) + special.ndtr(-least - np.abs(z))
    return np.nan_to_num(p, nan=1.0)
