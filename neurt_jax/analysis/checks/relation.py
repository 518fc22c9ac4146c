"""Find how a column of p-values relates to a z, a t, or the sign of an effect."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.ranks import rank_correlations

Relation = Literal["two-sided", "greater", "less", "halved", "conservative", "loose", "unrelated"]
"""A "halved" p is one-sided in whichever way its effect points. A "loose" one follows |t|, by
some other formula."""

EXACT = ("two-sided", "greater", "less", "halved")
"""The relations in which p is a tail probability of the statistic."""

_LEAST_SIZE = 0.25  # Nearer to zero, every relation gives much the same p.
_SLACK = 0.04  # For rounding, and for corrections such as a saddlepoint's.
_MOST = 0.9
_FEWEST = 3
_PILE = 0.1
_LOOSE_CORRELATION, _LOOSE_ROWS = 0.3, 30
_BULK_ROWS, _EDGE_ROWS = 50, 10


def _within(p: np.ndarray, t: np.ndarray, factor: float = 1) -> np.ndarray:
    """Whether p is ``factor`` upper tails of t, for any degrees of freedom from 2 to infinity."""
    tails = factor * np.stack([special.ndtr(-t), special.stdtr(2, -t)])
    return (p >= tails.min(0) - _SLACK) & (p <= tails.max(0) + _SLACK)


def side_by_sign(p: np.ndarray, effect: np.ndarray) -> Literal["greater", "less"] | None:
    """The side of a one-sided p, which is above a half just where the effect points away."""
    for side, towards in (("greater", effect), ("less", -effect)):
        away, along = p[towards < 0], p[towards > 0]
        if min(len(away), len(along)) < _FEWEST or len(away) + len(along) < 4 * _FEWEST:
            continue
        if np.mean(away >= 0.5 - _SLACK) > 0.97 and np.mean(along <= 0.5 + _SLACK) > _MOST:
            return side  # type: ignore[return-value]
    return None


def relate(p: np.ndarray, t: np.ndarray) -> Relation | None:
    """The relation of p to a statistic that should be about N(0, 1); None if rows are too few."""
    known = ~np.isnan(p) & np.isfinite(t)
    p, t = p[known], t[known]
    # A test against a threshold cuts its statistic to 0 short of it.
    cut = np.sum(t == 0) > max(_PILE * len(t), _FEWEST)
    both_ways = bool((t < 0).any() and (t > 0).any())
    clear = np.abs(t) > _LEAST_SIZE
    if clear.sum() < _FEWEST:
        return "conservative" if cut else None
    clear_p, size = p[clear], np.abs(t[clear])
    fits: dict[Relation, float] = {
        "two-sided": _within(clear_p, size, 2).mean(),
        "greater": _within(clear_p, t[clear]).mean(),
        "less": _within(clear_p, -t[clear]).mean(),
        "halved": _within(clear_p, size).mean() * (p.max() <= 0.5),
    }
    best = max(fits, key=fits.__getitem__)
    # Where all p are tiny they fit every relation, and the usual one is assumed.
    better = (fits[best] - fits["two-sided"]) * len(clear_p) >= _FEWEST
    if fits[best] >= _MOST and better and not (cut and both_ways):
        return best
    if cut and np.median(p[t == 0]) > 0.5 and (both_ways or fits["two-sided"] >= _MOST):
        return "conservative"
    if fits["two-sided"] >= _MOST:
        return "two-sided"
    if side := side_by_sign(p, t):
        return side
    follows = -rank_correlations(np.abs(t)[:, None], p)[0] > _LOOSE_CORRELATION
    if not follows:
        return "unrelated" if len(p) >= _LOOSE_ROWS else None
    above = np.mean(clear_p >= 2 * special.ndtr(-size) - _SLACK) > 0.97
    rising = np.sum(p > 0.75) > 2 * np.sum((p > 0.25) & (p <= 0.5)) + 2 * _FEWEST
    return "conservative" if above and (rising or np.mean(p > 0.5) > 0.6) else "loose"


def is_nearer_tail(p: np.ndarray, effect: np.ndarray) -> bool:
    """Whether p ends at 0.5 just where the effect reaches 0, as the smaller of two tails does.

    For z, the ratio of these two medians is 0.09. If two-sided p were cut at 0.5, it is 0.62.
    """
    edge, inner = (np.abs(effect[(p > low) & (p <= low + 0.05)]) for low in (0.45, 0.22))
    if (p > 0.5).any() or min(np.isfinite(edge).sum(), np.isfinite(inner).sum()) < _EDGE_ROWS:
        return False
    return bool(np.nanmedian(edge) < 0.35 * np.nanmedian(inner))


def uniform_scales(values: np.ndarray, factors: Mapping[str, float | None]) -> list[str]:
    """The scales on which the weak tests are uniform. A factor turns a value's size into -ln p.

    The sizes under 1 then follow an exponential density of that rate; with no factor, a flat one.
    """
    if len(sizes := np.abs(values[np.abs(values) < 1])) < _BULK_ROWS or sizes.std() < 0.2:
        return []
    means = {
        scale: 1 / rate - 1 / np.expm1(rate) if rate else 0.5 for scale, rate in factors.items()
    }
    slack = 0.01 + 2.5 * sizes.std() / len(sizes) ** 0.5
    # Signals add large sizes, so a mean that is a little too high rules no scale out.
    return [scale for scale, mean in means.items() if -slack < sizes.mean() - mean < slack + 0.03]


def falls_both_ways(p: np.ndarray, effect: np.ndarray) -> bool:
    """Whether p falls as an effect of either sign grows, which no one-sided p does."""
    sides = [side & ~np.isnan(p) for side in (effect < 0, effect > 0)]
    return all(
        side.sum() >= _LOOSE_ROWS // 2
        and -rank_correlations(np.abs(effect[side])[:, None], p[side])[0] > _LOOSE_CORRELATION
        for side in sides
    )


def is_conservative(p: np.ndarray) -> bool:
    """Whether large p are far commoner than a null gives, as under a test against a threshold."""
    return bool(np.mean(p > 0.8) > 0.35 + 2 / len(p) ** 0.5) or has_hump(p)


def has_hump(p: np.ndarray) -> bool:
    """Whether p gathers about 0.5, as the mean of several p does. No filter or signal does that."""
    low, middle = np.sum((p > 0.05) & (p <= 0.25)) / 2, np.sum((p > 0.35) & (p <= 0.65)) / 3
    return bool(low + 2 * middle**0.5 < middle / 2 and np.mean(p > 0.8) < np.mean(p <= 0.65) / 6)
