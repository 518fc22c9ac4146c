"""Arrays, lists, dicts and data frames as named polars columns."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import narwhals as nw
import numpy as np
import polars as pl
from narwhals.typing import IntoDataFrame, IntoSeries
from numpy.typing import ArrayLike

from neurt_jax.analysis.inputs.arrays import array_shape
from neurt_jax.analysis.inputs.sparse import is_sparse, sparse_columns
from neurt_jax.errors import InputError, listing, quote

if TYPE_CHECKING:
    import pandas

ColumnLike = ArrayLike | Sequence[object] | IntoSeries
TableLike = ColumnLike | Mapping[str, ColumnLike] | IntoDataFrame


def as_series(name: str, values: Any, *, typed: bool = False) -> pl.Series:  # noqa: ANN401
    """Numbers as float64, and all else as text. If ``typed``, integers and booleans stay so."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if nw.dependencies.is_pandas_like_series(values):
        return _of_pandas(name, values, typed)
    if is_sparse(values):
        return one_column(name, values).alias(name)
    if np.ma.isMaskedArray(values):
        numeric = values.dtype.kind in "fiub"
        values = np.ma.filled(values.astype(float), np.nan) if numeric else values.tolist()
    array = as_array(name, values)
    if array.ndim != 1:
        raise InputError(f"{name} must be one column; got shape {array.shape}")
    if typed and array.dtype.kind in "iub":
        return pl.Series(name, array.astype(array.dtype.newbyteorder("=")))
    if array.dtype.kind in "fiub":
        return pl.Series(name, array.astype(np.float64, copy=False))
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real; got complex numbers")
    try:
        return pl.Series(name, [None if cell is None else str(cell) for cell in array], pl.String)
    except UnicodeError as error:
        raise InputError(f"column {quote(name)} has text that was wrongly decoded") from error


def _of_pandas(name: str, values: "pandas.Series", typed: bool) -> pl.Series:
    # A category has the type of its labels.
    kind = getattr(values.dtype, "categories", values).dtype.kind
    if kind not in "fiub":
        return as_series(name, values.astype(object).where(values.notna(), None).to_numpy())
    if not typed or kind == "f":
        return as_series(name, values.astype(float).to_numpy())
    known = values.notna().to_numpy()
    whole = np.zeros(len(values), {"b": bool, "i": np.int64, "u": np.uint64}[kind])
    whole[known] = values[known].to_numpy()
    return pl.Series(name, whole).scatter(np.flatnonzero(~known), None)


def as_array(name: str, values: object) -> np.ndarray:
    """An array, which keeps any mask."""
    try:
        return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error


def _own_name(default: str, values: object) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def one_column(argument: str, values: object) -> pl.Series:
    """The statistic's column, under its own name if it has one."""
    columns = many_columns(argument, values)
    if len(columns) != 1:
        raise InputError(f"{argument} must be one column; got {len(columns)}")
    if columns[0].dtype == pl.Array:
        raise InputError(f"{argument} must be one column; got shape {array_shape(columns[0])}")
    return columns[0]


def label_column(argument: str, values: object) -> pl.Series:
    """``one_column``, in which integers stay integers."""
    column = one_column(argument, values)
    is_flat = not isinstance(values, Mapping) and np.ndim(values) == 1  # type: ignore[arg-type]
    return as_series(column.name, values, typed=True) if is_flat else column


def as_covariate(name: str, values: Any) -> pl.Series:  # noqa: ANN401
    """One column; or for a matrix or a stack of images, a column whose cells are arrays."""
    if is_sparse(values):
        values = np.column_stack(sparse_columns(name, values)).astype(float)
    if nw.dependencies.is_into_series(values) or (array := as_array(name, values)).ndim < 2:
        return as_series(name, values)
    if array.shape[1:] == (1,) and array.dtype.kind not in "iu":
        return as_series(name, array[:, 0])
    if array.dtype == object:  # As from lists with None, or a frame of mixed types.
        with contextlib.suppress(TypeError, ValueError):
            array = array.astype(np.float64)
    if array.dtype.kind not in "fiub" or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}, and so must hold numbers; got {array.dtype}. Give "
            "text as a column of its own"
        )
    if np.ma.is_masked(array) or array.dtype.kind == "b" or array.dtype == np.float16:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return pl.Series(name, np.ascontiguousarray(array, array.dtype.newbyteorder("=")))


def many_columns(argument: str, values: Any, *, whole: bool = False) -> list[pl.Series]:  # noqa: ANN401
    """Covariates. A matrix's columns are called x1, x2, and so on, unless it is kept ``whole``."""
    if values is None:
        return []
    if is_sparse(values):
        return sparse_columns(argument, values)
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        raise InputError(f"{argument} must hold the values themselves; got {values!r}")
    if isinstance(values, Mapping) or nw.dependencies.is_pandas_like_dataframe(values):
        columns = [as_covariate(str(name), column) for name, column in values.items()]
    elif isinstance(values, pl.DataFrame):
        columns = values.get_columns()
    elif nw.dependencies.is_into_dataframe(values):
        columns = nw.from_native(values, eager_only=True).to_polars().get_columns()
    elif isinstance(values, pl.Series) or nw.dependencies.is_pandas_like_series(values):
        columns = [as_series(_own_name(argument, values), values)]
    else:
        array = as_array(argument, values)
        if array.ndim != 2 or (whole and array.size):
            return [as_covariate(argument, array)]
        columns = [as_series(f"{argument}{i + 1}", column) for i, column in enumerate(array.T)]
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"{argument} has more than one column named {listing(repeated)}")
    return columns


def shared_index(**arguments: object) -> "pandas.Index | None":
    """The pandas index of the inputs, if any has one.

    Rows are matched by position, so the same labels in another order are a mistake.
    """
    indices = {
        name: cast("pandas.Series", values).index
        for name, values in arguments.items()
        if nw.dependencies.is_pandas_like_dataframe(values)
        or nw.dependencies.is_pandas_like_series(values)
    }
    if not indices:
        return None
    (first, index), *others = indices.items()
    for name, other in others:
        if len(other) == len(index) and not other.equals(index) and other.isin(index).all():
            raise InputError(
                f"{first} and {name} have the same index in different orders; "
                f"align them first, as in {name}.loc[{first}.index]"
            )
    return index
