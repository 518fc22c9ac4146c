"""Text tables, split by commas, tabs, semicolons, bars or spaces."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import polars as pl

from neurt_jax.blocks import side_by_side, spans
from neurt_jax.errors import InputError, quote
from neurt_jax.tables.io import splitting, table
from neurt_jax.tables.io.lines import Frame, Lines, Piece
from neurt_jax.tables.io.table import Table

_DELIMITERS = "\t;,| "  # In order of preference: a file with semicolons may hold commas too.
_HEAD_BYTES, _LEAST_HEAD_LINES = 2**22, 8
_BATCH_CELLS = 500_000
_LARGE_BYTES, _PIECE_BYTES = 2**26, 2**23
_UNPARSED_WIDTHS = range(2, 41)  # Each column that is asked for costs a pass over the whole text.
_COMMENT = re.compile(r"\s*(##|# |#$|#!\{|//)")
_OPTIONAL_LAST = "EXTRA"  # REGENIE may leave this cell off the end of a line.


class _Shape(NamedTuple):
    """A reading of the top of the file, with one delimiter."""

    delimiter: str
    header: list[str] | None
    titles: int
    """Lines with text above the table."""
    body_line: int
    """Lines before the first row of data."""
    width: int
    merit: tuple[float, ...]


def read_delimited(data: bytes, wanted: Collection[str], remarks: list[str]) -> Table:
    """Split UTF-8 text into cells."""
    text = _without_ending(data)
    head = _head(data, len(text))
    shapes = [shape for d in _DELIMITERS if (shape := _try_delimiter(head, d, wanted))]
    if not shapes:
        raise InputError("the file is empty: it has no header and no rows")
    shape = max(shapes, key=lambda shape: shape.merit)
    start = 0
    for _ in range(shape.body_line):
        start = data.find(b"\n", start) + 1 or len(data)
    # The last cell may be a closing delimiter's, and no column. The finished table is checked too.
    columns = max(shape.width - 1, table.filled(shape.header or ()))
    table.check_size(splitting.count_lines(text[start:]), columns)

    header = shape.header or [f"column_{i + 1}" for i in range(shape.width)]
    if shape.header is None:
        remarks = [*remarks, "the table has no header; its columns are column_1, column_2, ..."]
    if shape.delimiter == " " and b"\t" in head:
        remarks = [*remarks, "took each run of tabs and spaces as one delimiter"]
    if shape.titles:
        remarks = [*remarks, f"passed over lines above the table: {shape.titles}"]
    frame: Frame | None
    if len(text) > _LARGE_BYTES and shape.width in _UNPARSED_WIDTHS:
        frame = _as_lines(data, start, len(text), shape)
    else:
        frame = _read_regular(text[start:], shape)
    if frame is None:
        frame, irregular = _read_by_line(bytes(text[start:]), shape)
        remarks = remarks + irregular
    if len(header) < shape.width:
        # The unnamed column is the row names that R writes, or follows a closing delimiter.
        last = frame[frame.columns[-1]]
        closing = header[-1].strip() and not last.str.strip_chars().str.len_bytes().sum()
        header = [*header, ""] if closing else ["", *header]
    return table.tidy_rows(frame, header, remarks)


def _without_ending(data: bytes) -> memoryview:
    """Without the line ends and padding after the last line. ``rstrip`` would copy it all."""
    for block in reversed(spans(len(data), 2**20)):
        if kept := len(data[block].rstrip(b"\n\x1a\0")):
            return memoryview(data)[: block.start + kept]
    return memoryview(b"")


def _head(data: bytes, stop: int) -> bytes:
    """The lines that the layout is judged from. Those of a ``##`` preamble are left blank."""
    lines = map(bytes, splitting.runs_of_lines(data, 0, stop, 0))
    head: list[bytes] = []
    preamble = size = 0
    for line in lines:
        if not head and (line.startswith(b"##") or not line.strip()):
            preamble += 1
            continue
        head.append(line)
        size += len(line)
        if len(head) == table.HEAD_ROWS or (size > _HEAD_BYTES and len(head) >= _LEAST_HEAD_LINES):
            break
    return b"\n" * preamble + b"\n".join(head)


