"""A data frame as the table that its file would be."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import narwhals as nw
import polars as pl

from neurt_jax.analysis.inputs.columns import as_series
from neurt_jax.errors import InputError, listing
from neurt_jax.tables.io.table import Table, check_size

if TYPE_CHECKING:
    import pandas


def read_frame(frame: Any) -> Table:  # noqa: ANN401
    """Read a pandas, polars or Arrow frame, or a dict of columns. It is left as it was."""
    if nw.dependencies.is_pandas_like_dataframe(frame):
        check_size(*frame.shape)
        named = [(_name(name), column) for name, column in frame.items()]
        return _table([*_levels(frame.index, {name for name, _ in named}), *named], frame.index)
    if isinstance(frame, Mapping):
        return _table([(_name(name), column) for name, column in frame.items()])
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    elif not nw.dependencies.is_into_dataframe(frame):
        raise InputError(
            f"discover_table takes a data frame or the path of a file; got a {type(frame).__name__}"
            ". For arrays, call discover"
        )
    return _table([(c.name, c) for c in nw.from_native(frame, eager_only=True).to_polars()])


def _name(label: object) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def _levels(index: "pandas.Index", taken: set[str]) -> list[tuple[str, "pandas.Series"]]:
    """The index as the first columns, since IDs are evidence too. Mere row numbers are not."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [
        ("" if level.name is None else _name(level.name), level.to_series())
        for level in levels
        if (level.dtype.kind not in "iu" if level.name is None else _name(level.name) not in taken)
    ]


def _table(named: list[tuple[str, Any]], index: "pandas.Index | None" = None) -> Table:
    if not named:
        raise InputError("the table has no columns")
    columns = [as_series(name, values, typed=True) for name, values in named]
    if uneven := [column.name for column in columns if len(column) != len(columns[0])]:
        raise InputError(f"columns {listing([columns[0].name, *uneven])} differ in length")
    columns = [c.cast(pl.String) if c.dtype in (pl.Categorical, pl.Enum) else c for c in columns]
    frame = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    return Table.named(frame, [name for name, _ in named], [])._replace(labels=index)
