"""Fit the controls' null, and apply it, in programs whose shapes serve many tables."""

import jax
import numpy as np
from jaxtyping import Array

from neurt_jax import steps
from neurt_jax.blocks import side_by_side, spans
from neurt_jax.runtime import padding, programs
from neurt_jax.steps.densities.controls import Location

_CHUNK = 16_384
_SE_RANGE = 1e-30, 1e30  # That float32 holds.


def _fit(
    z: Array, is_control: Array, x: Array, se: Array | None, where: Array, unsigned: bool
) -> steps.ControlNull:
    return steps.control_null(z, is_control, x, se, unsigned=unsigned, where=where)


def _in_range(se: np.ndarray | None) -> np.ndarray | None:
    return None if se is None else np.clip(se, *_SE_RANGE)


def fit_null(
    z: np.ndarray, is_control: np.ndarray, x: np.ndarray, se: np.ndarray | None, *, unsigned: bool
) -> steps.ControlNull:
    """``steps.control_null``, on the host."""
    arrays = padding.pad(z, is_control, x, _in_range(se))
    return jax.device_get(programs.call(programs.light(_fit), (unsigned,), *arrays))


def _apply(null: steps.ControlNull, z: Array, x: Array, se: Array | None) -> tuple[Array, ...]:
    location: Location = null.locate(x, se)
    return steps.calibrate(null, z, x, se), location.centre, location.sd


def apply_null(
    null: steps.ControlNull, z: np.ndarray, x: np.ndarray, se: np.ndarray | None
) -> np.ndarray:
    """Each row's calibrated z, and the centre and the sd of its null, of shape (3, rows)."""
    values, columns = np.empty((3, len(z))), (z, x, _in_range(se))

    def fill(rows: slice) -> None:
        chunk = jax.tree.map(lambda column: padding.padded(column[rows], _CHUNK), columns)
        computed = programs.call(programs.light(_apply), (), null, *chunk)
        values[:, rows] = padding.unpadded(computed, rows.stop - rows.start)

    list(side_by_side(programs.for_threads(fill), spans(len(z), _CHUNK)))
    return values
