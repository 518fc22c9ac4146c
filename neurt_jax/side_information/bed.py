"""BED and bedGraph, which count from 0 and leave out each interval's end."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import parse_numbers, tidy
from neurt_jax.errors import InputError, quote
from neurt_jax.side_information.intervals import Intervals
from neurt_jax.tables.io.table import HEAD_ROWS
from neurt_jax.tables.schema.chromosomes import Chromosomes, are_chromosomes
from neurt_jax.tables.schema.loci import FARTHEST

_BED = {".bed", ".narrowpeak", ".broadpeak"}
_BED_GRAPH = {".bedgraph", ".bdg", ".bg"}
_NO_DATA = r'^[\s",;]*(#|track\b|browser\b|$)'
# Spaces and tabs may be mixed. Only after a tab may a name hold spaces, or be empty.
_SPACED = r'^\s*(\S+)\s+(\S+)\s+(\S+)(?: *\t([^\t]*)| +("[^"]*"|\S+))?(.*)'
_SPLIT_BY = '^([^{0}]*){0}([^{0}]*){0}([^{0}]*)(?:{0}("[^"]*"|[^{0}]*))?()(.*)'


def _cells(lines: pl.Series) -> tuple[pl.Series, list[pl.Series]]:
    """The numbers of the lines that hold data; and their first four cells, and the rest."""
    numbers = (~lines.str.contains(_NO_DATA)).arg_true()
    used = lines.gather(numbers)
    mark = re.match(r"\s*[^\s,;]*([,;])", next(iter(used), ""))
    groups = used.str.extract_groups(_SPLIT_BY.format(mark[1]) if mark else _SPACED).struct.unnest()
    *first, fourth, spaced, rest = (cells.str.strip_chars('" \t') for cells in groups)
    return numbers, [*first, fourth.fill_null(spaced), rest]


def fits(head: Sequence[str], suffixes: Sequence[str]) -> bool:
    """Whether the first lines are those of intervals. With a header, a table is the likelier."""
    _, (chromosome, start, end, *_) = _cells(pl.Series(head, dtype=pl.String))
    has_ends = (parse_numbers(start).values % 1 == 0) & (parse_numbers(end).values % 1 == 0)
    if not has_ends.any():
        return False
    if {*suffixes[-1:]} & (_BED | _BED_GRAPH):
        return True
    return bool(has_ends[0] and has_ends.mean() > 0.5 and are_chromosomes(chromosome))


def read(lines: pl.Series, suffixes: Sequence[str]) -> Intervals:
    """From the lines of a file, which may open with a header."""
    numbers, (chromosome, *ends, fourth, rest) = _cells(lines)
    start, end = (parse_numbers(cells).values for cells in ends)
    is_good = (start >= 0) & (start <= end) & (end < FARTHEST) & (start % 1 + end % 1 == 0)
    first = int(np.isnan(start[0]) and np.isnan(end[0]))
    if not is_good[first:].all():
        row = numbers[first + int(np.argmin(is_good[first:]))]
        raise InputError(
            f"line {row + 1} is not a chromosome, a start and an end that is no earlier, as BED "
            f"has: {quote(lines[row])}"
        )
    file = Intervals(Chromosomes(chromosome[first:]), start[first:], end[first:])
    values, is_text = parse_numbers(fourth := fourth[first:])
    is_declared = {*suffixes} & _BED_GRAPH or lines.head(HEAD_ROWS).str.contains("=bedGraph").any()
    is_last = not rest.head(HEAD_ROWS).str.contains(r"\w").any()
    has_values = np.isfinite(values).sum() > is_text.sum()
    # In BED, whole numbers are names, as of chromatin states.
    may_be_names = {*suffixes} & _BED and not ((values % 1 > 0) | (values < 0)).any()
    if not (is_declared or (has_values and is_last and not may_be_names)):
        return file._replace(names=tidy(fourth))
    if is_text.any() or not has_values:
        row = numbers[first + int(np.argmax(is_text))]
        raise InputError(f"line {row + 1} has no number, as bedGraph has: {quote(lines[row])}")
    return file._replace(values=(pl.Series("", values),))
