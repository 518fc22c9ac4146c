"""What a point mass of p-values means. Arrays and tables share this."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.decisions import Decision, Doubtful
from neurt_jax.analysis.inputs.pvalues import PValues
from neurt_jax.analysis.inputs.rounding import unrounded
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic

_FINEST_GRID, _COARSE_GRID = 1e-7, 0.02
_GRID_TESTS, _COARSE_GRID_TESTS = 20, 100
_GRID_VALUES = 200
# So many of the least p are looked at, and B may be up to so many times 1 / the least of all.
_FRACTIONS, _DENOMINATORS = 10, 6
_FEWEST, _FEWEST_TESTS = 5, 20
_HALF, _HALF_SHARE = (0.499, 0.5 + 1e-9), 0.1
_FLOORS = 1e-7, 0.1  # A lower floor is so far out in the tail that it hides nothing.
# A floor's width as a ratio, its fewest tests, and how many times fuller it is than the next such
# stretch. The wide one is for programs that permute some tests more often than others.
_FLOOR_SHAPES = (1 + 1e-9, _FEWEST, 2), (1.9, 15, 3)
_CHANCE = 1e-4
_NEAR_ZERO, _FOLDED_SHARE = 0.5, 0.08


class PointMasses(NamedTuple):
    """p-values with their point masses read."""

    p: PValues
    floor: np.ndarray | None
    decisions: tuple[Decision, ...]

    def onto(self, statistic: Statistic, *, sized: bool = False) -> Statistic:
        """A statistic that was made from these p, with what is known of them.

        It is ``sized`` if an effect and its standard error make up for what a floor hides.
        """
        sizeless = (
            "the strongest tests are tied at the least p that the program can give, which does "
            "not tell how large their effects are"
        )
        return statistic._replace(
            remarks=(*statistic.remarks, *self.p.remarks),
            noted=(*statistic.noted, *self.p.notes),
            floor=self.floor,
            reading=(*statistic.reading, *self.decisions),
            why_no_effects=statistic.why_no_effects
            or ("" if self.floor is None or sized else sizeless),
        )


def read_point_masses(read: PValues, *, resampled: bool = False) -> PointMasses:
    """Read those at 0, at 0.5 and at the least p. With ``resampled``, 0 cannot be underflow."""
    read, decisions = _off_zero(read, resampled), []
    if (tied := at_boundary(np.exp(read.log))) is not None:
        note = "at the boundary, so p = 0.5 was read as 1"
        read = read._replace(log=np.where(tied, 0, read.log), notes=(*read.notes, (note, tied)))
        why = f"{tied.sum():,} tests are there and none is above, as a test at a boundary gives"
        what = "p = 0.5 means no evidence, and was read as 1"
        decisions.append(Doubtful("point mass", what, why))
    if (floor := at_floor(p := np.exp(read.log))) is not None:
        what = f"p = {p[floor].max():.3g} means at most that"
        why = f"{floor.sum():,} tests are at this floor, as permutations or rounding give"
        decisions.append(Doubtful("point mass", what, why))
    return PointMasses(read, floor, tuple(decisions))


def at_boundary(p: np.ndarray) -> np.ndarray | None:
    """The rows at 0.5, if p ends there in a point mass, as in a test of a variance against 0."""
    tied = (p >= _HALF[0]) & (p <= _HALF[1])
    # The nearer of two tails also ends at 0.5, and rounding alone may tie a tenth of them there.
    least = max(_FEWEST, _HALF_SHARE * np.sum(p >= 0), 2 * np.sum((p > 0.35) & (p < _HALF[0])))
    return tied if tied.sum() >= least and not (p > _HALF[1]).any() else None


def at_floor(p: np.ndarray) -> np.ndarray | None:
    """The rows at the least p, if more are there than the p just above it and chance explain."""
    known = p[~np.isnan(p)]
    if len(known) < _FEWEST_TESTS or not _FLOORS[0] <= (least := known.min()) <= _FLOORS[1]:
        return None
    for width, fewest, times in _FLOOR_SHAPES[::-1]:
        tied = p <= least * width
        count, above = tied.sum(), np.sum((p > least * width) & (p <= 2.01 * least * width))
        by_chance = special.pdtrc(count - 1, len(known) * least * width)
        if count >= fewest and count > times * above and by_chance < _CHANCE:
            return tied
    return None


def unfolded(statistic: Statistic, *, top_hits: bool = False) -> Statistic:
    """z with one sign only, read as unsigned. A null would give both signs near zero."""
    z, side = statistic.z[~np.isnan(statistic.z)], statistic.alternative
    if side == "unsigned" or len(z) < _FEWEST_TESTS or ((z < 0).any() and (z > 0).any()):
        return statistic
    near = np.sum((np.abs(z) < _NEAR_ZERO) & (z != 0))
    # A one-sided z may be cut at zero, or its rows kept for pointing the right way.
    cut = side in ONE_SIDED and (top_hits or np.mean(z == 0) > 0.25)
    if cut or near < max(3, _FOLDED_SHARE * np.sum(z != 0)):
        return statistic
    why = f"no z is {'negative' if z.max() > 0 else 'positive'}, so they are absolute values"
    reading = (*statistic.reading, Doubtful("sign", "unsigned, with two-sided p", why))
    return statistic._replace(alternative="unsigned", reading=reading)


def _off_zero(read: PValues, resampled: bool) -> PValues:
    """0 means "under the column's resolution". Only where that is very fine is it an underflow."""
    p, zeros = np.exp(read.log), np.isneginf(read.log)
    if not zeros.any():
        return read
    least = float(np.min(p[p > 0], initial=1))
    if step := _grid_step(p[~np.isnan(p)]):
        # b / B is too small a p; (b + 1) / (B + 1) is exact (Phipson and Smyth 2010).
        log_p = np.log((p + step) / (1 + step))
        remark = (
            f"the p-values lie on a grid of {step:.3g}, as permutations or rounding give, so 0 "
            f"means only under {step:.3g}; every p was raised by one step"
        )
    elif _FLOORS[0] <= least < 1 and (resampled or _are_fractions(p[p > 0])):
        step, log_p = least, np.where(zeros, math.log(least), read.log)
        remark = f"the p-values are no finer than {step:.3g}, so 0 was read as that"
    else:
        return read
    note = f"p = 0 was read as under {step:.3g}", zeros
    return PValues(log_p, (*read.remarks, remark), (*read.notes, note))


def _are_fractions(p: np.ndarray) -> bool:
    """Whether the least p are b / B to their printed digits, for a B that may differ among them."""
    if len(p) < _GRID_TESTS:
        return False
    values = np.unique(p)[:_GRID_VALUES]
    most, (low, high) = math.ceil(_DENOMINATORS / values[0]), unrounded(values)
    nearest = [float(Fraction(value).limit_denominator(most)) for value in values[:_FRACTIONS]]
    return bool(((low[:_FRACTIONS] <= nearest) & (nearest <= high[:_FRACTIONS])).all())


def _grid_step(p: np.ndarray) -> float | None:
    """The widest step of which the smallest p are all multiples."""
    values = np.unique(p)[:_GRID_VALUES]
    if len(p) < _GRID_TESTS or len(values) < 3:
        return None
    if (gaps := np.diff(values)).min() < _FINEST_GRID / 2:
        return None
    # A printed gap is rough, and the whole span over its count of steps is not.
    spanned = np.ptp(values) / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    steps = np.r_[gaps.min() / np.arange(1, 4), gaps[0], spanned, 10.0 ** -np.arange(1, 8)]
    for step in np.sort(steps[steps >= _FINEST_GRID])[::-1]:
        multiples = values / step
        # A step such as 1 / 999 is itself printed to a few figures.
        slack = np.minimum(0.01 + 1e-3 * multiples, 0.2) * (step < 2 * gaps.min())
        if (np.abs(multiples - multiples.round()) <= slack).all() and multiples[1] > 0.5:
            return float(step) if step <= _COARSE_GRID or len(p) >= _COARSE_GRID_TESTS else None
    return None
