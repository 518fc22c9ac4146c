"""Intervals in BED, which counts from 0 and leaves out each interval's end."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import tidy
from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import ALMOST_NONE
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.layouts import Layout
from neurt_jax.tables.schema.loci import FARTHEST, require_positions

_LINE = r"^\s*(\S+)\s+(\S+)\s+(\S+)(?:\t([^\t]*)| +(\S+))?"
_PLACE = r"^([^:_\s]+)[:_-](\d+)(?:[-_:](\d+)$|[:_-]|$)"  # chr1:100, chr1_100_A_G or chr1:100-200
_STARTS, _ENDS = (
    ("start", "chromStart", "start_position"),
    ("end", "chromEnd", "stop", "end_position"),
)
_ALIASES = {"M": "MT", "23": "X", "24": "Y", "26": "MT"}  # The numbers are PLINK's, for humans.
_MOST_KINDS, _ENOUGH_ROWS, _HEAD = 200, 10, 100


class Intervals(NamedTuple):
    """As in BED. A position is an interval of one base."""

    chromosome: pl.Series
    start: np.ndarray
    end: np.ndarray
    fourth: pl.Series | None = None
    """A file's names, or a bedGraph's values."""

    def example(self) -> str:
        """The first one, counted from 1."""
        row = int(np.argmax(~np.isnan(self.start + self.end)))
        return quote(f"{self.chromosome[row]}:{self.start[row] + 1:.0f}-{self.end[row]:.0f}")


def read(lines: pl.Series, label: str, *, has_values: bool) -> Intervals:
    """From the lines of a file, which may open with a header."""
    numbers = (~lines.str.contains(r"^\s*(#|track\b|browser\b|$)")).arg_true()
    chromosome, *ends, tabbed, spaced = (
        lines.gather(numbers).str.extract_groups(_LINE).struct.unnest()
    )
    start, end = (cells.cast(pl.Float64, strict=False).to_numpy() for cells in ends)
    is_good = (start >= 0) & (start <= end) & (end < FARTHEST)
    first = int(len(start) > 1 and np.isnan(start[0]) and np.isnan(end[0]))
    if not len(start):
        raise InputError(f"{label} has no intervals")
    if not is_good[first:].all():
        row = numbers[first + int(np.argmin(is_good[first:]))]
        raise InputError(
            f"line {row + 1} of {label} is not a chromosome, a start and a later end, as BED has: "
            f"{quote(lines[row])}"
        )
    fourth = tidy(tabbed.fill_null(spaced))[first:]
    fourth = fourth.cast(pl.Float64, strict=False) if has_values else fourth
    return Intervals(chromosome[first:], start[first:], end[first:], fourth)


def places(table: Finder, layout: Layout, label: str) -> tuple[Intervals, str]:
    """Where each of the table's rows lies, and the columns that say so. Tables count from 1."""
    chromosome, position = rows.position_columns(table, layout)
    start, end = table.first(_STARTS), table.first(_ENDS)
    if chromosome and (position or start):
        columns = (
            [start, end] if start and end and position in (None, start) else [position or start]
        )
        ends = [table.numbers(name) for name in filter(None, columns)]
        for name, values in zip(filter(None, columns), ends, strict=True):
            require_positions(name, values)
        from_zero = columns[0] in names.present(["chromStart"], table.names)
        low, high = np.minimum(ends[0], ends[-1]), np.maximum(ends[0], ends[-1])
        where = Intervals(table.frame[chromosome], low - (not from_zero), high)
        return where, listing([chromosome, *columns])
    for head in table.frame[:_HEAD, :]:
        if head.dtype == pl.String and head.str.contains(_PLACE).sum() > len(head) / 2:
            on, *cells = table.frame[head.name].str.extract_groups(_PLACE).struct.unnest()
            low, high = (c.fill_null(cells[0]).cast(pl.Float64).to_numpy() for c in cells)
            return Intervals(on, low - 1, np.maximum(low, high)), quote(head.name)
    raise InputError(
        f"{label} holds intervals, so the table needs columns of chromosomes and positions, "
        f"or a start and an end, or IDs such as 'chr1:12345'; it has {listing(table.names)}"
    )


