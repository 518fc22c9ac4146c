"""Tests laid out in any shape, such as a volume, as one column in C order."""

import math
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np

from neurt_jax.analysis.inputs.columns import as_array
from neurt_jax.analysis.inputs.sparse import is_sparse
from neurt_jax.errors import InputError

Shape = tuple[int, ...]


def _is_array(values: object) -> bool:
    """Whether it has axes, and not named columns."""
    named = nw.dependencies.is_into_dataframe(values) or nw.dependencies.is_into_series(values)
    other = isinstance(values, Mapping | str | bytes) or is_sparse(values)
    return hasattr(values, "__len__") and not (named or other)


def as_column(name: str, values: Any) -> tuple[Any, Shape | None]:  # noqa: ANN401
    """The statistics in a row, and the shape to give back; None if they were a column already."""
    if not _is_array(values):
        return values, None
    array = as_array(name, values)
    if array.ndim < 2 or array.shape[1:] == (1,):
        return array, None
    return array.ravel(), array.shape


def as_rows(name: str, values: Any, shape: Shape | None) -> Any:  # noqa: ANN401
    """What is known of each test, with a row for each. Tables have that already."""
    if shape is None:
        return values
    if isinstance(values, Mapping):
        return {key: as_rows(str(key), column, shape) for key, column in values.items()}
    # As one array, three volumes of a 3 x 3 x 3 grid could be read either way round.
    if isinstance(values, list | tuple) and {getattr(v, "shape", ()) for v in values} == {shape}:
        return {f"{name}{i}": as_rows(name, part, shape) for i, part in enumerate(values, 1)}
    if not _is_array(values):
        return values
    array, size = as_array(name, values), math.prod(shape)
    part, columns = array.shape[: len(shape)], array.shape[len(shape) :]
    if part == shape:
        return array.reshape(size, *columns)
    if array.ndim in (1, 2) and len(array) == size:
        return array
    if array.ndim == len(shape) and all(a in (1, b) for a, b in zip(part, shape, strict=True)):
        # Unlike broadcasting, this keeps a mask.
        return array.ravel()[np.broadcast_to(np.arange(array.size).reshape(part), shape).ravel()]
    raise InputError(
        f"{name} has shape {array.shape}, but the statistics have {shape}; give it that shape, "
        "with one more axis at the end for several covariates"
    )


def along(values: Any, shape: Shape, axis: int, place: Shape) -> Any:  # noqa: ANN401
    """The covariates of one slice along an axis: its own if they have this shape, or else all."""
    if isinstance(values, Mapping):
        return {key: along(column, shape, axis, place) for key, column in values.items()}
    if not _is_array(values) or (array := as_array("x", values)).shape[: len(shape)] != shape:
        return values
    return np.moveaxis(array, axis % len(shape), len(shape) - 1)[place]
