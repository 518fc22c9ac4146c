"""The training sample: the tests that a model learns from."""

from typing import Self

import flax.struct
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax.procedures.config import Config
from neurt_jax.steps.common.folds import first_rows, random_bits
from neurt_jax.steps.prior.scaling import Scaler, fit_scaler


class Sample(flax.struct.PyTreeNode):
    """Tests in random order, with scaled covariates. Spare rows have weight 0, and come last."""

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
    scaler: Scaler | None = None

    def shuffle_and_scale(self, key: PRNGKeyArray, numbers: Array, config: Config) -> Self:
        """The sample ready to learn from. The order rests on the key and the tests' ``numbers``."""
        is_test = self.sampling_weight > 0
        bits = jnp.where(is_test, random_bits(key, numbers), jnp.uint32(2**32 - 1))
        sample = self._take(jnp.argsort(bits), is_test.sum())
        ranks = config.scaling == "ranks"
        scaler = fit_scaler(sample.covariates, ranks=ranks, where=sample.is_uniform)
        return sample.replace(covariates=scaler(sample.covariates), scaler=scaler)

    def subset(self, kept: Bool[Array, " m"]) -> Self:
        """These tests alone. Nothing of the others remains."""
        kept &= self.sampling_weight > 0
        return self._take(first_rows(kept, len(kept)), kept.sum())

    def _take(self, rows: Array, count: Array) -> Self:
        is_test = jnp.arange(len(rows)) < count
        rows = jnp.where(is_test, rows, rows[0])
        sample = jax.tree.map(
            lambda column: column[rows], self.replace(fold_sizes=None, scaler=None)
        )
        return sample.replace(
            sampling_weight=jnp.where(is_test, sample.sampling_weight, 0),
            is_uniform=is_test & sample.is_uniform,
            fold_sizes=self.fold_sizes,
            scaler=self.scaler,
        )
