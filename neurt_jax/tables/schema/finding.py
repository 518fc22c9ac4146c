"""Find a table's columns by name or pattern, and read them as numbers."""

import fnmatch
from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import (
    Numbers,
    decimal_mark,
    decimal_sample,
    is_opaque,
    parse_numbers,
    parse_text,
    require_numbers,
)
from neurt_jax.blocks import side_by_side
from neurt_jax.errors import InputError, bad_rows, quote, unknown_column
from neurt_jax.tables.io.lines import Lines
from neurt_jax.tables.io.table import Table, plain_name, unique_names
from neurt_jax.tables.schema.names import present

_DECIMAL_COLUMNS = 30


class Finder:
    """The columns of one table."""

    def __init__(self, table: Table) -> None:
        self.frame, self.names = table.frame, table.frame.columns
        self._decimal_rows = decimal_sample(self.frame.height)
        self.decimal = decimal_mark(*self.frame[self._decimal_rows, :_DECIMAL_COLUMNS])
        self._formulas = table.formulas
        self._typed = {
            name: " ".join(h.split()) for name, h in zip(self.names, table.header, strict=True)
        }

    def matches(self, name: str) -> list[str]:
        """The columns called ``name``: exactly, or else apart from case and punctuation."""
        (name,) = unique_names([name]) if name.strip() else ("",)
        exact = [column for column in self.names if name in (column, self._typed[column])]
        if exact or not plain_name(name) or set(name) & set("*?,"):
            return exact
        return present([name], self.names)

    def first(self, names: Sequence[str]) -> str | None:
        """The column that goes by the first of ``names`` that any does."""
        return next(iter(present(names, self.names)), None)

    def column(self, name: str) -> pl.Series:
        """The one column called ``name``."""
        if not (matching := self.matches(name)):
            raise unknown_column(name, self.names)
        column = self.frame[matching[0]]
        if not all(self.frame[other].equals(column) for other in matching[1:]):
            raise InputError(f"more than one column is named {quote(name)}; rename all but one")
        if self._formulas and (bare := column.is_in([*self._formulas]).fill_null(False)).any():
            problem = "has formulas with no stored value; open the workbook and save it again"
            raise bad_rows(column.name, problem, bare.to_numpy(), column)
        return column

    def numbers(self, name: str) -> np.ndarray:
        """A column that must hold numbers."""
        if isinstance(self.frame, Lines) and len(matching := self.matches(name)) == 1:
            values, is_text = self._by_piece(self.frame, matching[0])
            if not is_text.any():
                return values
        return require_numbers(self.column(name), self.decimal)

    def glance(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """A column, or some rows of it, as numbers, with NaN for anything else."""
        if isinstance(self.frame, Lines) and rows is None:
            return self._by_piece(self.frame, name).values
        column = self.frame[name] if rows is None else self.frame[rows, [name]].to_series()
        if is_opaque(column):
            return np.full(len(column), np.nan)
        return parse_numbers(column, self.decimal).values

    def _by_piece(self, lines: Lines, name: str) -> Numbers:
        """``parse_numbers``, without ever holding the column as text."""
        mark = decimal_mark(*lines[self._decimal_rows, [name]]) or self.decimal or "."
        parts = side_by_side(lambda piece: parse_text(piece[name], mark), lines.each_piece())
        return Numbers(*map(np.concatenate, zip(*parts, strict=True)))

    def expand(self, lists: Sequence[str], taken: Collection[str]) -> list[str]:
        """The names in lists such as "a,gene_*". A pattern never picks a ``taken`` column."""
        # A name may itself hold a comma.
        items = (
            item.strip()
            for text in lists
            for item in ([text] if self.matches(text) else text.split(","))
        )
        return [name for item in items if item for name in self._by_pattern(item, taken) or [item]]

    def _by_pattern(self, pattern: str, taken: Collection[str]) -> list[str]:
        if pattern in self.names or not set(pattern) & set("*?["):
            return []
        free = [name for name in self.names if name not in taken]
        return [name for name in free if fnmatch.fnmatchcase(name, pattern)] or [
            name for name in free if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())
        ]
