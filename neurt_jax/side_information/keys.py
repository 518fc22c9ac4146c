"""Match a table's rows with those of another file, by a key that is found or named."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers, tidy
from neurt_jax.analysis.inputs.thinning import sample_of
from neurt_jax.errors import InputError, quote
from neurt_jax.options import Blank, option, options
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.rows import id_columns

ALMOST_NONE = 0.05
"""A join is refused if it matches under this share of the smaller side."""
_SAMPLE, _SEARCHED_COLUMNS = 20_000, 40
_ID_WORDS = {"id", "ids", "gene", "geneid", "entrez", "entrezid", "key", "probe", "feature"}
# The version in ENSG00000141510.17 or NM_000546.6.
_VERSION = r"^([a-z][a-z_]*\d+)\.\d+(?:_par_y)?$"


class Match(NamedTuple):
    """Each key that the table has is an item, with a number."""

    of_rows: np.ndarray
    """For the table's rows. Those with no key share the last number."""
    of_entries: np.ndarray
    """For the file's rows; -1 where the table lacks the key."""
    items: int
    file_columns: list[str]
    remark: str
    key: pl.Series
    """``of_rows``, under the name of the table's key."""


def match(
    table: Finder, ids: Sequence[str], file: Finder, label: str, keys: Sequence[str]
) -> Match:
    """``ids`` are the table's likeliest keys, and ``keys`` are the user's, as "A" or "A=B"."""
    ours, theirs = _named(table, file, label, keys) if keys else _found(table, ids, file, label)
    rows, entries = (
        _keys([side.column(name) for name in columns])
        for side, columns in ((table, ours), (file, theirs))
    )
    left, right = _comparable(rows, entries)
    items = left.drop_nulls().unique().sort()
    of_rows, of_entries = _places(left, items, len(items)), _places(right, items, -1)
    shared = np.unique(of_entries[of_entries >= 0])
    by = f"{quote(','.join(ours))}" + f" and its {quote(','.join(theirs))}" * (file.frame.width > 1)
    if len(shared) < max(ALMOST_NONE * min(len(items), right.drop_nulls().n_unique()), 1):
        examples = [quote(next(iter(side.drop_nulls()), "")) for side in (rows, entries)]
        raise InputError(
            f"almost no rows match {label} ({len(shared):,} keys do), by the table's {by}: the "
            f"table has keys such as {examples[0]}, and the file such as {examples[1]}. Convert "
            f"them to one kind, or name other columns with {options(key=Blank('OURS=THEIRS'))}"
        )
    matched = np.isin(of_rows, shared).sum()
    remark = f"{label} matched {matched:,} of {len(rows):,} rows, by the table's {by}"
    return Match(
        of_rows, of_entries, len(items) + 1, theirs, remark, pl.Series(",".join(ours), of_rows)
    )


def own_keys(table: Chooser, keys: Sequence[str], besides: Sequence[str] = ()) -> pl.Series | None:
    """Each row's ID: by the first of the user's ``keys`` that the table has, or as it is found."""
    finder = table.finder
    named = (
        finder.expand([text if finder.matches(text) else text.partition("=")[0]], ())
        for text in keys
    )
    found = id_columns(finder, table.layout, next(iter(besides), None))
    columns = next(named, None) or [name for name in found if name not in besides]
    return _keys([*map(finder.column, columns)]).alias(",".join(columns)) if columns else None


def _keys(columns: Sequence[pl.Series]) -> pl.Series:
    """As text. A whole number is the same key whether or not it was stored as a float."""
    for column in filter(is_opaque, columns):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it has no keys")
    texts = (tidy(column).str.replace(r"^(\d+)\.0$", "${1}") for column in columns)
    return pl.select(pl.concat_str([pl.lit(text) for text in texts], separator=":")).to_series()


def _comparable(*sides: pl.Series) -> list[pl.Series]:
    """A key that the other side lacks loses its case and its version.

    Only those do, since symbols such as AC004556.1 and AC004556.3 are different genes.
    """
    return [
        keys.zip_with(
            keys.is_in(others.implode()).fill_null(False),
            "\0" + keys.str.to_lowercase().str.replace(_VERSION, "${1}"),
        )
        for keys, others in (sides, sides[::-1])
    ]


def _places(keys: pl.Series, items: pl.Series, absent: int) -> np.ndarray:
    numbers = pl.Series(np.arange(len(items)))
    return keys.replace_strict(items, numbers, default=absent).fill_null(absent).to_numpy()


def _named(
    table: Finder, file: Finder, label: str, keys: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The first of the user's keys that this file has. "A" alone may be called anything there."""
    pairs = [(text, "") if table.matches(text) else text.partition("=")[::2] for text in keys]
    named = [(table.expand([a], ()), file.expand([b or a], ()), b) for a, b in pairs]
    for ours, theirs, _ in named:
        if len(ours) == len(theirs) > 0 and all(map(file.matches, theirs)):
            return ours, [file.column(name).name for name in theirs]
    free = [ours[0] for ours, _, b in named if len(ours) == 1 and (not b or file.frame.width == 1)]
    if not free:
        raise InputError(f"{label} lacks the columns that {option('key')} names")
    return _best_pair([table.column(name) for name in free], _candidates(file), label)


def _found(
    table: Finder, ids: Sequence[str], file: Finder, label: str
) -> tuple[list[str], list[str]]:
    sample = sample_of(table.frame.height, _SAMPLE)
    ours = sorted(_candidates(table, sample), key=lambda column: column.name not in ids)
    return _best_pair(ours, _candidates(file), label)


def _candidates(finder: Finder, rows: slice | np.ndarray = slice(None)) -> list[pl.Series]:
    """Columns of varied text, and of whole numbers that come first or are named as IDs."""
    candidates: list[pl.Series] = []
    for place, column in enumerate(finder.frame[rows, :_SEARCHED_COLUMNS]):
        if is_opaque(column):
            continue
        is_named = bool(_ID_WORDS & {*names.words(column.name).split()})
        values, is_text = parse_numbers(column.head(_SAMPLE), finder.decimal)
        is_whole = not (values % 1 > 0).any()
        # R and pandas write row numbers without a name.
        is_count = column.name.startswith("column_") and is_whole and (np.diff(values) > 0).all()
        if is_text.any():
            is_varied = column.n_unique() > len(column) / 2
            candidates += [column] * (is_named or is_varied or not candidates)
        elif is_whole and (is_named or (not place and (finder.frame.width == 1 or not is_count))):
            candidates.append(column)
    return candidates


def _best_pair(
    ours: Sequence[pl.Series], theirs: Sequence[pl.Series], label: str
) -> tuple[list[str], list[str]]:
    """Numbers can match by accident, so text that matches is preferred."""
    if not (ours and theirs):
        raise InputError(
            f"{label if ours else 'the table'} has no column of IDs to join by; name one with "
            f"{option('key')}. A file of intervals must be named as .bed, and gene sets as .gmt"
        )
    distinct = (
        [(c.name, _keys([c]).drop_nulls().unique()) for c in side] for side in (ours, theirs)
    )
    merits = {}
    for (name, left), (other, right) in itertools.product(*distinct):
        mine, yours = _comparable(left, right)
        shared = left.filter(mine.is_in(yours.implode()))
        is_enough = len(shared) >= max(ALMOST_NONE * min(len(left), len(right)), 1)
        merits[name, other] = is_enough and bool(parse_numbers(shared).is_text.any()), len(shared)
    name, other = max(merits, key=merits.__getitem__)
    return [name], [other]
