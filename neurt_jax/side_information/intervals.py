"""Intervals along chromosomes, and the rows of a table that they overlap."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.encoding import require_room
from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import ALMOST_NONE, POOR
from neurt_jax.tables.schema import rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.chromosomes import Chromosomes, are_chromosomes, named_alike
from neurt_jax.tables.schema.loci import FARTHEST, require_positions
from neurt_jax.tables.schema.names import present

# chr1:100, chr1_100_A_G or chr1:1,000-2,000. Before a colon, a name may hold anything.
_PLACE = r"^(?:([^:\s]+):|((?:[cC]hr_)?[^:_\s-]+)[_-])(\d[\d,]*)(?:[-_:](\d[\d,]*)$|[:_-]|$)"
_MOST_KINDS, _ENOUGH_ROWS, _HEAD = 200, 10, 100
_DIGITS = 6  # Of a mean, which is a difference of long sums.


class Intervals(NamedTuple):
    """Counted from 0, without each one's end, as in BED. A position is an interval of one base."""

    chromosomes: Chromosomes
    start: np.ndarray
    end: np.ndarray
    names: pl.Series | None = None
    values: tuple[pl.Series, ...] = ()
    """A bedGraph's have no name."""

    def example(self) -> str:
        """The first one, counted from 1."""
        row = int(np.argmax(~np.isnan(self.start + self.end)))
        on = self.chromosomes.labels[row]
        return quote(f"{on}:{self.start[row] + 1:.0f}-{self.end[row]:.0f}")


class Overlap(NamedTuple):
    """A file's intervals and a table's rows, on one line along which the chromosomes are laid."""

    file: Intervals
    starts: np.ndarray
    ends: np.ndarray
    low: np.ndarray
    high: np.ndarray
    interval: np.ndarray
    """For each row, one that it overlaps; -1 if there is none."""
    remark: str
    is_poor: bool


def in_columns(table: Chooser, columns: list[str]) -> Intervals:
    """From a chromosome, and a position or a start and an end. Tables count from 1."""
    chromosome, *places = columns
    ends = [table.finder.numbers(name) for name in places]
    for name, values in zip(places, ends, strict=True):
        require_positions(name, values)
    low = np.minimum(ends[0], ends[-1]) - (not present(["chromStart"], places))
    labels = Chromosomes(table.finder.frame[chromosome], table.layout.human_codes)
    return Intervals(labels, low, np.maximum(ends[0], ends[-1]))


def place_columns(table: Chooser, file: Intervals) -> list[str]:
    """Those that say where each of the table's rows lies, which may be one column of IDs."""
    finder = table.finder
    if columns := rows.place_columns(finder, table.layout):
        return columns
    known = file.chromosomes.labels.unique().cast(pl.String).implode()
    for head in finder.frame[:_HEAD, :]:
        if head.dtype == pl.String and head.str.contains(_PLACE).sum() > len(head) / 2:
            on = _in_ids(head).chromosomes.labels
            if are_chromosomes(on) or on.is_in(known).any():
                return [head.name]
    return []


def _in_ids(ids: pl.Series) -> Intervals:
    before_colon, on, *cells = ids.str.extract_groups(_PLACE).struct.unnest()
    low, high = (
        c.fill_null(cells[0]).str.replace_all(",", "").cast(pl.Float64).to_numpy() for c in cells
    )
    return Intervals(Chromosomes(before_colon.fill_null(on)), low - 1, np.maximum(low, high))


def locate(table: Chooser, file: Intervals, label: str) -> Overlap:
    """Refuses a file that almost no row overlaps."""
    if not (columns := place_columns(table, file)):
        raise InputError(
            f"{label} holds intervals, so the table needs columns of chromosomes and positions, or "
            f"a start and an end, or IDs such as 'chr1:12345'; it has {listing(table.finder.names)}"
        )
    tests = in_columns(table, columns) if columns[1:] else _in_ids(table.finder.frame[columns[0]])
    by = listing(columns)
    file_offset, offset = _offsets(named_alike(file.chromosomes, tests.chromosomes))
    starts, ends = _on_line(file, file_offset)
    low, high = _on_line(tests, offset)
    interval = _overlapping(starts, ends, low, high)
    matched = int(np.sum(interval >= 0))
    if matched < max(min(ALMOST_NONE * min(len(starts), len(low)), _ENOUGH_ROWS), 1):
        raise InputError(
            f"almost no rows match {label} ({matched:,} do), by the table's {by}: the table has "
            f"places such as {tests.example()}, and the file such as {file.example()}. Check that "
            "they name chromosomes alike, and are of one assembly"
        )
    remark = f"{label} matched {matched:,} of {len(low):,} rows, by the table's {by}"
    sides = offset, file_offset
    on_shared = max(np.isin(own, np.unique(other)).mean() for own, other in (sides, sides[::-1]))
    return Overlap(file, starts, ends, low, high, interval, remark, bool(on_shared < POOR))


