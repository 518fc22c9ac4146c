"""Shapes are checked while tracing; values, which are unknown then, set a status code."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from neurt_jax.procedures.config import Config
from neurt_jax.steps.null import Null, empirical_null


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


class Tests(NamedTuple):
    """Finite inputs of one precision. Absent covariates have no columns."""

    z: Float[Array, " n"]
    x: Float[Array, "n d"]
    aux: Float[Array, "n k"]


def flag(status: Array, failed: Array, code: Status) -> Int[Array, ""]:
    """Record a failure, unless an earlier one explains it."""
    return jnp.where((status == 0) & failed, int(code), status)


def as_array(name: str, values: Any) -> Array:
    """A real JAX array, or an error that names the argument."""
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a numeric array; discover takes tables") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got {array.dtype}")
    return array


def as_arrays(z: Any, x: Any, aux: Any) -> tuple[Array, Array | None, Array | None]:
    """Convert before ``jit``, which would take a list for many scalar arguments."""
    return (
        as_array("z", z),
        None if x is None else as_array("x", x),
        None if aux is None else as_array("aux", aux),
    )


def _columns(name: str, values: Array | None, z: Array) -> Array:
    if values is None:
        return jnp.zeros((len(z), 0), z.dtype)
    if values.ndim not in (1, 2) or len(values) != len(z):
        raise ValueError(
            f"{name} must have shape ({len(z)},) or ({len(z)}, columns), a row for each z; "
            f"got {values.shape}"
        )
    return (values[:, None] if values.ndim == 1 else values).astype(z.dtype)


def prepare(z: Array, x: Array | None, aux: Array | None) -> tuple[Tests, Int[Array, ""]]:
    """Check shapes, and replace bad values by zeros with a status that says so."""
    if z.ndim != 1 or not z.size:
        raise ValueError(f"z must have shape (n,), n >= 1; got {z.shape}. vmap over replicates")
    z = z.astype(z.dtype if z.dtype == jnp.float64 else jnp.float32)
    x, aux = _columns("x", x, z), _columns("aux", aux, z)
    status = flag(jnp.zeros((), jnp.int32), jnp.isnan(z).any(), Status.NAN_STATISTIC)
    finite = jnp.isfinite(x).all() & jnp.isfinite(aux).all()
    x, aux = (jnp.where(jnp.isfinite(values), values, 0) for values in (x, aux))
    tests = Tests(jnp.where(jnp.isnan(z), 0, z), x, aux)
    return tests, flag(status, ~finite, Status.NONFINITE_COVARIATE)


def choose_null(z: Array, status: Array, config: Config) -> tuple[Null, Int[Array, ""]]:
    """The configured null. A failed estimate gives N(0, 1), and a status."""
    given = (0.0, 1.0) if isinstance(config.null, str) else config.null
    fixed = Null(*(jnp.asarray(value, z.dtype) for value in given))
    if config.null != "empirical":
        return fixed, status
    null = empirical_null(z, unsigned=config.unsigned)
    valid = jnp.isfinite(null.mean + null.sd) & (null.sd > 0)
    null = jax.tree.map(lambda new, old: jnp.where(valid, new, old), null, fixed)
    return null, flag(status, ~valid, Status.NULL_FAILED)
