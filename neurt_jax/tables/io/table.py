"""A table as it was typed, and how its header is found among the rows above the data."""

import collections
import functools
import operator
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from neurt_jax.analysis.inputs.cells import MISSING
from neurt_jax.errors import InputError
from neurt_jax.tables.io.lines import Frame

if TYPE_CHECKING:
    import pandas

MAX_BYTES = 4 * 2**30
MAX_LINE_BYTES = 16 * 2**20
MAX_ROWS = 100_000_000
MAX_COLUMNS = 25_000
HEAD_ROWS = 300
"""The header and the delimiter are judged from this many rows."""
_NUMBER = re.compile(r"[+\-\u2212]?(\d+[.,]?\d*|[.,]\d+)(e[+\-\u2212]?\d+)?", re.IGNORECASE)


class Table(NamedTuple):
    """Cells of text files are text, exactly as typed."""

    frame: Frame
    """Its column names are trimmed and unique."""
    header: list[str]
    """The names as typed."""
    remarks: list[str]
    """What was assumed or passed over in reading."""
    formulas: frozenset[str] = frozenset()
    """A workbook's formulas that have no stored value. Their cells hold them as text."""
    labels: "pandas.Index | None" = None
    """The index of a pandas frame."""

    @classmethod
    def named(cls, frame: Frame, header: Sequence[str], remarks: list[str]) -> "Table":
        """Put ``header`` on ``frame``."""
        check_size(frame.height, frame.width)
        if not frame.height:
            raise InputError("the table has a header but no rows")
        frame.columns = unique_names(header)
        return cls(frame, list(header), remarks)


def too_large(what: object) -> InputError:
    """The refusal of a table that is over the limit in bytes."""
    return InputError(f"{what} holds over {MAX_BYTES / 2**30:g} GiB, which is the limit")


def check_size(rows: int, columns: int) -> None:
    """Refuse a table far beyond real use."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        size = f"{rows:,} rows" if rows > MAX_ROWS else f"{columns:,} columns"
        raise InputError(
            f"the table has {size}; the limits are {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns"
        )


def unique_names(header: Sequence[str]) -> list[str]:
    """Names for an empty cell (``column_3``) and for a repeated one (``name.2``)."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        base = name = " ".join(cell.replace("\ufeff", "").split()) or f"column_{position}"
        copy = 1
        while name in names:
            name = f"{base}.{(copy := copy + 1)}"
        names[name] = None
    return [*names]


def plain_name(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip()))


def filled(row: Sequence[str]) -> int:
    """How many cells hold something."""
    return sum(1 for cell in row if cell.strip())


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest count of cells; of equally common counts, the latest."""
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _has_wanted_name(
    row: Sequence[str], below: Sequence[Sequence[str]], wanted: Collection[str]
) -> bool:
    """A gene may be called p or z too. Then it has numbers beside it, and other names below."""
    for place, cell in enumerate(row):
        if plain_name(cell) in wanted:
            under = (other[place] for other in below if len(other) > place)
            if not any(map(is_number, row)) or not below or any(map(is_number, under)):
                return True
    return False


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, bool]:
    """The position of the table's first row, below any titles, and whether it is a header.

    ``wanted`` holds the plain names of which a header is expected to have one.
    """
    used = [row for row in rows if filled(row)]
    # R leaves out the header cell above the row names.
    full = [i for i, row in enumerate(rows) if filled(row) and len(row) >= usual_width(used) - 1]
    most = max(filled(rows[i]) for i in full)
    wide = [i for i in full if 2 * filled(rows[i]) > min(most, 2 * most - 2) or most == 2]
    names = {i for i in wide if not any(map(is_number, rows[i]))}
    known = [i for i in wide if _has_wanted_name(rows[i], rows[i + 1 :], wanted)]
    if known:
        return max(known[:5], key=lambda i: (i in names, filled(rows[i]))), True
    above = [i for position, i in enumerate(wide) if names.issuperset(wide[: position + 1])]
    if above:
        return max(above, key=lambda i: filled(rows[i])), True
    # A first row of data may have gaps, but only a header has a word above a number.
    words = [
        not is_number(cell) and cell.strip().casefold() not in MISSING for cell in rows[wide[0]]
    ]
    below = (zip(words, rows[i], strict=False) for i in wide[1:])
    if any(word and is_number(cell) for pairs in below for word, cell in pairs):
        return wide[0], True
    sparse = (i for i in full if i < wide[0] and any(map(is_number, rows[i])))
    return next(sparse, wide[0]), False


def tidy_rows(frame: Frame, header: Sequence[str], remarks: list[str]) -> Table:
    """Pass over what is not a test: blank rows, copies of the header and empty margins."""
    names, typed = frame.columns, [name.strip() for name in header]

    def cells(place: int) -> pl.Series:
        return frame[names[place]].fill_null("").str.strip_chars()

    def holding(texts: Sequence[str]) -> pl.Series:
        return functools.reduce(operator.and_, (cells(i) == text for i, text in enumerate(texts)))

    top = frame[:HEAD_ROWS, :1].to_series().str.strip_chars()
    if annotations := int(top.str.starts_with("#!{").sum()):
        frame = frame.filter(~cells(0).str.starts_with("#!{"))
        remarks = [*remarks, f"passed over Perseus's annotation rows: {annotations}"]
    # Testing one column first spares a pass over every cell of a large table.
    last = max((i for i, name in enumerate(typed) if name), default=0)
    if cells(last).is_in(["", typed[last]]).any():
        # In a table of one column, a blank row is a missing value.
        blank = {"blank rows": [""] * frame.width} if frame.width > 1 else {}
        for kind, texts in (blank | {"copies of the header": typed}).items():
            if (rows := holding(texts)).any():
                frame = frame.filter(~rows)
                remarks = [*remarks, f"passed over {kind}: {rows.sum():,}"]
    keep = [i for i, name in enumerate(typed) if name or (cells(i) != "").any()]
    return Table.named(frame.select([names[i] for i in keep]), [header[i] for i in keep], remarks)


def from_rows(rows: Sequence[Sequence[str]], width: int) -> pl.DataFrame:
    """Rows of text, all ``width`` long, as a frame."""
    schema = {f"column_{i + 1}": pl.String for i in range(width)}
    return pl.DataFrame(rows, schema=schema, orient="row")
