"""Text tables, split by commas, tabs, semicolons, bars or spaces."""

import _csv
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.errors import InputError, quote
from neurt_jax.inputs.blocks import side_by_side, spans
from neurt_jax.tables import table
from neurt_jax.tables.lines import Frame, Lines, Piece
from neurt_jax.tables.table import Table

_DELIMITERS = "\t;,| "  # In order of preference: a file with semicolons may hold commas too.
_HEAD_BYTES = 2**22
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
    head = str(text[:_HEAD_BYTES], errors="ignore").split("\n")
    if len(text) > _HEAD_BYTES and len(head) < 3:
        raise InputError("the file is not a table: its lines are over a megabyte long")
    head = head[: -1 if len(text) > _HEAD_BYTES else None]
    preamble = sum(1 for _ in itertools.takewhile(lambda s: s[:2] == "##" or not s.strip(), head))
    head = [""] * preamble + head[preamble : preamble + table.HEAD_ROWS]
    shapes = [shape for d in _DELIMITERS if (shape := _try_delimiter(head, d, wanted))]
    if not shapes:
        raise InputError("the file is empty: it has no header and no rows")
    shape = max(shapes, key=lambda shape: shape.merit)
    table.check_size(_count(text, b"\n"), shape.width)
    start = 0
    for _ in range(shape.body_line):
        start = data.find(b"\n", start) + 1 or len(data)

    header = shape.header or [f"column_{i + 1}" for i in range(shape.width)]
    if shape.header is None:
        remarks = [*remarks, "the table has no header; its columns are column_1, column_2, ..."]
    if shape.titles:
        remarks = [*remarks, f"passed over lines above the table: {shape.titles}"]
    frame: Frame | None
    if len(text) > _LARGE_BYTES and shape.width in _UNPARSED_WIDTHS:
        frame = _as_lines(data, start, len(text), shape)
    else:
        frame = _read_regular(Piece.of([text[start:]], shape.width, shape.delimiter), shape)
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


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> _csv.Reader:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=" ", skipinitialspace=True)
    # A space before an opening quote is padding. Any other belongs to the cell.
    padding = re.compile(f'(^|{re.escape(delimiter)}) +"')
    lines = (
        padding.sub(r'\1"', line) if ' "' in line and line.count('"') % 2 == 0 else line
        for line in lines
    )
    return csv.reader(lines, delimiter=delimiter, strict=strict)


def _try_delimiter(lines: list[str], delimiter: str, wanted: Collection[str]) -> _Shape | None:
    reader = _reader(lines, delimiter)
    try:
        numbered = [(row, reader.line_num) for row in reader]
    except csv.Error as error:
        raise InputError(f"the file is not a table: line {reader.line_num}: {error}") from error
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
    if header is not None and width != len(header) + 1:
        width = len(header)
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


def _count(data: bytes | memoryview, byte: bytes) -> int:
    """``data.count(byte)``, which is several times slower and holds Python's lock."""
    codes = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(codes[own] == byte[0])) for own in spans(len(codes), 2**19))


def _as_lines(data: bytes, start: int, stop: int, shape: _Shape) -> Lines | None:
    """The table in pieces, if every one of them is regular."""
    texts = []
    while start < stop:
        end = data.find(b"\n", start + _PIECE_BYTES, stop)
        texts.append(memoryview(data)[start : stop if end < 0 else end])
        start += len(texts[-1]) + 1

    def checked(text: memoryview) -> Piece | None:
        piece = Piece.of([text], shape.width, shape.delimiter)
        # An odd count of quotes may be a cut through a cell of several lines.
        cut = b'"' in piece.text and _count(piece.text, b'"') % 2
        return None if cut or _read_regular(piece, shape) is None else piece

    pieces: list[Piece] = [*filter(None, itertools.takewhile(bool, side_by_side(checked, texts)))]
    if not texts or len(pieces) < len(texts):
        return None
    names = table.from_rows([], shape.width).columns
    return Lines(pieces, shape.width, shape.delimiter, names, range(shape.width))


def _read_regular(piece: Piece, shape: _Shape) -> pl.DataFrame | None:
    """Read at speed, or give None if any line may be out of the ordinary."""
    body, separator, quoted = piece.text, shape.delimiter.encode(), b'"' in piece.text
    if len(body) == piece.starts[0] or (quoted and separator != b" " and separator + b' "' in body):
        return None
    try:
        frame = pl.read_csv(
            body,
            has_header=False,
            separator=shape.delimiter,
            schema=table.from_rows([], shape.width).schema,
        )
    except pl.exceptions.PolarsError:
        return None

    def inside(text: str) -> int:
        counts = pl.all().str.count_matches(text, literal=True).sum()
        return sum(frame.select(counts).row(0)) if quoted else 0

    # polars pads a short line silently, and a stray quote can swallow lines: count both.
    whole = _count(body, separator) == (shape.width - 1) * frame.height + inside(shape.delimiter)
    aligned = shape.delimiter == " " and any(frame.null_count().row(0))
    return frame[1:] if whole and not aligned and frame.height == piece.height + 1 else None


def _read_by_line(body: bytes, shape: _Shape) -> tuple[pl.DataFrame, list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    reader, width = _reader(lines, shape.delimiter, strict=True), shape.width
    comments, lone = [], []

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
