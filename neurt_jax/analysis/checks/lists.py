"""Find lists of hits that came from the same samples, or from overlapping ones.

Such a list holds the nulls that were large by chance, and no others. A valid one holds some nulls
with large p too, and its signals' z are as widely spread as noise makes them.
"""

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.limits import CHANCE
from neurt_jax.blocks import spans
from neurt_jax.steps.densities.null import Alternative, extremeness

_PER_UNIT, _LARGEST = 4, 8  # Tests are counted in bins of |z|.
BINS = _PER_UNIT * _LARGEST
# These were tuned on `listed_hits` of benchmarks/shared_noise.py, with other effects and shares.
_WEAK, _MODERATE, _STRONG = (0, 0.75), (1.25, 2.25), (3, _LARGEST)
_WEAK_PER_MODERATE = 0.25  # Nulls alone give 2.9.
_MOST_OF_THE_STRONG = 0.6
_FEW_MODERATE = 0.12  # Of a list. Were they all null, its FDR would hardly suffer.
# Over steps of one sd, the log of a normal density bends by 1. The z of a strong t bends by more.
_MOST_BEND, _SHARP = 1.5, 0.05


def size_bins(z: np.ndarray, alternative: Alternative) -> np.ndarray:
    """Each test's bin. On a side that is not tested it is ``BINS``, which is not counted."""
    size = extremeness(z, alternative)
    return np.where(size < 0, BINS, np.minimum(size * _PER_UNIT, BINS - 1)).astype(np.int8)


def histogram(bins: np.ndarray) -> np.ndarray:
    """The count of tests in each bin."""
    return np.bincount(bins, minlength=BINS)[:BINS]


def _between(counts: np.ndarray, low: float, high: float) -> np.ndarray:
    return counts[..., int(low * _PER_UNIT) : int(high * _PER_UNIT)].sum(-1)


def are_hit_lists(counts: np.ndarray, of_all: np.ndarray) -> np.ndarray:
    """For each list, from a row of ``counts`` that is the histogram of its tests."""
    moderate = _between(counts, *_MODERATE)
    lacks_nulls = _between(counts, *_WEAK) + 1 < _WEAK_PER_MODERATE * moderate
    has_the_hits = _between(counts, *_STRONG) > _MOST_OF_THE_STRONG * _between(of_all, *_STRONG)
    may_mislead = moderate > _FEW_MODERATE * counts.sum(-1)
    # Where the other tests lack nulls too, the fault is the table's.
    others = of_all - counts
    stands_out = _between(others, *_WEAK) > _between(others, *_MODERATE)
    return ((lacks_nulls & has_the_hits & may_mislead) | _has_sharp_edge(counts)) & stands_out


def _has_sharp_edge(counts: np.ndarray) -> np.ndarray:
    """Whether a list starts more abruptly than noise allows, as one that was cut at some p does."""
    is_sharp = np.zeros(len(counts), bool)
    for edge in np.arange(1, _LARGEST - 2, 1 / _PER_UNIT):
        below = _between(counts, 0, edge)
        above = _between(counts, edge, edge + 1)
        beyond = _between(counts, edge + 1, edge + 2)
        least_odds = np.minimum(above / (beyond + 1) / np.exp(_MOST_BEND), 1)
        chance = special.bdtr(below, below + above, least_odds / (1 + least_odds))
        # With nothing beyond them, the tests above the edge may be a pile at the smallest p.
        is_sharp |= (chance < CHANCE) & (below <= _SHARP * above) & (beyond > 0)
    return is_sharp


def hit_lists(
    features: np.ndarray, sample: np.ndarray, z: np.ndarray, alternative: Alternative
) -> np.ndarray:
    """Which features are such lists. One lists the tests that depart from its usual value."""
    usual = np.median(sample, 0)
    columns = np.flatnonzero((sample == usual).mean(0) >= 0.5)
    is_list = np.zeros(len(usual), bool)
    if not len(columns):
        return is_list
    counts = np.zeros((len(columns), BINS + 1), int)
    of_all = np.zeros(BINS, int)
    for rows in spans(len(z), 2**22 // len(columns) + 1):
        bins = size_bins(z[rows], alternative)
        test, column = np.nonzero(features[rows][:, columns] != usual[columns])
        np.add.at(counts, (column, bins[test]), 1)
        of_all += histogram(bins)
    counts = counts[:, :BINS]
    is_list[columns] = are_hit_lists(counts, of_all) | are_hit_lists(of_all - counts, of_all)
    return is_list
