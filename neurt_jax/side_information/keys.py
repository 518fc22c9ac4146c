"""Match a table's rows with those of another file, by a key that is found or named."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers
from neurt_jax.analysis.inputs.thinning import sample_of
from neurt_jax.errors import InputError, quote
from neurt_jax.options import Blank, option, options
from neurt_jax.side_information.spelling import as_keys, comparable
from neurt_jax.tables.io.table import plain_name
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.chromosomes import are_chromosomes

ALMOST_NONE, POOR = 0.05, 0.5
"""A join is refused, or gets a warning, if it matches under this share of the smaller side."""
_SAMPLE, SEARCHED_COLUMNS = 20_000, 40
_MANY = 20  # A column with fewer values is a category, whatever its name.
_AS_GOOD, _AGREEING = 0.8, 0.9
_SIGMAS = 3
_FIRST_GAPS = 10  # Row numbers start within so many of their own mean gaps from 0.


class Side(NamedTuple):
    """A table, or a file that is joined to it."""

    chooser: Chooser
    mapped: tuple[pl.Series, ...] = ()
    """Further IDs for each row, which an earlier file gave."""

    @property
    def is_list(self) -> bool:
        """Whether it has IDs and nothing else."""
        return self.chooser.finder.frame.width == 1

    def has(self, name: str) -> bool:
        """Whether a column is called so."""
        return bool(self.chooser.finder.matches(name)) or any(c.name == name for c in self.mapped)

    def column(self, name: str) -> pl.Series:
        """One of its own, or one that was mapped."""
        mapped = [column for column in self.mapped if column.name == name]
        return mapped[0] if mapped else self.chooser.finder.column(name)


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


class _Key(NamedTuple):
    """Columns that may identify rows, with their values or a sample of them."""

    columns: list[str]
    values: pl.Series
    rank: tuple[bool, ...] = ()
    """How firmly its name says that it does."""

    @property
    def name(self) -> str:
        return ",".join(self.columns)


def match(table: Side, file: Side, label: str, keys: Sequence[str]) -> Match:
    """``keys`` are the user's, as "A" or "A=B"."""
    ours, theirs = _columns(table, file, label, keys)
    own, entries = as_keys([*map(table.column, ours)]), as_keys([*map(file.column, theirs)])
    left, right = comparable(own, entries, _human_codes(table, file))
    items = left.drop_nulls().unique().sort()
    of_rows, of_entries = _places(left, items, len(items)), _places(right, items, -1)
    is_shared = np.bincount(of_entries[of_entries >= 0], minlength=len(items) + 1) > 0
    by = f"the table's {quote(','.join(ours))}" + f" and its {quote(','.join(theirs))}" * (
        not file.is_list
    )
    share = is_shared.sum() / max(min(len(items), right.drop_nulls().n_unique()), 1)
    if share < ALMOST_NONE:
        examples = [quote(next(iter(side.drop_nulls()), "")) for side in (own, entries)]
        raise InputError(
            f"almost no rows match {label} ({is_shared.sum():,} keys do), by {by}: the table has "
            f"keys such as {examples[0]}, and the file such as {examples[1]}. Give first a table "
            f"that maps one kind to the other, or name other columns with {_key_option()}"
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


def named_keys(table: Side, keys: Sequence[str]) -> list[tuple[list[str], str]]:
    """For each of the user's keys, the table's columns, and what follows any equals sign."""
    pairs = [(text, "") if table.has(text) else text.partition("=")[::2] for text in keys]
    return [(table.chooser.finder.expand([ours], ()), theirs) for ours, theirs in pairs]


def _key_option() -> str:
    return options(key=Blank("OURS=THEIRS"))


def _human_codes(table: Side, file: Side) -> tuple[bool, bool]:
    return table.chooser.layout.human_codes, file.chooser.layout.human_codes


def _places(keys: pl.Series, items: pl.Series, absent: int) -> np.ndarray:
    numbers = pl.Series(np.arange(len(items)))
    return keys.replace_strict(items, numbers, default=absent).fill_null(absent).to_numpy()


def _columns(
    table: Side, file: Side, label: str, keys: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The first of the user's keys that this file has, or else the pair that matches best.

    "A" alone may be called anything in the file. A key that the table lacks may yet be mapped.
    """
    named = [key for key in named_keys(table, keys) if key[0] and all(map(table.has, key[0]))]
    for ours, text in named * (not file.is_list):
        theirs = file.chooser.finder.expand([text], ()) if text else ours
        if len(ours) == len(theirs) and all(map(file.has, theirs)):
            # A key that starts with the chromosome is seen to be a place.
            pairs = zip(ours, (file.column(name).name for name in theirs), strict=True)
            ordered = sorted(pairs, key=lambda pair: not any(map(rows.is_chromosome, pair)))
            return [pair[0] for pair in ordered], [pair[1] for pair in ordered]
    sample = sample_of(table.chooser.finder.frame.height, _SAMPLE)
    free = [ours for ours, text in named if file.is_list or not text]
    if named and not (free or table.mapped):
        raise InputError(f"{label} lacks the columns that {option('key')} names")
    mapped = [_Key([column.name], as_keys([column[sample]])) for column in table.mapped]
    given = [_Key(own, as_keys([table.column(name)[sample] for name in own])) for own in free]
    own = given if named else _candidates(table, sample)
    return _best_pair(own + mapped, _of_file(file), table, file, label, vets=not named)


def _candidates(side: Side, sample: slice | np.ndarray = slice(None)) -> list[_Key]:
    """Text that is no chromosome, whole numbers that come first or are named as IDs, and places."""
    finder, layout = side.chooser.finder, side.chooser.layout
    ids, places = rows.id_columns(finder, layout), rows.place_columns(finder, layout)
    candidates = []
    for place, column in enumerate(finder.frame[sample, :SEARCHED_COLUMNS]):
        if is_opaque(column) or column.name in places or rows.is_chromosome(column.name):
            continue
        head, is_id = column.head(_SAMPLE), names.is_id(column.name)
        values, is_text = parse_numbers(head, finder.decimal)
        if is_text.any():
            is_key = side.is_list or is_id or not are_chromosomes(head)
        else:
            is_key = (is_id or not place) and not (values % 1 > 0).any()
        if is_key:
            candidates.append(_Key([column.name], as_keys([column]), (column.name in ids, is_id)))
    if places:
        candidates.append(_Key(places, as_keys(finder.frame[sample, places].get_columns())))
    return sorted(candidates, key=lambda key: key.rank, reverse=True)


def _of_file(file: Side) -> list[_Key]:
    """The candidates that name what the file describes, and are not just something it says."""
    candidates = _candidates(file)
    counts = [key.values.drop_nulls().n_unique() for key in candidates]
    return [
        key
        for key, count in zip(candidates, counts, strict=True)
        if count == max(counts) or count > len(key.values) / 2 or (count >= _MANY and any(key.rank))
    ]


def _best_pair(
    ours: list[_Key], theirs: list[_Key], table: Side, file: Side, label: str, *, vets: bool
) -> tuple[list[str], list[str]]:
    """Of the pairs that share about the most keys, that whose names vouch for it."""
    if not (ours and theirs):
        raise InputError(
            f"{label if ours else 'the table'} has no column of IDs to join by; name one with "
            f"{option('key')}. In a file of intervals, any title must start with #"
        )
    pairs, doubted = [], []
    distinct = (
        [(key, key.values.drop_nulls().unique()) for key in side] for side in (ours, theirs)
    )
    for (own, left), (other, right) in itertools.product(*distinct):
        mine, yours = comparable(left, right, _human_codes(table, file))
        shared = mine.filter(mine.is_in(yours.implode()))
        is_number = len(shared) and shared.str.contains(r"^\d+$").all()
        if vets and is_number and not _are_ids(own, other, file.is_list):
            doubted.append((len(shared), own, other))
        else:
            pairs.append((len(shared), own, other))
    most = max((pair[0] for pair in pairs), default=0)
    if doubted and not most:
        _, own, other = max(doubted, key=lambda pair: pair[0])
        key = own.name if file.is_list else f"{own.name}={other.name}"
        raise InputError(
            f"no IDs of {label} are in the table. Some numbers in {quote(own.name)} match, but no "
            "better than row numbers or ranks would; if they are IDs, say so with "
            + options(key=key)
        )

    def merit(own: _Key, other: _Key) -> tuple[bool, ...]:
        return plain_name(own.name) == plain_name(other.name) and len(own.columns) == 1, *own.rank

    good = [(own, other) for count, own, other in pairs if count >= _AS_GOOD * most]
    own, other = max(good, key=lambda pair: merit(*pair))
    for rival, its in good * bool(most and vets):
        agreement = (rival.values == own.values).drop_nulls()
        if (
            its is other
            and merit(rival, its) == merit(own, other)
            and agreement.sum() < _AGREEING * len(agreement)
        ):
            raise InputError(
                f"both {quote(own.name)} and {quote(rival.name)} match {label}; name the one to "
                f"join by with {option('key')}"
            )
    return own.columns, other.columns


def _are_ids(own: _Key, other: _Key, is_list: bool) -> bool:
    """Whether two columns of whole numbers count the same things. Any two overlap by accident."""
    if names.is_id(own.name) and plain_name(own.name) == plain_name(other.name) and not is_list:
        return True
    left, right = (
        key.values.cast(pl.Int64, strict=False).drop_nulls().unique().to_numpy()
        for key in (own, other)
    )
    if _may_be_ids(own.name, left) and (is_list or _may_be_ids(other.name, right)):
        return True
    # An accident would do as well with every number one higher.
    shared, shifted = (np.isin(left + shift, right).sum() for shift in (0, 1))
    return bool(shared - shifted > _SIGMAS * (shared + shifted) ** 0.5)


def _may_be_ids(name: str, values: np.ndarray) -> bool:
    if names.is_id(name) and plain_name(name) not in ("id", "key", "rowid"):
        return True
    is_unnamed = names.is_id(name) or names.is_blank(name)
    return (
        is_unnamed
        and len(values) > 0
        and values.min() > _FIRST_GAPS * (np.ptp(values) / len(values))
    )
