"""Find covariates that were made from the statistic.

A valid covariate may predict which tests are signals, but among nulls it says nothing
about p. So the check looks only at tests with large p, which are nearly all null.
"""

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.ranks import rank_correlations, ranks
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.inputs.thinning import thinned

_NULL_FROM = 0.2  # Tests with a larger p are taken to be null.
_MIN_TESTS = 20
_MAX_TESTS = 20_000
# Real covariates correlate a little with large p, since weak signals and discreteness
# reach there too. All the bounds below were tuned on the tables of benchmarks/checks.py.
_CORRELATION = 0.4
_SIGMAS = 5.0
_AGREEMENT = 0.9
_COPY = 0.9  # A rank correlation with z, or with its size, over all the tests.
# Low counts cannot give a small p, so a count can pass that level too. Unlike a leak, it
# says nothing among the very largest p: a correlation short of certain must hold there.
_CERTAIN = 0.75
_LARGEST_FROM, _LARGEST_CORRELATION = 0.8, 0.25
# A noisy leak rises with |z| on both sides of the knee. A count's hold fades beyond it, and a
# covariate that tells signals from nulls has little hold before it.
_KNEE, _REACH = 1.0, 2.2
_SLOPE, _SLOPE_SIGMAS = 0.5, 3.7
# Half of uniform p above _NULL_FROM are in their upper half. Weak signals among high counts lower
# that share too, so a covariate that a layout vouches for must lower it further.
_GAP, _VOUCHED_GAP = 0.15, 0.3


def _dependence_on_p(columns: np.ndarray, p: np.ndarray) -> np.ndarray:
    overall, largest = rank_correlations(columns, p), p > _LARGEST_FROM
    holds = np.sign(overall) * rank_correlations(columns[largest], p[largest])
    return np.abs(overall) * ((np.abs(overall) > _CERTAIN) | (holds > _LARGEST_CORRELATION))


def _tells_strongest_signs(features: np.ndarray, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Whether each column, with its slope on small z, gives the signs of the largest z as well.

    A leak does. Noise that the tests share can follow a valid covariate, but the signals do not.
    """
    strongest = np.argsort(np.abs(z))[-_MIN_TESTS:]
    # A fold change is on its side of the value that parts the tests as the sign of z does.
    share_below = np.mean(z < 0)
    low, high = np.quantile(thinned(features, _MAX_TESTS), [share_below, 1 - share_below], axis=0)
    side = (features[strongest] - np.where(slopes > 0, low, high)) * slopes
    return np.mean(side * z[strongest, None] >= 0, 0) >= _AGREEMENT


def _rise_with_size(features: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How steadily each column follows |z| through the centre; above 1 for a leak."""
    rows = thinned(np.flatnonzero(np.abs(z) < _REACH), _MAX_TESTS)
    size = np.abs(z[rows])
    if min(np.sum(size < _KNEE), np.sum(size > _KNEE)) < _MIN_TESTS:
        return np.zeros(features.shape[1])
    design = np.column_stack([size**0, np.minimum(size, _KNEE), np.maximum(size, _KNEE)])
    scores, inverse = special.ndtri(ranks(features[rows])), np.linalg.pinv(design)
    fitted = inverse @ scores
    error = (scores - design @ fitted).std(0) * np.linalg.norm(inverse[1]) + 1e-9
    inner, outer = fitted[1:] * np.sign(fitted[1])
    return np.minimum(np.minimum(inner, outer) / _SLOPE, inner / error / _SLOPE_SIGMAS)


def _singles_out_small_p(columns: np.ndarray, p: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Whether, at an extreme of a column, these large p are smaller than uniform ones would be."""
    large, singles_out = p > (1 + _NULL_FROM) / 2, np.zeros(columns.shape[1], bool)
    for values in (columns, -columns, np.abs(columns - np.median(columns, 0))):
        for count in (_MIN_TESTS, max(len(p) // 10, _MIN_TESTS)):
            share = large[np.argsort(values, axis=0)[-count:]].mean(0)
            singles_out |= share < 0.5 - np.maximum(gap, 1.75 / count**0.5)
    return singles_out


def leak_scores(
    features: np.ndarray,
    z: np.ndarray,
    p: np.ndarray,
    conservative: bool = False,
    vouched: np.ndarray | None = None,
) -> np.ndarray:
    """Each column's evidence of leaking, scaled so that a score above 1 raises the alarm."""
    rows = thinned(np.flatnonzero(p > _NULL_FROM), _MAX_TESTS)
    scores = np.zeros(features.shape[1])
    if len(rows) >= _MIN_TESTS:
        columns = features[rows]
        # A signed leak, such as a fold change, shows in z, or in p by its own size.
        sizes = np.abs(columns - np.median(columns, 0))
        dependences = [_dependence_on_p(values, p[rows]) for values in (columns, sizes)]
        if (z[rows] < 0).any() and (z[rows] > 0).any():
            signed = rank_correlations(columns, z[rows])
            dependences.append(np.abs(signed) * _tells_strongest_signs(features, z, signed))
        largest = np.max(dependences, axis=0)
        scores = largest / max(_CORRELATION, min(_SIGMAS / len(rows) ** 0.5, 0.95))
    scores = np.maximum(scores, _rise_with_size(features, z))
    vouched = np.zeros(len(scores), bool) if vouched is None else vouched
    excused = (scores > 1) & (vouched | (conservative or is_conservative(p)))
    if len(rows) >= _MIN_TESTS and excused.any():
        # A valid covariate may say how conservative a test is, which does no harm.
        gap = np.where(vouched[excused], _VOUCHED_GAP, _GAP)
        scores[excused] *= _singles_out_small_p(features[rows][:, excused], p[rows], gap)
    return np.maximum(scores, 2.0 * _sorts_tests(features, p))


def are_near_copies(features: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Which columns nearly are z, or its size.

    The controls' null follows such a column, after which the calibrated z shows nothing of it.
    """
    strongest = np.maximum(*(np.abs(rank_correlations(features, v)) for v in (z, np.abs(z))))
    return strongest > _COPY


def _sorts_tests(features: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Which columns are monotone in p over all tests.

    This catches what is constant among the nulls: a "significant" flag, or a Bonferroni p.
    """
    order = np.argsort(p)
    # Small p are few, and are where such columns change.
    order = np.concatenate([order[:_MAX_TESTS], order[_MAX_TESTS :: len(p) // _MAX_TESTS + 1]])
    starts = np.flatnonzero(np.diff(p[order], prepend=-1) > 0)
    low, high = (end.reduceat(features[order], starts) for end in (np.minimum, np.maximum))
    monotone = (low[1:] >= high[:-1]).all(0) | (high[1:] <= low[:-1]).all(0)
    # A tag on only a test or two could be at the very top by luck.
    departures = (features[order] != np.median(features[order], axis=0)).sum(0)
    return monotone & (len(starts) > 1) & (departures >= 3)
