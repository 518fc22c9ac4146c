"""xlsx workbooks: choose a sheet, and read its cells as text."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection

import openpyxl
from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option
from neurt_jax.tables.io import table
from neurt_jax.tables.io.table import Table

_MAX_SHEET_CELLS = 100_000_000
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def read_workbook(data: bytes, wanted: Collection[str], sheet: str | None) -> Table:
    """The named sheet, or else the likeliest."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > table.MAX_BYTES:
                raise table.too_large("the workbook")
            has_formulas = _has_formulas(archive)
        # openpyxl warns of styles and extensions that have no bearing on the cells.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet({s.title: s for s in book.worksheets}, wanted, sheet)
            rows, formulas = _cells(chosen), frozenset[str]()
            if has_formulas:
                typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[chosen.title]
                formulas = _fill_in_formulas(rows, chosen, typed)
            while rows and not table.filled(rows[-1]):
                rows.pop()
    except InputError:
        raise
    except Exception as error:  # Its zip and XML readers raise errors of every kind.
        raise InputError(
            f"the file is a zip but not an xlsx workbook, or is damaged ({quote(error)})"
        ) from error
    if not any(map(table.filled, rows)):
        raise InputError(f"sheet {quote(chosen.title)} is empty: it has no header and no rows")
    several = len(book.worksheets) > 1
    picked = f"read sheet {quote(chosen.title)} ({option('sheet')} picks another)"
    remarks = [picked] if several else []
    first, named = table.find_header(rows[: table.HEAD_ROWS], wanted)
    if titles := sum(1 for row in rows[:first] if table.filled(row)):
        remarks.append(f"passed over rows above the table: {titles}")
    frame = table.from_rows(rows[first + named :], len(rows[0]))
    tidied = table.tidy_rows(frame, rows[first] if named else frame.columns, remarks)
    return tidied._replace(formulas=formulas)


def _choose_sheet(sheets: dict[str, Sheet], wanted: Collection[str], name: str | None) -> Sheet:
    if name is not None:
        if name not in sheets:
            raise InputError(f"no sheet is named {quote(name)}; there are {listing(sheets)}")
        return sheets[name]

    def merit(sheet: Sheet) -> tuple[bool, bool, int]:
        rows = _cells(sheet, table.HEAD_ROWS)
        # A legend has such names too, but no numbers under them.
        columns = (
            itertools.dropwhile(lambda cell: table.plain_name(cell) not in wanted, column)
            for column in zip(*rows, strict=True)
        )
        known = any(any(map(table.is_number, cells)) for cells in columns)
        numbers = sum(map(table.is_number, itertools.chain(*rows)))
        return known, sheet.sheet_state == "visible", min(numbers, 50)

    return max(sheets.values(), key=merit)


def _cells(sheet: Sheet, most: int | None = None) -> list[list[str]]:
    # Some writers state a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows, width = [], 0
    for values in itertools.islice(sheet.iter_rows(values_only=True), most):
        rows.append(["" if value is None else str(value) for value in values])
        width = max(width, len(values))
        if len(rows) * width > _MAX_SHEET_CELLS:
            raise InputError(f"the sheet spans over {_MAX_SHEET_CELLS:,} cells, which is the limit")
    return [row + [""] * (width - len(row)) for row in rows]


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if "worksheets/" in name)
    return any(_FORMULA.search(archive.read(name)) for name in sheets)


def _fill_in_formulas(rows: list[list[str]], values: Sheet, formulas: Sheet) -> frozenset[str]:
    """Put into ``rows`` the formulas that were saved without a value, and return them."""
    formulas.reset_dimensions()
    formula_cells = set()
    for row, saved, typed in zip(rows, values.iter_rows(), formulas.iter_rows(), strict=False):
        for position, (value, cell) in enumerate(zip(saved, typed, strict=False)):
            # A formula that gave empty text does have its value.
            if cell.data_type == "f" and value.value is None and value.data_type != "str":
                formula_cells.add(text := str(getattr(cell.value, "text", cell.value)))
                row[position] = text
    return frozenset(formula_cells)
