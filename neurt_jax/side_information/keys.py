"""Match a table's rows with those of another file, by a key that is found or named."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.errors import InputError, quote
from neurt_jax.options import Blank, options
from neurt_jax.side_information.key_choice import Side, key_columns, named_keys
from neurt_jax.side_information.spelling import as_keys, comparable
from neurt_jax.tables.schema import rows
from neurt_jax.tables.schema.choosing import Chooser

ALMOST_NONE, POOR = 0.05, 0.5
"""A join is refused, or gets a warning, if it matches under this share of the smaller side."""


class Match(NamedTuple):
    """Each key that the table has is an item, with a number."""

    of_rows: np.ndarray
    """For the table's rows. Those with no key share the last number."""
    of_entries: np.ndarray
    """For the file's rows; -1 where the table lacks the key."""
    is_shared: np.ndarray
    """For each item, whether the file has it."""
    file_columns: list[str]
    key: pl.Series
    """``of_rows``, under the name of the table's key."""
    remark: str
    is_poor: bool

    @property
    def items(self) -> int:
        """How many there are."""
        return len(self.is_shared)


def match(table: Side, file: Side, label: str, keys: Sequence[str]) -> Match:
    """``keys`` are the user's, as "A" or "A=B"."""
    ours, theirs = key_columns(table, file, label, keys)
    own, entries = as_keys([*map(table.column, ours)]), as_keys([*map(file.column, theirs)])
    left, right = comparable(own, entries, table.human_codes, file.human_codes)
    items = left.drop_nulls().unique().sort()
    of_rows, of_entries = _places(left, items, len(items)), _places(right, items, -1)
    is_shared = np.bincount(of_entries[of_entries >= 0], minlength=len(items) + 1) > 0
    by = f"the table's {quote(','.join(ours))}"
    if not file.is_list:
        by += f" and its {quote(','.join(theirs))}"
    share = is_shared.sum() / max(min(len(items), right.drop_nulls().n_unique()), 1)
    if share < ALMOST_NONE:
        examples = [quote(next(iter(side.drop_nulls()), "")) for side in (own, entries)]
        raise InputError(
            f"almost no rows match {label} ({is_shared.sum():,} keys do), by {by}: the table has "
            f"keys such as {examples[0]}, and the file such as {examples[1]}. Give first a table "
            "that maps one kind to the other, or name other columns with "
            + options(key=Blank("OURS=THEIRS"))
        )
    remark = f"{label} matched {is_shared[of_rows].sum():,} of {len(own):,} rows, by {by}"
    key = pl.Series(",".join(ours), of_rows)
    return Match(of_rows, of_entries, is_shared, theirs, key, remark, share < POOR)


def own_keys(table: Chooser, keys: Sequence[str], besides: Sequence[str] = ()) -> pl.Series | None:
    """Each row's ID: by the first of the user's ``keys`` that the table has, or as it is found."""
    finder = table.finder
    found = rows.id_columns(finder, table.layout, next(iter(besides), None))
    named = (ours for ours, _ in named_keys(Side(table), keys))
    columns = next(named, None) or [name for name in found if name not in besides]
    return as_keys([*map(finder.column, columns)]).alias(",".join(columns)) if columns else None


def _places(keys: pl.Series, items: pl.Series, absent: int) -> np.ndarray:
    numbers = pl.Series(np.arange(len(items)))
    return keys.replace_strict(items, numbers, default=absent).fill_null(absent).to_numpy()
