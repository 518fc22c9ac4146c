"""Shapes are checked while tracing; values, which are unknown then, set a status code."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.steps.common.sampling import Count


class Status(enum.IntEnum):
    """The ``status`` of a result. Unless it is OK, every q-value is 1."""

    OK = 0
    NAN_STATISTIC = 1
    NONFINITE_COVARIATE = 2
    NULL_FAILED = 3
    TRAINING_FAILED = 4

    @property
    def message(self) -> str:
        """What happened, and what to do."""
        return (
            "all is well",
            "z holds NaN; leave those tests out, or call discover, which does",
            "x or aux holds NaN or infinity; fill those cells, or call discover, which does",
            "the empirical null failed, as z has no central peak; use the theoretical null, "
            "or give its mean and sd",
            "training failed, as the loss or its gradient was not finite; lower the learning "
            "rate, or use the default network and optimiser",
        )[self]


class Design(NamedTuple):
    """All that is known of the tests but their statistics. Absent covariates have no columns."""

    x: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    groups: Int[Array, " n"] | None = None
    where: Bool[Array, " n"] | None = None
    """False rows are padding; None if there is none."""
    fold: Int[Array, " n"] | None = None
    """If the folds are settled already."""
    counts: Float[Array, " n"] | None = None
    """If the rows were drawn from a table, how many tests each stands for."""
    plain: Bool[Array, " n"] | None = None
    """Those of the drawn rows that are a uniform sample."""

    @property
    def tests(self) -> Count:
        """The true count of tests: traced, if there may be padding."""
        return len(self.x) if self.where is None else self.where.sum()

    @property
    def real(self) -> Bool[Array, " n"]:
        """The rows that are tests."""
        return jnp.ones(len(self.x), bool) if self.where is None else self.where

    def fill(self, values: Array, padding: Array | float) -> Array:
        """``values``, with ``padding`` in the rows that are no tests."""
        if self.where is None:
            return values
        return jnp.where(jnp.expand_dims(self.where, range(1, values.ndim)), values, padding)


class Arguments(NamedTuple):
    """The arrays of a call, as they were given."""

    z: Array
    x: Array | None
    aux: Array | None
    groups: Array | None
    where: Array | None


def flag(status: Array, failed: Array, code: Status) -> Int[Array, ""]:
    """Record a failure, unless an earlier one explains it."""
    return jnp.where((status == 0) & failed, int(code), status)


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
    given = zip(Arguments._fields[1:], (x, aux, groups, where), strict=True)
    return Arguments(as_array("z", z), *(v if v is None else as_array(n, v) for n, v in given))


def _columns(name: str, values: Array | None, z: Array) -> Array:
    if values is None:
        return jnp.zeros((len(z), 0), z.dtype)
    if values.ndim not in (1, 2) or len(values) != len(z):
        raise ValueError(
            f"{name} must have shape ({len(z)},) or ({len(z)}, columns), a row for each z; "
            f"got {values.shape}"
        )
    return (values[:, None] if values.ndim == 1 else values).astype(z.dtype)


def checked_labels(
    name: str, values: Array | None, z: Array, kind: type, wanted: str
) -> Array | None:
    """Refuse groups or padding of the wrong shape or type."""
    if values is not None and (values.shape != z.shape or not jnp.issubdtype(values.dtype, kind)):
        raise ValueError(
            f"{name} must hold {wanted} of shape {z.shape}; got {values.dtype} of {values.shape}"
        )
    return values


def prepare(arguments: Arguments) -> tuple[Float[Array, " n"], Design, Int[Array, ""]]:
    """Check shapes, and replace bad values by zeros with a status that says so."""
    z = arguments.z
    if z.ndim != 1 or not z.size:
        raise ValueError(f"z must have shape (n,), n >= 1; got {z.shape}. vmap over replicates")
    z = z.astype(z.dtype if z.dtype == jnp.float64 else jnp.float32)
    design = Design(
        _columns("x", arguments.x, z),
        _columns("aux", arguments.aux, z),
        checked_labels("groups", arguments.groups, z, jnp.integer, "integers"),
        checked_labels("where", arguments.where, z, jnp.bool_, "booleans"),
    )
    z, x, aux = (design.fill(values, 0) for values in (z, design.x, design.aux))
    status = flag(jnp.zeros((), jnp.int32), jnp.isnan(z).any(), Status.NAN_STATISTIC)
    finite = jnp.isfinite(x).all() & jnp.isfinite(aux).all()
    x, aux = (jnp.where(jnp.isfinite(values), values, 0) for values in (x, aux))
    status = flag(status, ~finite, Status.NONFINITE_COVARIATE)
    return jnp.where(jnp.isnan(z), 0, z), design._replace(x=x, aux=aux), status


def choose_null(
    z: Array, design: Design, status: Array, config: Config
) -> tuple[steps.Null, Int[Array, ""]]:
    """The configured null. A failed estimate gives N(0, 1), and a status."""
    fixed = steps.Null(*(jnp.asarray(value, z.dtype) for value in config.stated_null))
    if config.null != "empirical":
        return fixed, status
    null = steps.empirical_null(z, unsigned=config.unsigned, where=design.where)
    valid = jnp.isfinite(null.mean + null.sd) & (null.sd > 0)
    null = jax.tree.map(lambda new, old: jnp.where(valid, new, old), null, fixed)
    return null, flag(status, ~valid, Status.NULL_FAILED)
