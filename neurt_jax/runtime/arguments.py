"""From what a user passes to the `Tests` that a procedure is given."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from neurt_jax.procedures.inputs import check_tests
from neurt_jax.procedures.model import Model
from neurt_jax.runtime.large import LargeTests


class Arguments(NamedTuple):
    """The arrays of a call, as they were given."""

    z: Array
    x: Array | None
    aux: Array | None
    groups: Array | None
    where: Array | None


def as_array(name: str, values: ArrayLike) -> Array:
    """A real JAX array, or an error that names the argument."""
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a numeric array; discover takes tables") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got {array.dtype}")
    return array


def as_arrays(
    z: ArrayLike,
    x: ArrayLike | None,
    aux: ArrayLike | None,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
) -> Arguments:
    """Convert before ``jit``, which would take a list for many scalar arguments."""
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "iu" and groups.itemsize > 4:
        # Labels of 64 bits would be cut to their lower half, and so be merged.
        groups = (groups ^ (groups >> 32) * 0x7FEB352D).astype(np.uint32)
    named = zip(Arguments._fields[1:], (x, aux, groups, where), strict=True)
    return Arguments(as_array("z", z), *(v if v is None else as_array(n, v) for n, v in named))


def as_tests(arguments: Arguments) -> LargeTests:
    """Checked, and able to be worked on in chunks and learnt from by a sample."""
    return LargeTests(**vars(check_tests(*arguments)))


def tests_for_model(model: Model, arguments: Arguments) -> LargeTests:
    """New tests, in the model's precision and checked against its columns."""
    tests = as_tests(arguments._replace(z=arguments.z.astype(model.dtype)))
    given = tests.structure.shape
    wanted_shape = (model.x_columns,) if model.structure is None else model.structure.shape
    if len(given) > 1 and given != wanted_shape:
        raise ValueError(
            f"each test's x has shape {given}, but the model was fitted to {wanted_shape}"
        )
    for name, columns, wanted in (
        ("x", tests.x.shape[1], model.x_columns),
        ("aux", tests.aux.shape[1], model.aux_columns),
    ):
        if columns != wanted:
            raise ValueError(f"{name} has {columns} columns, but the model was fitted to {wanted}")
    return tests
