"""The training sample: the tests that a model learns from."""

from typing import NamedTuple, Self

import flax.struct
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax.procedures.config import Config
from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.common.folds import first_rows, random_bits
from neurt_jax.steps.prior.components import strong_components
from neurt_jax.steps.prior.scaling import Scaler, fit_scaler


class Structure(NamedTuple):
    """What one test's x was, before it became a row of floats."""

    shape: tuple[int, ...]
    integer_type: str | None = None

    def restore(self, x: Values) -> Values:
        """x as it was given, from its rows of floats."""
        dtype = jax.dtypes.canonicalize_dtype(self.integer_type or x.dtype)
        return x.reshape(x.shape[0], *self.shape).astype(dtype)


class Sample(flax.struct.PyTreeNode):
    """Tests in random order, with scaled covariates. Spare rows have weight 0."""

    row: Int[Array, " m"]
    """Where each is among all the tests."""
    z: Float[Array, " m"]
    covariates: Float[Array, "m d+k"]
    """The columns of x, then those of aux."""
    groups: Int[Array, " m"]
    fold: Int[Array, " m"]
    sampling_weight: Float[Array, " m"]
    """How many tests each row stands for."""
    is_uniform: Bool[Array, " m"]
    """The rows that are a uniform sample of the tests, and so need no weights."""
    fold_sizes: Int[Array, " folds"]
    """Among all the tests."""
    x_columns: int = flax.struct.field(pytree_node=False)
    structure: Structure | None = flax.struct.field(pytree_node=False, default=None)
    """If the network is given x as it is."""
    is_whole: bool = flax.struct.field(pytree_node=False, default=False)
    """Whether every row is known to have a weight of 1, which makes the schedule static."""
    validation: int = flax.struct.field(pytree_node=False, default=0)
    """If not 0, one network trains on all but so many last rows, in place of one for each fold."""
    scaler: Scaler | None = None
    components: Float[Array, "d c"] | None = None
    """From a wide x to its strong principal components, with zeros for those that it lacks."""

    def shuffle_and_scale(self, key: PRNGKeyArray, numbers: Array, config: Config) -> Self:
        """The sample ready to learn from. The order rests on the key and the tests' ``numbers``."""
        is_test = self.sampling_weight > 0
        bits = jnp.where(is_test, random_bits(key, numbers), jnp.uint32(2**32 - 1))
        sample = self._take(jnp.argsort(bits), jnp.arange(len(bits)) < is_test.sum())
        ranks, x_columns = config.scaling == "ranks", self.x_columns
        unscaled = x_columns if config.scaling == "none" else 0
        scaler = fit_scaler(sample.covariates[:, unscaled:], ranks=ranks, where=sample.is_uniform)
        scaler, components = scaler.after_unscaled(unscaled), None
        covariates = scaler(sample.covariates)
        if config.has_components(x_columns):
            components = strong_components(covariates[:, :x_columns], sample.is_uniform)
        return sample.replace(covariates=covariates, scaler=scaler, components=components)

    def for_one_network(self, trains: Bool[Array, " m"], validates: Bool[Array, " m"]) -> Self:
        """Up to half of the tests to train on, and then up to a quarter to validate on."""
        is_test = self.sampling_weight > 0

        def first(kept: Array, part: int) -> tuple[Array, Array]:
            length = -(-len(kept) // part)
            count = jnp.minimum(kept.sum(), -(-self.fold_sizes.sum() // part))
            return first_rows(kept, length), jnp.arange(length) < count

        training, validation = first(trains & is_test, 2), first(validates & is_test, 4)
        rows, is_kept = map(jnp.append, training, validation)
        sample = self._take(rows, is_kept).replace(is_whole=False, validation=len(validation[0]))
        # A spare row repeats one of the others, and there may be no others.
        return sample.replace(z=jnp.where(is_kept, sample.z, 0))

    def _take(self, rows: Array, is_test: Array) -> Self:
        rows = jnp.where(is_test, rows, rows[0])
        sample = jax.tree.map(
            lambda column: column[rows], self.replace(fold_sizes=None, scaler=None, components=None)
        )
        return sample.replace(
            sampling_weight=jnp.where(is_test, sample.sampling_weight, 0),
            is_uniform=is_test & sample.is_uniform,
            fold_sizes=self.fold_sizes,
            scaler=self.scaler,
            components=self.components,
        )
