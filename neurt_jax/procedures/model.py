"""A fitted model, and the prior that it gives to a test."""

from typing import Any

import flax.struct
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from neurt_jax.procedures.config import Config
from neurt_jax.steps.adjustment import Regression, apply_additive
from neurt_jax.steps.chunks import map_rows
from neurt_jax.steps.mixture import Mixture
from neurt_jax.steps.network import Params, apply_network, log_beta_from_log_odds
from neurt_jax.steps.null import Null
from neurt_jax.steps.scaling import Scaler


class Model(flax.struct.PyTreeNode):
    """Everything that ``predict`` needs. A pytree; ``config`` and the widths are static."""

    null: Null
    mixture: Mixture
    scaler: Scaler
    """For the columns of x, then those of aux."""
    params: Params
    """One network for each fold, stacked; None if the network has no input."""
    coefficients: Float[Array, "folds 2+k"] | None
    """The additive adjustment of each fold: intercept, the network's slope, then aux."""
    regression: Regression | None
    """The paper's adjustment."""
    overlap: Float[Array, ""]
    """The share of f1 that calibration counts as null."""
    status: Int[Array, ""]
    config: Config = flax.struct.field(pytree_node=False)
    x_columns: int = flax.struct.field(pytree_node=False)
    aux_columns: int = flax.struct.field(pytree_node=False)
    encoding: Any = flax.struct.field(pytree_node=False, default=None)
    """How ``discover`` turned a table's columns into x and aux; None from ``fit``."""

    def split(self, scaled: Float[Array, "n d+k"]) -> tuple[Array, Array]:
        """The network's input and the adjustment's, from scaled [x, aux]."""
        features = scaled if self.config.network_sees_aux else scaled[:, : self.x_columns]
        return features, scaled[:, self.x_columns :]

    def network_output(self, params: Params, features: Array) -> Float[Array, "n 2"]:
        """Step 2 with one fold's parameters. Without a network, the pooled share of signals."""
        if params is not None:
            return apply_network(self.config.network, params, features)
        pooled = 0.0 if self.coefficients is not None else pooled_log_odds(self.mixture)
        return log_beta_from_log_odds(jnp.full(len(features), pooled, features.dtype))

    def adjust(self, coefficients: Array | None, log_beta: Array, aux: Array) -> Array:
        """Step 3, with the coefficients of one fold or of each test's fold."""
        if self.regression is not None:
            return self.regression(aux)
        return log_beta if coefficients is None else apply_additive(coefficients, log_beta, aux)

    def prior(
        self, x: Float[Array, "n d"], aux: Float[Array, "n k"], fold: Int[Array, " n"] | None = None
    ) -> Float[Array, "n 2"]:
        """(log a, log b) from each test's own ``fold``; for new tests, the mean over folds."""

        def score(x: Array, aux: Array, fold: Array | None) -> Array:
            return self.prior_of_scaled(self.scaler(jnp.hstack([x, aux])), fold)

        return map_rows(score, x, aux, fold)

    def prior_of_scaled(
        self, scaled: Float[Array, "n d+k"], fold: Int[Array, " n"] | None
    ) -> Float[Array, "n 2"]:
        """``prior`` for [x, aux] that has been through the scaler."""
        features, aux = self.split(scaled)
        by_fold = jax.vmap(
            lambda params, row: self.adjust(row, self.network_output(params, features), aux),
            axis_size=self.config.folds,
        )(self.params, self.coefficients)
        if fold is None:
            return by_fold.mean(0)
        return jnp.take_along_axis(by_fold, fold[None, :, None], axis=0)[0]


def pooled_log_odds(mixture: Mixture) -> Float[Array, ""]:
    """The log odds of a signal when covariates are ignored."""
    return jax.scipy.special.logit(jnp.clip(mixture.signal_share, 1e-6, 1 - 1e-6))