def _try_delimiter(head: bytes, delimiter: str, wanted: Collection[str]) -> _Shape | None:
    try:
        with splitting.reading(head, delimiter) as reader:
            numbered = [(row, reader.line_num) for row in reader]
    except csv.Error:  # Under this delimiter, a quoted carriage return lies outside its quotes.
        return None
    rows: list[list[str]] = [
        [] if _COMMENT.match(delimiter.join(row)) and not _names(row, wanted, delimiter) else row
        for row, _ in numbered
    ]
    if not any(map(table.filled, rows)):
        return None
    first, named = table.find_header(rows, wanted)
    header = rows[first] if named else None
    body = [row for row in rows[first + named :] if table.filled(row)] or [rows[first]]
    width = table.usual_width(body)
    if header is not None:
        lengths = [*map(len, body)]
        one_more = width == len(header) + 1 and lengths.count(width) > lengths.count(len(header))
        width = len(header) + one_more
    # One column with decimal commas is not row names and a column.
    if (
        header
        and (len(header), width) == (1, 2)
        and all(table.is_number(delimiter.join(r)) for r in body)
    ):
        return None
    short = header is not None and header[-1].strip() == _OPTIONAL_LAST
    regular = sum(len(row) in (width, width - short) for row in body) / len(body)
    numeric = any(table.is_number(cell) for row in body[:20] for cell in row)
    known = header is not None and any(table.plain_name(cell) in wanted for cell in header)
    # Cells may hold spaces, so another delimiter that fits the header and the rows wins outright.
    whole = delimiter != " " and numeric and regular > 0.9 and len(header or ()) > 1
    merit = whole, known, width > 1 and regular > 0.5, numeric, named, round(regular, 1)
    titles = sum(1 for row, _ in numbered[:first] if table.filled(row))
    body_line = numbered[first + named - 1][1] if first + named else 0
    return _Shape(delimiter, header, titles, body_line, width, merit)


def _names(row: list[str], wanted: Collection[str], delimiter: str) -> bool:
    """Whether a line that opens like a comment is a header, as ``numpy.savetxt`` writes it."""
    return (
        delimiter != " " and len(row) > 1 and any(table.plain_name(cell) in wanted for cell in row)
    )


def _as_lines(data: bytes, start: int, stop: int, shape: _Shape) -> Lines | None:
    """The table in pieces, if every one of them is regular."""
    texts = [*splitting.runs_of_lines(data, start, stop, _PIECE_BYTES)]
    checked = side_by_side(lambda text: _regular_piece(text, shape), texts)
    pieces: list[Piece] = [*filter(None, itertools.takewhile(bool, checked))]
    if not texts or len(pieces) < len(texts):
        return None
    names = table.from_rows([], shape.width).columns
    return Lines(pieces, shape.width, shape.delimiter, names, range(shape.width))


def _regular_piece(text: memoryview, shape: _Shape) -> Piece | None:
    """None if any line is out of the ordinary."""
    piece = Piece.of([text], shape.width, shape.delimiter)
    regular = len(text) and splitting.is_regular(piece.text, shape.delimiter, shape.width)
    return piece if regular else None


def _read_regular(text: memoryview, shape: _Shape) -> pl.DataFrame | None:
    """Read at speed, if every line is regular."""
    if (piece := _regular_piece(text, shape)) is None:
        return None
    schema = table.from_rows([], shape.width).schema
    return pl.read_csv(piece.text, has_header=False, separator=shape.delimiter, schema=schema)[1:]


def _read_by_line(body: bytes, shape: _Shape) -> tuple[pl.DataFrame, list[str]]:
    width = shape.width
    comments: list[int] = []
    lone: list[int] = []

    def rows() -> Iterator[list[str]]:
        for row in reader:
            line, text = shape.body_line + reader.line_num, shape.delimiter.join(row)
            if len(row) != width and text.lstrip().startswith("#"):
                comments.append(line)
            elif len(row) >= width and not table.filled(row[width:]):
                yield row[:width]
            elif len(row) == width - 1 and (shape.header or [""])[-1].strip() == _OPTIONAL_LAST:
                yield [*row, ""]
            elif not table.filled(row[1:]):
                lone.extend([line] * table.filled(row))
                yield row[:1] + [""] * (width - len(row[:1]))
            else:
                raise InputError(
                    f"line {line:,} has {len(row)} cells where the table has {width} "
                    f"({quote(text)}); the file may be cut short, or a cell may need quotes"
                )

    try:
        with splitting.reading(body, shape.delimiter, strict=True) as reader:
            stream, frames = rows(), [table.from_rows([], width)]
            while batch := list(itertools.islice(stream, _BATCH_CELLS // width + 1)):
                frames.append(table.from_rows(batch, width))
    except csv.Error as error:
        raise InputError(
            f"line {shape.body_line + reader.line_num:,} cannot be read ({error}); "
            "look for an unmatched quote on or before it"
        ) from error
    kinds = ("passed over comment lines", comments), ("kept lines that have only one cell", lone)
    remarks = [f"{kind}: {len(at):,}, from line {at[0]:,}" for kind, at in kinds if at]
    return pl.concat(frames), remarks
