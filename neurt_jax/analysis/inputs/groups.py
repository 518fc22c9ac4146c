"""Labels of any kind as the numbers of groups, and of families."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, tidy
from neurt_jax.errors import InputError, bad_rows, quote

NO_FAMILY = -1
RUNS = 25
"""Correlated neighbours that have no labels are cut into this many groups."""
LARGEST_GROUP = 0.1
"""Of the tests, for a group that nobody asked for. A larger one would leave the folds uneven."""


class Groups(NamedTuple):
    """Which tested rows may depend on each other."""

    name: str
    numbers: np.ndarray
    """From 0, in the order of the labels."""

    @property
    def size(self) -> int:
        """How many groups there are."""
        return int(self.numbers.max()) + 1


class Membership(NamedTuple):
    """Which family each row belongs to."""

    name: str
    labels: np.ndarray
    """Of the families, in order."""
    numbers: np.ndarray
    """For each row, its family's place among those; ``NO_FAMILY`` if it has none."""
    adjoins_next: np.ndarray | None = None
    """If the families are loci: whether each ends where the next one starts."""


def _numbered(column: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """The distinct labels in order, and each row's place among them; -1 for a missing one."""
    if is_opaque(column):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it has no labels")
    labels = column.fill_nan(None) if column.dtype.is_float() else column
    distinct = labels.drop_nulls().unique(maintain_order=True)
    # A table has few labels, so they are tidied once each.
    clean = distinct if column.dtype.is_numeric() else tidy(distinct)
    if (names := clean.drop_nulls().unique().sort()).is_empty():
        return names, np.full(len(column), -1, np.int32)
    places = pl.int_range(len(names), eager=True, dtype=pl.Int32)
    numbers = clean.replace_strict(names, places, default=-1, return_dtype=pl.Int32)
    return names, labels.replace_strict(
        distinct, numbers, default=-1, return_dtype=pl.Int32
    ).to_numpy()


def number_groups(column: pl.Series, tested: np.ndarray) -> Groups:
    """Number the tested rows' labels. Each must have one."""
    _, numbers = _numbered(column.filter(tested))
    if (numbers < 0).any():
        missing = np.zeros_like(tested)
        missing[tested] = numbers < 0
        raise bad_rows(column.name, "must give every test a group", missing, column)
    return Groups(column.name, numbers)


def inferred_groups(name: str, labels: np.ndarray, tested: np.ndarray) -> pl.Series:
    """A column of groups, from a label for each tested row. A very common label makes no group."""
    _, numbers, counts = np.unique(labels, return_inverse=True, return_counts=True)
    is_common = counts[numbers] > LARGEST_GROUP * len(labels)
    numbers[is_common] = len(counts) + np.arange(is_common.sum())
    by_row = np.zeros(len(tested), numbers.dtype)
    by_row[tested] = numbers
    return pl.Series(name, by_row)


def number_families(column: pl.Series) -> Membership:
    """Number every row's label. A row without one is in no family."""
    labels, numbers = _numbered(column)
    return Membership(column.name, labels.to_numpy(), numbers)


def with_whole_families(groups: Groups | None, families: Membership, tested: np.ndarray) -> Groups:
    """The smallest groups that split no family, and none of the ``groups`` that were given."""
    from scipy.sparse import coo_array, csgraph  # Slow to import.

    family = families.numbers[tested].astype(np.int64)
    alone = family == NO_FAMILY
    family[alone] = len(families.labels) + np.arange(alone.sum())
    if groups is None:
        return Groups(families.name, np.unique(family, return_inverse=True)[1].astype(np.int32))
    # Each test links its group with its family.
    links, nodes = (groups.numbers, groups.size + family), groups.size + family.max() + 1
    graph = coo_array((np.ones(len(family), bool), links), shape=(nodes, nodes))
    component = csgraph.connected_components(graph, directed=False)[1][: groups.size]
    if component.max() + 1 == groups.size:
        return groups
    return Groups(f"{groups.name}, joined by {families.name}", component[groups.numbers])