def join(file: Intervals, tests: Intervals, by: str, label: str, stem: str) -> Joined:
    """Whether each row overlaps an interval, or else its value. Kinds of interval are sets."""
    file_offset, offset = _offsets(file.chromosome, tests.chromosome)
    starts, ends = file.start + file_offset, file.end + file_offset
    low, high = tests.start + offset, tests.end + offset
    overlap = _overlapping(starts, ends, low, high)
    matched = int(np.sum(overlap >= 0))
    if matched < max(min(ALMOST_NONE * min(len(starts), len(low)), _ENOUGH_ROWS), 1):
        raise InputError(
            f"almost no rows match {label} ({matched:,} do), by the table's {by}: the table has "
            f"places such as {tests.example()}, and the file such as {file.example()}. Check that "
            "they name chromosomes alike, and are of one assembly"
        )
    remarks = (f"{label} matched {matched:,} of {len(low):,} rows, by the table's {by}",)
    assert file.fourth is not None
    if file.fourth.dtype.is_float():
        values = np.where(overlap >= 0, file.fourth.to_numpy()[overlap], np.nan)
        return Joined(label, (pl.Series(stem, values),), remarks=remarks)
    inside = pl.Series(f"in {stem}", overlap >= 0).scatter(
        np.flatnonzero(np.isnan(low + high)), None
    )
    kinds = file.fourth.drop_nulls().unique().sort()
    if not 1 < len(kinds) <= min(_MOST_KINDS, len(starts) / 2):
        return Joined(label, (inside,), remarks=remarks)
    candidates = np.flatnonzero(overlap >= 0)
    masks = ((file.fourth == kind).fill_null(False).to_numpy() for kind in kinds)
    members = [
        candidates[_overlapping(starts[m], ends[m], low[candidates], high[candidates]) >= 0]
        for m in masks
    ]
    labels = (f"{stem}=" + kinds).gather(np.repeat(np.arange(len(kinds)), [*map(len, members)]))
    sets = Sets.of(labels, np.concatenate(members), np.arange(len(low)), len(low))
    return Joined(label, (inside,), sets, remarks)


def _offsets(*sides: pl.Series) -> list[np.ndarray]:
    """What lays the chromosomes end to end on one line; NaN for a row that has none."""
    texts = [side.cast(pl.String) for side in sides]
    spellings = [text.unique().drop_nulls() for text in texts]
    plain = [
        tidy(s).str.to_uppercase().str.replace_all(r"^CHR(OM)?_?0?|\.0$", "") for s in spellings
    ]
    # In another species, 23 is a chromosome like any other, and both sides have it.
    aliases = {k: v for k, v in _ALIASES.items() if not all(k in side for side in plain)}
    plain = [side.replace(aliases) for side in plain]
    known = pl.concat(plain).drop_nulls().unique().sort()
    numbers = (
        s.replace_strict(known, np.arange(len(known), dtype=float) * FARTHEST, default=None)
        for s in plain
    )
    return [
        text.replace_strict(spelling, number, default=None, return_dtype=pl.Float64).to_numpy()
        for text, spelling, number in zip(texts, spellings, numbers, strict=True)
    ]


def _overlapping(
    starts: np.ndarray, ends: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each [low, high), the interval that overlaps it and reaches farthest; -1 if none does."""
    order = np.flatnonzero(ends > starts)
    order = order[np.lexsort((ends[order], starts[order]))]
    reach = np.maximum.accumulate(np.r_[-np.inf, ends[order]])
    farthest = np.r_[-1, order][np.searchsorted(reach, reach)]
    earlier = np.searchsorted(starts[order], high)
    return np.where((reach[earlier] > low) & ~np.isnan(high), farthest[earlier], -1)
