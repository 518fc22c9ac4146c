"""Hundreds of sets of tests as one covariate: how rich in signals each test's sets are.

Given every set, a network learns noise. So a set's enrichment is its count of large z over the
count that its size implies, shrunk towards 1; and a test's score is the sum of its sets' log
enrichments, over the root of one more than their count. Scores are cross-fitted, so none depends on
the test's own z.

Noise that a set's members share moves them all, which can pass for enrichment. It also narrows
their spread, which signals never do. So a set's spread gives the correlation that it could
have, and the large z that a shift of that kind would explain do not count.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from scipy import special

from neurt_jax.analysis.checks import lists
from neurt_jax.analysis.ordering import order_by_values
from neurt_jax.analysis.records import EnrichedSet
from neurt_jax.steps.densities.null import Alternative, extremeness

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_FOLDS = 10
_EDGES = np.linspace(-8, 8, 65)  # Of the bins in which a set's z are counted.
# These were tuned on `modules`, splits of real samples, and other draws of the HAP1 screen.
_LARGE_Z, _STEEPNESS = 2.7, 3.5
_PRIOR_COUNT = 1.0
_NEEDED_DEVIANCE = 6.0
_DOUBT = 2.3  # The standard error of the log of a set's variance, times the root of its size.
_LARGEST_SHIFT = 3.5  # In sds of the noise that a set shares.
_LEVEL = 0.05  # The chance of naming any set when none is of use.
_QUARTILES = np.array([0.25, 0.5, 0.75])


class Sets(NamedTuple):
    """Sets of items, such as genes. Several rows of a table may be of one item."""

    names: list[str]
    members: "csc_array"
    """Of shape (items, sets), with a 1 for each member."""
    item: np.ndarray
    """For each row."""

    @classmethod
    def of(cls, names: pl.Series, members: np.ndarray, item: np.ndarray, items: int) -> "Sets":
        """From pairs of a set's name and an item. A missing name or an item of -1 is left out."""
        from scipy.sparse import csc_array  # It is slow to import.

        distinct = names.drop_nulls().unique().sort()
        numbers = names.cast(pl.Enum(distinct)).to_physical().cast(int).fill_null(-1).to_numpy()
        kept = (numbers >= 0) & (members >= 0)
        entries = np.ones(kept.sum(), bool), (members[kept], numbers[kept])
        return cls(
            distinct.to_list(), csc_array(entries, (items, len(distinct))).astype("f4"), item
        )

    def holds(self, number: int) -> np.ndarray:
        """Whether each row is in this set."""
        return (self.members[:, [number]].toarray()[:, 0] > 0)[self.item]

    def totals(self, values: np.ndarray, column: np.ndarray, columns: int) -> np.ndarray:
        """Of shape (sets, columns): the sum of the values of each set's rows in each column."""
        from scipy.sparse import csr_array

        by_item = csr_array((values, (self.item, column)), (self.members.shape[0], columns))
        return (self.members.T @ by_item).toarray()

    def scores(self, log_enrichment: np.ndarray) -> np.ndarray:
        """For each item, from a value for each set. A set with NaN is passed over."""
        is_known = ~np.isnan(log_enrichment)
        total = self.members @ np.nan_to_num(log_enrichment)
        return total / np.sqrt(self.members @ is_known.astype(float) + 1)

    def saved_scores(self, log_enrichment: Mapping[str, float]) -> np.ndarray:
        """For each row, by what was learnt from another table."""
        return self.scores(np.array([log_enrichment.get(n, np.nan) for n in self.names]))[self.item]


class SetScores(NamedTuple):
    """What a table showed of some sets."""

    scores: np.ndarray
    """For each row."""
    log_enrichment: dict[str, float]
    """By all the tests, for scoring new ones."""
    enriched: list[EnrichedSet]
    """The clearest first."""
    hit_lists: list[str]
    """The sets that look like hits of the same samples, and were not used."""


