"""The tests that a rule is given. Shapes are checked while tracing, and bad values set a status."""

import enum
import math
from collections.abc import Callable

import flax.struct
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.sample import Sample, Structure
from neurt_jax.steps.common.arrays import by_row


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
            "x or aux holds NaN or infinity; fill those cells, or call discover, which does unless "
            'scaling="none"',
            "the empirical null failed, as z has no central peak; use the theoretical null, "
            "or give its mean and sd",
            "training failed, as the loss or its gradient was not finite; lower the learning "
            "rate, or use the default network and optimiser",
        )[self]


def first_failure(earlier: Array, later: Array) -> Int[Array, ""]:
    """Of two statuses, the one to report: an earlier failure explains a later one."""
    return jnp.where(earlier == 0, later, earlier)


def flag(status: Array, failed: Array, code: Status) -> Int[Array, ""]:
    """``status``, or ``code`` if all was well until something ``failed``."""
    return jnp.where((status == 0) & failed, int(code), status)


class Tests(flax.struct.PyTreeNode):
    """Statistics, and what else is known of them. Absent covariates have no columns."""

    z: Float[Array, " n"]
    x: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    groups: Int[Array, " n"]
    """Tests that may depend on each other. By default each test is a group of its own."""
    where: Bool[Array, " n"] | None
    """False rows are left out; None if every row is a test."""
    status: Int[Array, ""]
    structure: Structure = flax.struct.field(pytree_node=False)

    @property
    def is_test(self) -> Bool[Array, " n"]:
        """The rows that are not left out."""
        return jnp.ones(self.z.shape, bool) if self.where is None else self.where

    @property
    def count(self) -> int | Array:
        """How many those are."""
        return self.z.size if self.where is None else self.where.sum()

    @property
    def numbers(self) -> Int[Array, " n"]:
        """The tests, counted from 1."""
        return jnp.arange(1, self.z.size + 1) if self.where is None else jnp.cumsum(self.where)

    def fill(self, values: Array, filling: Array | float) -> Array:
        """``values``, with ``filling`` in the rows that are left out."""
        if self.where is None:
            return values
        return jnp.where(by_row(self.where, values), values, filling)

    def map(
        self, function: Callable[..., PyTree], *columns: PyTree, only: Array | None = None
    ) -> PyTree:
        """``function(tests, *columns)``, for one that treats each test by itself.

        With ``only``, the other tests get 0. `LargeTests` gives the same result in less memory.
        """
        values = function(self, *columns)
        return values if only is None else jax.tree.map(lambda v: jnp.where(only, v, 0), values)

    def as_sample(self, fold: Int[Array, " n"], config: Config) -> Sample:
        """Every test with a weight of 1, not yet shuffled or scaled."""
        require_network_for("x", (len(self.z), *self.structure.shape), config)
        return Sample(
            row=jnp.arange(len(self.z)),
            z=self.z,
            covariates=jnp.hstack([self.x, self.aux]),
            groups=self.groups,
            fold=fold,
            sampling_weight=self.is_test.astype(self.z.dtype),
            is_uniform=self.is_test,
            fold_sizes=jnp.zeros(config.folds, jnp.int32)
            .at[fold]
            .add(self.is_test.astype(jnp.int32)),
            x_columns=self.x.shape[1],
            structure=self.structure if config.scaling == "none" else None,
            is_whole=self.where is None,
        )

    def training_sample(self, key: PRNGKeyArray, fold: Int[Array, " n"], config: Config) -> Sample:
        """The tests to learn from: all of them. `LargeTests` draws a sample above ``max_tests``."""
        if self.x.shape[1] + self.aux.shape[1] and len(self.z) < 2 * config.folds:
            raise ValueError(f"z has {len(self.z)} tests, too few for folds={config.folds}")
        return self.as_sample(fold, config).shuffle_and_scale(key, self.numbers, config)


def require_network_for(name: str, shape: tuple[int, ...], config: Config) -> None:
    """Refuse covariates with more than two axes, unless the settings can take them."""
    is_ours = type(config.network) in (steps.PriorNetwork, steps.PaperNetwork)
    if len(shape) > 2 and (config.scaling != "none" or is_ours):
        raise ValueError(
            f"{name} must have shape ({shape[0]},) or ({shape[0]}, columns); got {shape}. Flatten "
            'it, or pass Config(network=..., scaling="none") with a network of your own'
        )


def check_tests(
    z: Array,
    x: Array | None = None,
    aux: Array | None = None,
    groups: Array | None = None,
    where: Array | None = None,
) -> Tests:
    """Check the shapes, and replace bad values by zeros with a status that says so."""
    if z.ndim != 1 or z.size == 0:
        raise ValueError(f"z must have shape (n,), n >= 1; got {z.shape}. vmap over replicates")
    z = z.astype(z.dtype if z.dtype == jnp.float64 else jnp.float32)
    structure = _structure(x)
    x, aux = _columns("x", x, z, any_shape=True), _columns("aux", aux, z)
    check_labels("groups", groups, z, jnp.integer, "integers")
    check_labels("where", where, z, jnp.bool_, "booleans")
    tests = Tests(z, x, aux, jnp.zeros(z.shape, int), where, jnp.zeros((), jnp.int32), structure)
    z, x, aux = (tests.fill(values, 0) for values in (z, x, aux))
    status = flag(tests.status, jnp.isnan(z).any(), Status.NAN_STATISTIC)
    finite = jnp.isfinite(x).all() & jnp.isfinite(aux).all()
    return tests.replace(
        z=jnp.where(jnp.isnan(z), 0, z),
        x=jnp.where(jnp.isfinite(x), x, 0),
        aux=jnp.where(jnp.isfinite(aux), aux, 0),
        groups=tests.numbers if groups is None else groups,
        status=flag(status, ~finite, Status.NONFINITE_COVARIATE),
    )


def _structure(x: Array | None) -> Structure:
    if x is None:
        return Structure((0,))
    return Structure(x.shape[1:] or (1,), x.dtype.name if x.dtype.kind in "iu" else None)


def _columns(name: str, values: Array | None, z: Array, *, any_shape: bool = False) -> Array:
    if values is None:
        return jnp.zeros((z.size, 0), z.dtype)
    if values.shape[:1] != z.shape or (values.ndim > 2 and not any_shape):
        raise ValueError(
            f"{name} must have shape ({z.size},) or ({z.size}, columns), a row for each z; "
            f"got {values.shape}"
        )
    return values.reshape(z.size, math.prod(values.shape[1:])).astype(z.dtype)


def check_labels(name: str, values: Array | None, z: Array, kind: type, wanted: str) -> None:
    """Refuse ``groups`` or ``where`` of the wrong shape or type."""
    if values is not None and (values.shape != z.shape or not jnp.issubdtype(values.dtype, kind)):
        raise ValueError(
            f"{name} must hold {wanted} of shape {z.shape}; got {values.dtype} of {values.shape}"
        )
