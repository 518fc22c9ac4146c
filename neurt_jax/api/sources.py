"""One table from what the user gave: a path, a frame, or several of one layout."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from neurt_jax.analysis.frames import FILE_COLUMN
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.tables.io.lines import Frame, Lines
from neurt_jax.tables.io.table import Table, check_size
from neurt_jax.tables.schema.finding import Finder

_REPEATED = 0.9  # Tables have the same IDs if there are fewer in all than this share of their own.


def listed(sources: object) -> list[object]:
    """Paths as ``Path``, and frames as they are."""
    return [
        _as_path(source) if isinstance(source, str | os.PathLike) else source
        for source in (sources if isinstance(sources, list | tuple) else [sources])
    ]


def _as_path(text: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises for "~$a.xlsx")


def existing(text: object) -> Path | None:
    """The file that a setting names, if there is one."""
    if not isinstance(text, str | os.PathLike):
        return None
    path = _as_path(text)
    # Path's own test raises for text that is too long to be a name.
    return path if os.path.exists(path) and not path.is_dir() else None  # noqa: PTH110


def file_named(setting: object, table: Table) -> Path | None:
    """The file that a setting stands for, unless it is the name of a column."""
    if isinstance(setting, os.PathLike):
        return _as_path(setting)
    path = existing(setting)
    return None if path is None or Finder(table).matches(str(setting)) else path


def require_distinct(paths: Sequence[Path]) -> None:
    """A table that came twice would count twice, or be its own side information."""
    first: dict[Path, Path] = {}
    for path in paths:
        if first.setdefault(path.resolve(), path) is not path:
            raise InputError(f"{path} is given twice")


def stacked(tables: Sequence[Table], labels: Sequence[str]) -> Table:
    """The rows of each in turn, with the columns in the order of the first."""
    first, *others = tables
    if not others:
        return first
    for table, label in zip(others, labels[1:], strict=True):
        if differing := sorted({*table.frame.columns} ^ {*first.frame.columns}):
            raise InputError(
                f"the tables must have the same columns, but only one of {labels[0]} and {label} "
                f"has {listing(differing)}"
            )
    if len({Finder(table).decimal for table in tables} - {None}) > 1:
        raise InputError("some of the tables have decimal points, and others decimal commas")
    check_size(height := sum(table.frame.height for table in tables), first.frame.width)
    remarks = [f"took the {len(tables)} tables as one, of {height:,} rows"]
    remarks += dict.fromkeys(remark for table in tables for remark in table.remarks)
    indices = [table.labels for table in tables if table.labels is not None]
    return Table(
        _concatenated([table.frame.select(first.frame.columns) for table in tables]),
        first.header,
        remarks,
        frozenset().union(*(table.formulas for table in tables)),
        indices[0].append(indices[1:]) if len(indices) == len(tables) else None,
    )


def files_of_rows(
    tables: Sequence[Table], labels: Sequence[str], ids: pl.Series
) -> pl.Series | None:
    """The label of each stacked row's table, if many of the ``ids`` are in several."""
    number = np.repeat(np.arange(len(tables)), [table.frame.height for table in tables])
    pairs = pl.DataFrame({"id": ids, "file": number}).drop_nulls()
    if not 1 < pairs["id"].n_unique() <= _REPEATED * pairs.n_unique():
        return None
    return pl.Series(FILE_COLUMN, labels).gather(number)


def with_files(table: Table, files: pl.Series) -> Table:
    """With those labels as its last column."""
    if FILE_COLUMN in table.frame.columns:
        raise InputError(f"the tables already have a column {quote(FILE_COLUMN)}; rename it")
    remark = f"the tables have the same IDs, and {FILE_COLUMN} says which one each row came from"
    return table._replace(
        frame=table.frame[:].with_columns(files),
        header=[*table.header, FILE_COLUMN],
        remarks=[remark, *table.remarks[1:]],
    )


def _concatenated(frames: Sequence[Frame]) -> Frame:
    """Large text files stay unparsed, if their lines are alike."""
    lines = [frame for frame in frames if isinstance(frame, Lines)]
    if len(lines) == len(frames) and len({(f.cells, f.delimiter, *f.places) for f in lines}) == 1:
        return dataclasses.replace(lines[0], pieces=[piece for f in lines for piece in f.pieces])
    try:
        return pl.concat([frame[:] for frame in frames], how="vertical_relaxed")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"the tables' columns differ in type: {quote(error)}") from error