def score_sets(
    sets: Sets, z: np.ndarray, alternative: Alternative, groups: np.ndarray | None, seed: int
) -> SetScores:
    """``z`` is standardised, and NaN where a row is no test. ``groups`` number the tested rows."""
    tested = ~np.isnan(z)
    of_tests = sets._replace(item=sets.item[tested])
    z = np.abs(z[tested]) if alternative == "unsigned" else z[tested]
    is_list = _hit_lists(of_tests, z, alternative)
    fold = _folds(of_tests, z, of_tests.item if groups is None else groups, seed)
    # An item's rows may depend on each other, so together they count as one.
    share = 1 / np.bincount(of_tests.item)[of_tests.item]
    bins, width = np.digitize(z, _EDGES[1:-1]), len(_EDGES) - 1
    counts = of_tests.totals(share, fold * width + bins, _FOLDS * width).reshape(-1, _FOLDS, width)
    pooled = np.bincount(fold * width + bins, share, _FOLDS * width).reshape(_FOLDS, width)
    all_counts, all_pooled = counts.sum(1), pooled.sum(0)

    def log_enrichment(hits: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.where(is_list, np.nan, _shrunken_log_ratio(hits, expected))

    hits, expected = _large_z(all_counts, all_pooled, alternative)
    learnt = log_enrichment(hits, expected)
    scores = sets.scores(learnt)[sets.item]
    for number in range(_FOLDS):
        others = all_counts - counts[:, number], all_pooled - pooled[number]
        of_items = sets.scores(log_enrichment(*_large_z(*others, alternative)))
        scores[np.flatnonzero(tested)[fold == number]] = of_items[of_tests.item[fold == number]]
    p = np.where(is_list | (hits <= expected), 1, special.gammainc(hits, expected))
    sizes = all_counts.sum(1)
    return SetScores(
        scores,
        {name: float(v) for name, v in zip(sets.names, learnt, strict=True) if not np.isnan(v)},
        [
            EnrichedSet(sets.names[i], round(sizes[i]), hits[i] / expected[i], p[i])
            for i in np.argsort(p, kind="stable")[: np.sum(p * len(p) < _LEVEL)]
        ],
        [sets.names[i] for i in np.flatnonzero(is_list)],
    )


def _shrunken_log_ratio(hits: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """By a James-Stein factor, which is 0 for most sets that differ by chance alone."""
    deviance = 2 * special.kl_div(hits, np.maximum(expected, 1e-9))
    factor = 1 - _NEEDED_DEVIANCE / np.maximum(deviance, _NEEDED_DEVIANCE)
    return factor * np.log((hits + _PRIOR_COUNT) / (expected + _PRIOR_COUNT))


def _hit_lists(sets: Sets, z: np.ndarray, alternative: Alternative) -> np.ndarray:
    bins = lists.size_bins(z, alternative)
    counts = sets.totals(np.ones(len(z)), bins, lists.BINS + 1)[:, : lists.BINS].astype(int)
    return lists.are_hit_lists(counts, lists.histogram(bins))


def _folds(sets: Sets, z: np.ndarray, units: np.ndarray, seed: int) -> np.ndarray:
    """For each test. Whole units are dealt at random, from an order that their values decide."""
    signature = (sets.members @ np.sqrt(np.arange(1.0, len(sets.names) + 1)))[sets.item]
    present, units = np.unique(units, return_inverse=True)
    largest = np.zeros((len(present), 2))
    np.maximum.at(largest, units, np.column_stack([np.abs(z), signature]))
    fold = np.empty(len(present), np.int32)
    fold[order_by_values(largest)] = np.random.default_rng(seed).permutation(len(present)) % _FOLDS
    return fold[units]


def _large_z(
    counts: np.ndarray, pooled: np.ndarray, alternative: Alternative
) -> tuple[np.ndarray, np.ndarray]:
    """Each set's count of them; and the count that its size, and any shared noise, account for."""
    counts = np.maximum(counts, 0)
    middles = (_EDGES[1:] + _EDGES[:-1]) / 2
    is_large = special.expit(_STEEPNESS * (extremeness(middles, alternative) - _LARGE_Z))
    sizes, hits = counts.sum(1), counts @ is_large
    by_size = sizes * (pooled @ is_large) / max(pooled.sum(), 1)

    median, variance = _bulk(counts, alternative)
    # If the null itself is narrow, a set must be narrower still.
    variance /= np.clip(_bulk(pooled[None], alternative)[1], 1e-6, 1)
    # A set that is narrow may not look it, so it is taken to be one standard error narrower.
    correlation = np.maximum(1 - variance * np.exp(-_DOUBT / np.maximum(sizes, 1) ** 0.5), 0)
    largest = _LARGEST_SHIFT * correlation**0.5
    shift = np.clip(median, -largest, largest)
    sd = np.sqrt(variance.clip(1e-6, 1))
    shifted = np.diff(special.ndtr((_EDGES - shift[:, None]) / sd[:, None]))
    by_noise = sizes * ((shifted - np.diff(special.ndtr(_EDGES))) @ is_large)
    return hits, by_size + np.clip(by_noise, 0, np.maximum(hits - by_size, 0))


def _bulk(counts: np.ndarray, alternative: Alternative) -> tuple[np.ndarray, np.ndarray]:
    """Each histogram's median, and the variance of a normal z with its quartiles."""
    below = np.cumsum(counts, 1)
    wanted = below[:, -1:] * _QUARTILES
    bins = np.minimum((below[:, None] < wanted[..., None]).sum(2), counts.shape[1] - 1)
    inside, up_to = (np.take_along_axis(values, bins, 1) for values in (counts, below))
    lower, median, upper = (
        _EDGES[bins + 1] - (up_to - wanted) / np.maximum(inside, 1e-9) * (_EDGES[1] - _EDGES[0])
    ).T
    if alternative != "unsigned":
        return median, ((upper - lower) / (2 * special.ndtri(_QUARTILES[2]))) ** 2
    # Folding narrows a normal curve, and the more so the nearer it lies to 0.
    folded = np.sqrt(special.chndtrix(_QUARTILES, 1, np.linspace(0, 4, 17)[:, None] ** 2))
    return median, (
        (upper - lower) / np.interp(median, folded[:, 1], folded[:, 2] - folded[:, 0])
    ) ** 2