def _offsets(sides: list[pl.Series]) -> list[np.ndarray]:
    """What lays the chromosomes end to end; NaN for a row that has none."""
    known = pl.concat([side.unique() for side in sides]).drop_nulls().unique().sort()
    offsets = np.arange(len(known), dtype=float) * FARTHEST
    return [
        side.replace_strict(known, offsets, default=None, return_dtype=pl.Float64).to_numpy()
        for side in sides
    ]


def _on_line(intervals: Intervals, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A feature of no length lies between two bases, and touches both, as it does in bedtools."""
    is_point = intervals.start == intervals.end
    return intervals.start - is_point + offset, intervals.end + is_point + offset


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


def _counts(starts: np.ndarray, ends: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How many intervals overlap each [low, high)."""
    return np.searchsorted(np.sort(starts), high) - np.searchsorted(np.sort(ends), low, "right")


def _means(overlap: Overlap, values: np.ndarray) -> np.ndarray:
    """For each row, over those of its bases that have a value."""
    known = np.isfinite(values + overlap.starts + overlap.ends)
    starts, ends, values = overlap.starts[known], overlap.ends[known], values[known]
    one = overlap.interval if known.all() else _overlapping(starts, ends, overlap.low, overlap.high)
    means = np.append(values, np.nan)[one]
    if not (several := _counts(starts, ends, overlap.low, overlap.high) > 1).any():
        return means
    edges, place = np.unique(np.append(starts, ends), return_inverse=True)
    bounds = np.stack([overlap.low[several], overlap.high[several]])
    depth, level = (
        np.cumsum(np.bincount(place, np.append(heights, -heights)))[:-1]
        for heights in (np.ones(len(values)), values)
    )
    bases, total = (
        np.diff(np.interp(bounds, edges, np.r_[0, np.cumsum(height * np.diff(edges))]), axis=0)[0]
        for height in (depth, np.where(depth > 0, level, 0))
    )
    unit = np.median(np.abs(values[values != 0])) if values.any() else 1
    means[several] = np.round(total / bases / unit, _DIGITS) * unit
    return means


def join(overlap: Overlap, label: str, stem: str) -> Joined:
    """Whether each row overlaps an interval, or their mean values. Kinds of interval are sets."""
    file, starts, ends, low, high, interval, *_ = overlap
    require_room(len(file.values), len(low))
    columns = [pl.Series(v.name or stem, _means(overlap, v.to_numpy())) for v in file.values]
    inside = pl.Series(f"in {stem}", interval >= 0)
    columns = columns or [inside.scatter(np.flatnonzero(np.isnan(low + high)), None)]
    joined = Joined(label, (*columns,))
    if file.names is None:
        return joined
    kinds = file.names.drop_nulls().unique().sort()
    if not 1 < len(kinds) <= min(_MOST_KINDS, len(starts) / 2):
        return joined
    candidates = np.flatnonzero(interval >= 0)
    masks = ((file.names == kind).fill_null(False).to_numpy() for kind in kinds)
    members = [
        candidates[_overlapping(starts[m], ends[m], low[candidates], high[candidates]) >= 0]
        for m in masks
    ]
    labels = (f"{stem}=" + kinds).gather(np.repeat(np.arange(len(kinds)), [*map(len, members)]))
    sets = Sets.of(labels, np.concatenate(members), np.arange(len(low)), len(low))
    return joined._replace(sets=sets)


def families(overlap: Overlap) -> tuple[pl.Series, int]:
    """The name, or else the place, of an interval for each row; and the rows that have several."""
    file, starts, ends, low, high, interval, *_ = overlap
    on, start, end = file.chromosomes.labels.cast(pl.String), file.start + 1, file.end
    frame = pl.DataFrame({"on": on, "start": start, "end": end, "name": file.names})
    place = pl.format("{}:{}-{}", "on", *(pl.col(n).cast(pl.Int64) for n in ("start", "end")))
    name = pl.col("name").cast(pl.String)
    is_reused = pl.col("on").n_unique().over("name") > 1
    label = pl.when(is_reused).then(pl.format("{} ({})", name, "on")).otherwise(name)
    labels = frame.select(label.fill_null(place)).to_series()
    several = int(np.sum(_counts(starts, ends, low, high) > 1))
    return labels.gather(pl.Series(interval).replace(-1, None)), several
