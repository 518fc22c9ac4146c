"""Which columns of a table and of another file name the same things."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers
from neurt_jax.analysis.inputs.thinning import sample_of
from neurt_jax.errors import InputError, quote
from neurt_jax.options import option, options
from neurt_jax.side_information.spelling import as_keys, comparable
from neurt_jax.tables.io.table import plain_name
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.chromosomes import are_chromosomes
from neurt_jax.tables.schema.view import SEARCHED_COLUMNS

_SAMPLE = 20_000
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

    @property
    def human_codes(self) -> bool:
        """Whether it numbers chromosomes as GWAS-SSF does."""
        return self.chooser.layout.human_codes

    def has(self, name: str) -> bool:
        """Whether a column is called so."""
        return bool(self.chooser.finder.matches(name)) or any(c.name == name for c in self.mapped)

    def column(self, name: str) -> pl.Series:
        """One of its own, or one that was mapped."""
        mapped = [column for column in self.mapped if column.name == name]
        return mapped[0] if mapped else self.chooser.finder.column(name)


class _Key(NamedTuple):
    """Columns that may identify rows, with their values or a sample of them."""

    columns: list[str]
    values: pl.Series
    rank: tuple[bool, ...] = ()
    """How firmly its name says that it does."""
    is_given: bool = False
    """Whether the user named it."""

    @property
    def name(self) -> str:
        return ",".join(self.columns)


class _Pair(NamedTuple):
    ours: _Key
    theirs: _Key
    shared: int
    is_text: bool

    @property
    def has_one_name(self) -> bool:
        is_alike = plain_name(self.ours.name) == plain_name(self.theirs.name)
        return is_alike and len(self.ours.columns) == 1

    @property
    def merit(self) -> tuple[bool, ...]:
        return self.ours.is_given, self.is_text, self.has_one_name, *self.ours.rank


def named_keys(table: Side, keys: Sequence[str]) -> list[tuple[list[str], str]]:
    """For each of the user's keys, the table's columns, and what follows any equals sign."""
    pairs = [(text, "") if table.has(text) else text.partition("=")[::2] for text in keys]
    return [(table.chooser.finder.expand([ours], ()), theirs) for ours, theirs in pairs]


def key_columns(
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
    given = [
        _Key(own, as_keys([table.column(name)[sample] for name in own]), is_given=True)
        for own in free
    ]
    own = given if named else _candidates(table, sample)
    return _best_pair(own + mapped, _of_file(file), table, file, label)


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
    ours: list[_Key], theirs: list[_Key], table: Side, file: Side, label: str
) -> tuple[list[str], list[str]]:
    """Of the pairs that share about the most keys, that whose names vouch for it."""
    if not (ours and theirs):
        raise InputError(
            f"{label if ours else 'the table'} has no column of IDs to join by; name one with "
            f"{option('key')}. In a file of intervals, any title must start with #"
        )
    pairs: list[_Pair] = []
    doubted: list[_Pair] = []
    is_alone = min(len(ours), len(theirs)) == 1
    for pair in _pairs(ours, theirs, table, file):
        is_sound = pair.is_text or pair.ours.is_given or _are_ids(pair, file.is_list, is_alone)
        (pairs if is_sound else doubted).append(pair)
    most = max((pair.shared for pair in pairs), default=0)
    if doubted and not most:
        own, other, *_ = max(doubted, key=lambda pair: pair.shared)
        key = own.name if file.is_list else f"{own.name}={other.name}"
        raise InputError(
            f"no IDs of {label} are in the table. Some numbers in {quote(own.name)} match, but no "
            "better than row numbers or ranks would; if they are IDs, say so with "
            + options(key=key)
        )
    good = [pair for pair in pairs if pair.shared >= _AS_GOOD * most]
    best = max(good, key=lambda pair: pair.merit)
    for rival in good:
        if most and not best.ours.is_given and _is_another_reading(rival, best):
            raise InputError(
                f"both {quote(best.ours.name)} and {quote(rival.ours.name)} match {label}; name "
                f"the one to join by with {option('key')}"
            )
    return best.ours.columns, best.theirs.columns


def _pairs(ours: list[_Key], theirs: list[_Key], table: Side, file: Side) -> Iterator[_Pair]:
    distinct = ([(key, key.values.drop_nulls().unique()) for key in s] for s in (ours, theirs))
    for (own, left), (other, right) in itertools.product(*distinct):
        mine, yours = comparable(left, right, table.human_codes, file.human_codes)
        shared = mine.filter(mine.is_in(yours.implode()))
        is_text = shared.is_empty() or not shared.str.contains(r"^\d+$").all()
        yield _Pair(own, other, len(shared), is_text)


def _is_another_reading(rival: _Pair, best: _Pair) -> bool:
    """Whether it has as good a claim to the file's key, and would give the rows other values."""
    if rival.theirs is not best.theirs or rival.merit != best.merit:
        return False
    agreement = (rival.ours.values == best.ours.values).drop_nulls()
    return agreement.sum() < _AGREEING * len(agreement)


def _are_ids(pair: _Pair, is_list: bool, is_alone: bool) -> bool:
    """Whether two columns of whole numbers count the same things. Any two overlap by accident."""
    own, other, *_ = pair
    # Both may number their own rows, so this is believed only if a side has nothing else.
    if is_alone and pair.has_one_name and names.is_id(own.name) and not is_list:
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
    if not (names.is_id(name) or names.is_blank(name)) or not len(values):
        return False
    return bool(values.min() > _FIRST_GAPS * (np.ptp(values) / len(values)))
