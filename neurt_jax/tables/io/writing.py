"""Write the input table back, with our columns appended."""

import csv
import gzip
import io
import math
import traceback
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import polars as pl

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.files import replacing, scratch_beside
from neurt_jax.tables.io.lines import Frame, Lines
from neurt_jax.tables.io.table import Table

if TYPE_CHECKING:
    from xlsxwriter.worksheet import Worksheet

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_575, 16_384, 32_767
_NOT_WRITTEN = (".xls", ".ods", ".bz2", ".xz", ".zst", ".zip", ".xlsx.gz", ".parquet.gz")
_BATCH_ROWS = 200_000


def check_format(path: Path) -> None:
    """Refuse a name that promises a format which is not written."""
    if path.name.lower().endswith(_NOT_WRITTEN):
        raise InputError(f"cannot write {path}: use .csv, .tsv, either with .gz, .parquet or .xlsx")


def check_room(path: Path | None, table: Table, added: Collection[str]) -> None:
    """Refuse, before the fit, a table that could not be written back whole."""
    if taken := [name for name in table.frame.columns if name in added]:
        raise InputError(
            f"the table already has the columns {listing(taken)}; run on the original table, "
            "or rename them"
        )
    if path is None or path.suffix.lower() != ".xlsx":
        return
    frame = table.frame
    if frame.height > _SHEET_ROWS or frame.width + len(added) > _SHEET_COLUMNS:
        raise InputError(
            f"an xlsx sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns; "
            "write CSV or Parquet instead"
        )
    for name, heading in zip(frame.columns, table.header, strict=True):
        column = _flat(frame[name])
        too_long = column.dtype == pl.String and (column.str.len_chars() > _CELL_LENGTH).any()
        if too_long or len(heading) > _CELL_LENGTH:
            raise InputError(
                f"column {quote(name)} has a cell too long for xlsx, which holds {_CELL_LENGTH:,} "
                "characters; write CSV instead"
            )


def write_table(path: Path, table: Table, added: pl.DataFrame) -> None:
    """Write atomically, in the format that the name gives; CSV if it gives none."""
    name = path.name.lower()
    separator = "\t" if name.removesuffix(".gz").endswith((".tsv", ".tab", ".txt")) else ","
    with replacing(path) as scratch, scratch.open("wb") as file:
        # These two are made in memory, as their libraries would garble the error of a full disk.
        if name.endswith((".parquet", ".pq")):
            table.frame[:].hstack(added).write_parquet(parquet := io.BytesIO())
            file.write(parquet.getbuffer())
        elif name.endswith(".xlsx"):
            with scratch_beside(scratch, lambda new: new.mkdir(0o700)) as folder:
                file.write(_as_workbook(table, added, folder))
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
                write_text(packed, table, added, separator)
        else:
            write_text(file, table, added, separator)


def write_text(
    file: BinaryIO | gzip.GzipFile, table: Table, added: pl.DataFrame, separator: str = ","
) -> None:
    """Write UTF-8 to a binary stream."""
    header = io.StringIO()
    # The csv module quotes a carriage return only if its own lines end with one.
    csv.writer(header, delimiter=separator).writerow([*table.header, *added.columns])
    frame, done = table.frame, 0
    parts = frame.each_piece() if isinstance(frame, Lines) else frame.iter_slices(_BATCH_ROWS)
    with ThreadPoolExecutor(1) as writer:  # One part is written while the next is formatted.
        written = writer.submit(file.write, header.getvalue()[:-2].encode() + b"\n")
        for original in parts:
            text = _as_text(original, added.slice(done, original.height), separator)
            done += original.height
            written.result()
            written = writer.submit(file.write, text)
        written.result()


def _as_text(original: Frame, added: pl.DataFrame, separator: str) -> memoryview:
    text = io.BytesIO()
    if isinstance(original, Lines) and (lines := original.whole_lines(separator)) is not None:
        rows = pl.DataFrame([lines, *(_quoted(column, separator) for column in added)])
        rows.write_csv(text, include_header=False, separator=separator, quote_style="never")
    else:
        # polars would quote an empty text, to tell it from a missing one.
        rows = _joined(original, added).with_columns(pl.col(pl.String).replace("", None))
        rows.write_csv(text, include_header=False, separator=separator)
    return text.getbuffer()


def _quoted(column: pl.Series, separator: str) -> pl.Series:
    """With quotes round the cells that need them."""
    if column.dtype != pl.String or not column.str.len_bytes().sum():
        return column
    quoted = '"' + column.str.replace_all('"', '""', literal=True) + '"'
    return quoted.zip_with(column.str.contains(f'["\r\n{separator}]'), column).alias(column.name)


def _joined(original: Frame, added: pl.DataFrame) -> pl.DataFrame:
    # It must be a list: polars takes an iterator in batches of 1,000, and stacks them as rows.
    return pl.DataFrame([_flat(column) for column in original[:].hstack(added)])


def _flat(column: pl.Series) -> pl.Series:
    """Parquet's lists, structs and the like, as text."""
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
        cells = [None if cell is None else str(cell) for cell in column.to_list()]
        return pl.Series(column.name, cells, pl.String)
    return column


def _is_exact_number(cell: str | float) -> bool:
    """Whether a spreadsheet's number would give the same digits back, unlike 007 or 1e-400."""
    try:
        value = float(cell)
    except (TypeError, ValueError):
        return False
    exact = math.isfinite(value) and float(f"{value:.15g}") == value
    return exact and str(cell) in (repr(value), f"{value:.15g}")


class _WholeFloat(float):
    """Written in full. xlsxwriter formats a number to 16 figures, and a float may need 17."""

    def __format__(self, _: str) -> str:
        return repr(float(self)).upper().removesuffix(".0")


def _as_workbook(table: Table, added: pl.DataFrame, folder: Path) -> bytes:
    """xlsxwriter keeps the rows in files of its own, in ``folder``, until it packs them."""
    import xlsxwriter

    options = {"constant_memory": True, "use_zip64": True, "tmpdir": folder}
    book = xlsxwriter.Workbook(packed := io.BytesIO(), options)
    header = [*table.header, *added.columns]
    _fill_sheet(book.add_worksheet("results"), header, _joined(table.frame, added))
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        cause: OSError = error.args[0]
        # Its frames hold an open archive, which would complain if it outlived `packed`.
        traceback.clear_frames(cause.__traceback__)
        raise cause from None
    return packed.getvalue()


def _fill_sheet(sheet: "Worksheet", header: list[str], frame: pl.DataFrame) -> None:
    numeric = [
        column.dtype.is_float() or all(_is_exact_number(c) for c in column if c not in (None, ""))
        for column in frame
    ]
    # Only typed writers are used: the general one would turn "=..." into a formula.
    for position, name in enumerate(header):
        sheet.write_string(0, position, name)
    for line, row in enumerate(frame.iter_rows(), 1):
        for position, cell in enumerate(row):
            if isinstance(cell, bool):
                sheet.write_boolean(line, position, cell)
            elif cell in (None, ""):
                continue
            elif numeric[position] and math.isfinite(float(cell)):
                sheet.write_number(line, position, _WholeFloat(cell))
            else:
                sheet.write_string(line, position, str(cell))
