"""Covariates that have an array for each test, such as an embedding or an image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import parse_numbers
from neurt_jax.errors import InputError, quote
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import require_network_for

_LARGEST_WHOLE = 2**24  # That float32 holds exactly.


class Entry(NamedTuple):
    """A plain column. The other fields are those of `Column`, if it was part of an array."""

    column: pl.Series
    array: str | None = None
    shape: tuple[int, ...] = ()
    integer_type: str | None = None


def array_shape(column: pl.Series) -> tuple[int, ...]:
    """The rows, and then the shape of each row's array, if it has one."""
    return len(column), *(column.dtype.shape if isinstance(column.dtype, pl.Array) else ())


def entries(column: pl.Series) -> list[Entry]:
    """A column for each entry of the arrays, in C order, with a name such as ``image[0, 3]``."""
    if not (shape := array_shape(column)[1:]):
        return [Entry(column)]
    values = column.to_numpy()
    integer_type = values.dtype.name if values.dtype.kind in "iu" else None
    by_entry = zip(np.ndindex(shape), values.reshape(len(values), -1).T, strict=True)
    return [
        Entry(pl.Series(f"{column.name}{[*place]}", cells), column.name, shape, integer_type)
        for place, cells in by_entry
    ]


def check_shapes(x: Sequence[pl.Series], aux: Sequence[pl.Series], config: Config) -> None:
    """Refuse arrays with more than two axes that the network would not get as they are."""
    for column in (*x, *aux):
        if len(shape := array_shape(column)) <= 2:
            continue
        if len(x) != 1 or column is not x[0]:
            raise InputError(
                f"{quote(column.name)} has shape {shape}, so it must be the whole of x. Give the "
                "other covariates as aux, or flatten it"
            )
        try:
            require_network_for(column.name, shape, config)
        except ValueError as error:
            raise InputError(str(error)) from error


def require_shape(column: pl.Series, wanted: tuple[int, ...]) -> None:
    """Refuse arrays of another shape than a model was fitted to."""
    if (shape := array_shape(column)[1:] or (1,)) != wanted:
        raise InputError(
            f"{quote(column.name)} has shape {shape} for each test, but the model was fitted to "
            f"{wanted}"
        )


def require_complete(x: Sequence[pl.Series], tested: np.ndarray, decimal: str | None) -> None:
    """Refuse values that could not reach the network as they are."""
    for column in x:
        if isinstance(column.dtype, pl.Array):
            values = column.to_numpy().reshape(len(column), -1)
            is_missing = ~np.isfinite(values).all(1)
            if (
                values.dtype.kind in "iu"
                and abs(values[tested].astype(float)).max() > _LARGEST_WHOLE
            ):
                raise InputError(
                    f"{quote(column.name)} has integers beyond {_LARGEST_WHOLE:,}, which cannot "
                    "reach the network exactly; renumber them, or give them as floats"
                )
        else:
            values, is_text = parse_numbers(column, decimal)
            is_missing = ~np.isfinite(values) & ~is_text
        if (rows := np.flatnonzero(is_missing & tested)).size:
            raise InputError(
                f"{quote(column.name)} has missing or infinite values for {len(rows):,} of the "
                f'tests, first in row {rows[0] + 1:,}. With scaling="none" they would reach the '
                "network as they are: fill them in, or leave those tests out with a z of NaN"
            )
