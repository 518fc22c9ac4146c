"""Evidence on the two uses of a sign: to choose discoveries, and to give an effect its size."""

from typing import Literal

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.limits import SIGMAS
from neurt_jax.analysis.checks.ranks import rank_correlations
from neurt_jax.analysis.inputs.rounding import Range

Bearing = Literal["tests", "apart", "joint", "shifted"]
"""p "tests" an effect; or is "apart" from its size, as from a shrunken estimate's; or is a "joint"
test of it and others; or tests it against a value that is "shifted" from 0."""

_ASTRAY, _FEWEST = 0.05, 3
_ROUGH, _EXACT = (0.15, 0.1), (0.03, 0.01)  # Allowed on the z scale: a gap, and a share of z.
_FAR = 8.0  # Beyond this, programs clip p and tests of one effect part ways.
_FOLLOWS = 0.85  # In rank correlation. A test of two coefficients has about 0.7 with each.
_SHOULDER, _TAIL = (0.1, 1.2), 2.0


def _as_z(p: np.ndarray) -> np.ndarray:
    return np.minimum(-special.ndtri(np.minimum(p, 1) / 2), _FAR)


def _astray(p: Range, t: Range, slack: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """The rows whose p is stronger than a normal t's, weaker than that, and weaker than any t's."""
    low, high = np.minimum(t.low, _FAR), np.minimum(t.high, _FAR)
    gap, weakest, strongest = slack[0] + slack[1] * low, _as_z(p.high), _as_z(p.low)
    heavy = _as_z(2 * special.stdtr(2, -low))
    return weakest > high + gap, strongest < low - gap, strongest < heavy - gap


def _many(rows: np.ndarray) -> bool:
    return bool(rows.sum() >= max(_FEWEST, _ASTRAY * len(rows)))


def bearing(p: Range, t: Range) -> Bearing:
    """How a two-sided p bears on the size of an effect over its standard error."""
    stronger, weaker, far_weaker = _astray(p, t, _ROUGH)
    # Against 0, a p over 0.9 has a t under 0.13.
    is_shifted = len(weakest := t.low[p.low > 0.9]) >= 10 and np.mean(weakest > 0.25) > 0.25
    if not (is_shifted or _many(stronger | far_weaker)):
        return "tests"
    is_far = is_shifted and np.mean(weakest > 0.6) > 0.25  # One of two coefficients is under 0.46.
    follows = rank_correlations(t.high[:, None], -p.high)[0] > _FOLLOWS
    if _many(stronger) and _many(weaker) and not (follows or is_far):
        return "joint"
    return "shifted" if is_shifted else "apart"


def is_square(p: Range, statistic: Range) -> bool:
    """Whether a chi-square or an F is of one coefficient, and so the square of a z or a t."""
    stronger, _, far_weaker = _astray(p, Range(*np.sqrt(statistic)), _EXACT)
    return not _many(stronger | far_weaker)


def is_tail(p: Range, t: Range) -> bool:
    """Whether p is one tail of a normal t, to the digit."""
    stronger, weaker, _ = _astray(Range(2 * p.low, 2 * p.high), t, _EXACT)
    return not _many(stronger | weaker)


def ignores_size(p: np.ndarray, effect: np.ndarray) -> bool:
    """Whether the very smallest effects often have a small p, which a test of them never gives."""
    if len(p) < 200 or p.max() < 0.5:
        return False
    smallest = np.abs(effect) <= np.quantile(np.abs(effect), 0.05)
    return _many(p[smallest] < 0.01) and np.mean(p[smallest] < 0.01) > np.mean(p < 0.01) / 4


def is_skewed(z: np.ndarray) -> bool:
    """Whether the tail of z leans one way and its shoulders the other.

    A null with mean zero does that if it is skewed. Signals that lie on one side pull both along.
    """
    size = np.abs(z)
    parts = z[(size > _SHOULDER[0]) & (size < _SHOULDER[1])], z[size > _TAIL]
    shoulder, tail = (np.sign(part).sum() / max(len(part), 1) ** 0.5 for part in parts)
    return bool(shoulder * tail < 0 and min(abs(shoulder), abs(tail)) > SIGMAS)
