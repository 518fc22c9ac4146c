"""Of hundreds of sets of tests, keep the few that clearly say where the small p-values are.

Given them all, a network learns noise, and the weights lose what the other covariates gave. Sets
enter one at a time, each by a binomial test given the covariates and the sets before it. The test
allows for noise that a set's members share, by a variance inflation factor as in CAMERA (Wu and
Smyth 2012).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from scipy import special

if TYPE_CHECKING:
    from scipy.sparse import csc_array

LEVEL = 0.02
"""The chance of keeping any set when none is of use."""
MOST_SETS = 12
_SMALL_P, _BINS, _PASSES = 0.02, 10, 2
_MEDIAN_CHI_SQUARE = 0.455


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

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of each item's rows, which may be dependent and so count once; 0 if it has none."""
        rows = np.bincount(self.item, minlength=self.members.shape[0])
        return np.bincount(self.item, values, len(rows)) / np.maximum(rows, 1)


def useful(collections: Sequence[Sets], p: np.ndarray, features: np.ndarray) -> list[list[str]]:
    """The names to keep of each collection. ``features`` are of the rows whose p is not NaN."""
    tested, kept = ~np.isnan(p), [list[str]() for _ in collections]
    collections = [sets._replace(item=sets.item[tested]) for sets in collections]
    is_small, count = p[tested] <= _SMALL_P, sum(len(sets.names) for sets in collections)
    if not count or not is_small.any() or is_small.all():
        return kept
    factors = [*map(_bins, features.T)]
    residual = p[tested] - _expected(p[tested], factors)
    inflations = [_variance_inflation(sets, residual) for sets in collections]
    for _ in range(MOST_SETS):
        expected = _expected(is_small, factors)
        chances = [
            np.append(_chances(sets, is_small, expected, inflation), 1)
            for sets, inflation in zip(collections, inflations, strict=True)
        ]
        best = int(np.argmin([chance.min() for chance in chances]))
        sets, number = collections[best], int(chances[best].argmin())
        if chances[best][number] > LEVEL / count:
            break
        kept[best].append(sets.names[number])
        factors.append(sets.holds(number).astype(np.int8))
    return kept


def _bins(values: np.ndarray) -> np.ndarray:
    """By quantiles. The least value has a bin to itself, so a rare tag does too."""
    edges = np.unique(np.quantile(values, np.arange(_BINS) / _BINS, method="lower"))
    return (np.searchsorted(edges, values) + (values == values.max())).astype(np.int8)


def _expected(values: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """Of values from 0 to 1, by iterative proportional fitting to the factors."""
    expected = np.full(len(values), values.mean())
    for factor in factors[::-1] * _PASSES + factors[-1:]:
        ratio = (np.bincount(factor, values) + 0.5) / (np.bincount(factor, expected) + 0.5)
        expected *= ratio[factor]
    return np.minimum(expected, 0.99)


def _variance_inflation(sets: Sets, residual: np.ndarray) -> np.ndarray:
    """1 + correlation * size, with the correlation that the median set's mean p implies."""
    means, is_tested = sets.means(residual), sets.means(np.ones(len(residual)))
    sizes, sums = is_tested @ sets.members, means @ sets.members
    size, variance = sizes[sizes > 0], max(np.sum(means**2) / is_tested.sum(), 1e-12)
    implied = (sums[sizes > 0] ** 2 / (size * variance * _MEDIAN_CHI_SQUARE) - 1) / size
    # Among a few sets, the median one may be useful, so the strongest are passed over.
    weaker = np.sort(implied)[::-1][max(len(implied) // 2, MOST_SETS) :]
    return 1 + weaker.max(initial=0) * sizes


def _chances(
    sets: Sets, is_small: np.ndarray, expected: np.ndarray, inflation: np.ndarray
) -> np.ndarray:
    """Each set's two-sided p."""
    is_tested, share, mean = map(sets.means, (np.ones(len(expected)), is_small, expected))
    # Means vary less than single rows do, which makes each worth more than one trial.
    least = 1 / np.bincount(sets.item).max()
    dispersion = max(np.sum((share - mean) ** 2) / np.sum(mean * (1 - mean)), least) * inflation
    trials, hits, due = (v @ sets.members / dispersion for v in (is_tested, share, mean))
    misses, chance = np.maximum(trials - hits, 0), due / np.maximum(trials, 1e-9)
    more = np.where(hits > 0, special.betainc(hits, misses + 1, chance), 1)
    fewer = np.where(misses > 0, special.betainc(misses, hits + 1, 1 - chance), 1)
    return 2 * np.minimum(more, fewer)
