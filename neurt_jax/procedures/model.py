"""A fitted model, and the prior that it gives to a test."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.sample import Structure
from neurt_jax.steps.adjustment import State
from neurt_jax.steps.common.arrays import materialised
from neurt_jax.steps.common.hardware import full_precision, map_leading
from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.mixture import interpolate, log_ratio_table
from neurt_jax.steps.posterior import MAX_OVERLAP
from neurt_jax.steps.prior.ceiling import prior_under
from neurt_jax.steps.prior.network import (
    Params,
    log_beta_from_log_odds,
    network_output,
    prior_log_odds,
)
from neurt_jax.steps.prior.scaling import Scaler
from neurt_jax.steps.selection.tail_regression import MOST_COVARIATES, TailRegression
from neurt_jax.steps.selection.threshold_weights import ThresholdWeights

Fold = Int[Array, " n"] | None
"""The fold whose network scores each test. With None, every test gets the mean over folds."""
FoldParts = tuple[Params, State, Array | None]

_MAX_FEATURE_SDS = 3.0  # A linear tilt is not extrapolated beyond this many sds of a feature.
_ODDS_UNIT = 2.0  # Prior log odds are divided by this, to be on the scale of the other features.


class PriorParameters(NamedTuple):
    """What the covariates say of each test."""

    log_beta: Float[Array, "n 2"]
    """(log a, log b) of its chance of being a signal."""
    tilt: Tilt | None
    """Of its f1; None if all tests share one."""

    def changed(self, change: Float[Array, "n 4"]) -> "PriorParameters":
        """With the first column added to the log odds, and the rest to the tilt."""
        log_beta = self.log_beta + change[:, :1] * jnp.array([[0.5, -0.5]], change.dtype)
        return PriorParameters(log_beta, change[:, 1:] + (0 if self.tilt is None else self.tilt))


class Sizing(NamedTuple):
    """What a test's standard error says of the size of its effect."""

    centre: Float[Array, ""]
    spread: Float[Array, ""]
    """With ``centre``, it standardises the log of the standard error."""
    coefficients: Float[Array, "2 4"]

    def feature(self, se: Float[Array, " n"]) -> Float[Array, "n 1"]:
        """The standardised log; 0 if it is unknown."""
        score = jnp.nan_to_num((jnp.log(se) - self.centre) / self.spread)
        return jnp.clip(score, -_MAX_FEATURE_SDS, _MAX_FEATURE_SDS)[:, None]

    @full_precision()
    def __call__(self, se: Float[Array, " n"]) -> Float[Array, "n 4"]:
        """The change in the prior log odds and the tilt."""
        return self.coefficients[:1] + self.feature(se) @ self.coefficients[1:]


class Calibration(flax.struct.PyTreeNode):
    """The null that negative controls showed."""

    null: steps.ControlNull
    columns: Int[Array | np.ndarray, " d"]
    """Those of [x, aux] that it follows."""
    bulk: Float[Array | np.ndarray, " 2"] | None = None
    """The median and the robust sd of that study's calibrated tests."""
    marked_by: str | None = flax.struct.field(pytree_node=False, default=None)
    """The column, or the column and the value, that marked the controls."""


class Model(flax.struct.PyTreeNode):
    """Everything that ``predict`` needs. A pytree; ``config`` and the widths are static."""

    null: steps.Null
    """The stated or empirical null, by which z is standardised."""
    mixture: steps.Mixture
    """f1, and the share of signals."""
    scaler: Scaler
    """For the columns of x, then those of aux."""
    params: Params
    """One network for each fold, stacked; None if the network has no input."""
    coefficients: State
    """Each fold's adjustment. For the additive one: intercept, the network's slope, then aux."""
    regression: State
    """An adjustment that the folds share: for the paper's, a ``Regression``."""
    overlap: Float[Array, ""]
    """The share of f1 that calibration counts as null."""
    status: Int[Array, ""]
    config: Config = flax.struct.field(pytree_node=False)
    x_columns: int = flax.struct.field(pytree_node=False)
    aux_columns: int = flax.struct.field(pytree_node=False)
    encoding: Any = flax.struct.field(pytree_node=False, default=None)
    """How ``discover`` turned a table's columns into x and aux; None from ``fit``."""
    null_shifts: steps.Mixture | None = None
    """The learnt null: small shifts of standardised z, and their mass. None for N(0, 1)."""
    tilt: Float[Array, "folds 2+columns 4"] | None = None
    """What [1, the prior log odds, the scaled covariates] add to the log odds and f1's tilt."""
    sizing: Sizing | None = None
    """For effects only; see ``learn_sizing``."""
    weighting: TailRegression | ThresholdWeights | None = None
    """From the weighted rule. A model that has it scores new tests by their weights."""
    structure: Structure | None = flax.struct.field(pytree_node=False, default=None)
    """The shape of one test's x, if the network is given x as it is."""
    calibration: Calibration | None = None
    """From ``discover`` with controls. All the other parts are then for calibrated z."""
    ceiling: Float[Array, ""] | None = None
    """What the adjusted prior means are multiplied by."""

    @property
    def adjustments(self) -> State:
        """The adjustment's state for each fold."""
        if self.config.adjuster.cross_fitted:
            return self.coefficients
        return jax.vmap(lambda: self.regression, axis_size=self.config.folds)()

    def with_adjustments(self, states: State) -> Self:
        """A copy with these states. One that the folds share is kept once."""
        if self.config.adjuster.cross_fitted:
            return self.replace(coefficients=states)
        return self.replace(regression=jax.tree.map(lambda leaf: leaf[0], states))

    @property
    def sizes_vary(self) -> Array | bool:
        """Whether any fold found that the covariates set the size of effects."""
        return self.tilt is not None and (self.tilt[..., 2] != 0).any()

    @property
    def dtype(self) -> jnp.dtype:
        """The precision that it works in."""
        return self.null.sd.dtype

    @property
    def network_inputs(self) -> int:
        """How many numbers the network is given for each test."""
        is_flat = self.structure is None or len(self.structure.shape) == 1
        return self.x_columns + (self.config.network_sees_aux and is_flat) * self.aux_columns

    def split(self, scaled: Float[Array, "n d+k"]) -> tuple[Array, Array]:
        """The network's input and the adjustment's, from scaled [x, aux]."""
        x, aux = scaled[:, : self.x_columns], scaled[:, self.x_columns :]
        if self.network_inputs > self.x_columns:
            return scaled, aux
        return x if self.structure is None else self.structure.restore(x), aux

    def _output(self, params: Params, features: Array) -> Float[Array, "n 2"]:
        if params is not None:
            return network_output(self.config.module, params, features)
        log_odds = self.config.adjuster.without_network(pooled_log_odds(self.mixture))
        return log_beta_from_log_odds(jnp.full(features.shape[0], log_odds, self.dtype))

    def _over_folds(self, function: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
        return jax.vmap(function, axis_size=self.config.folds)(*materialised(stacked))

    def network_output(self, features: Array, fold: Fold) -> Float[Array, "n 2"]:
        """Step 2, by each test's own fold. Without a network, the pooled share of signals."""
        if self.params is None:
            return self._output(None, features)
        by_fold = map_leading(
            lambda params: self._output(params, features), materialised(self.params)
        )
        return _own_or_mean(by_fold, fold)

    def adjust(self, log_beta: Array, aux: Array, fold: Fold) -> Float[Array, "n 2"]:
        """Step 3, by each test's own fold."""
        by_fold = self._over_folds(lambda s: self._adjusted(s, log_beta, aux), self.adjustments)
        return _own_or_mean(by_fold, fold)

    def _adjusted(self, state: State, log_beta: Array, aux: Array) -> Float[Array, "n 2"]:
        log_beta = self.config.adjuster.apply(state, log_beta, aux)
        return log_beta if self.ceiling is None else prior_under(self.ceiling, log_beta)

    def prior_parameters(
        self, x: Float[Array, "n d"], aux: Float[Array, "n k"], fold: Fold = None
    ) -> PriorParameters:
        """From each test's own ``fold``; for new tests, the mean over folds."""
        return self.prior_of_scaled(self.scaler(jnp.hstack([x, aux])), fold)

    def prior_of_scaled(self, scaled: Float[Array, "n d+k"], fold: Fold) -> PriorParameters:
        """``prior_parameters`` for [x, aux] that has been through the scaler."""
        by_fold = self._over_folds(lambda parts: self.prior_of_fold(parts, scaled), self.fold_parts)
        return jax.tree.map(lambda values: _own_or_mean(values, fold), by_fold)

    @property
    def fold_parts(self) -> FoldParts:
        """All that each fold has of its own, stacked."""
        return self.params, self.adjustments, self.tilt

    @full_precision()
    def prior_of_fold(self, parts: FoldParts, scaled: Float[Array, "n d+k"]) -> PriorParameters:
        """By one fold's ``parts``: its network, its adjustment, then its tilt."""
        (params, state, tilt), (features, aux) = parts, self.split(scaled)
        prior = PriorParameters(self._adjusted(state, self._output(params, features), aux), None)
        if tilt is None:
            return prior
        # Kept apart, the columns that the folds share are made once.
        odds, columns = self.tilt_features(prior.log_beta, scaled)
        return prior.changed(tilt[:1] + odds * tilt[1:2] + columns @ tilt[2:])

    def prior(self, x: Array, aux: Array, fold: Fold = None) -> Float[Array, "n 2"]:
        """The (log a, log b) of ``prior_parameters``."""
        return self.prior_parameters(x, aux, fold).log_beta

    def tilt_features(self, log_beta: Array, scaled: Array) -> list[Array]:
        """What a tilt is linear in. Where signals are common, they are often stronger too."""
        odds = (prior_log_odds(log_beta) - pooled_log_odds(self.mixture)) / _ODDS_UNIT
        return [_last_columns(odds[:, None], 1), self.plain_covariates(scaled)]

    def plain_covariates(self, scaled: Array) -> Array:
        """Those that a regression may use directly, without their far ends."""
        return _last_columns(scaled, self.tilt_columns)

    @property
    def tail_columns(self) -> int:
        """How many of them the tail regression is quadratic in: all, or aux, if those are few."""
        counts = self.tilt_columns, self.aux_columns, 0
        return next(count for count in counts if count <= MOST_COVARIATES)

    @property
    def tilt_columns(self) -> int:
        """How many of the last columns of [x, aux] may tilt f1. An unscaled x may not."""
        return self.aux_columns + (self.x_columns if self.structure is None else 0)

    @full_precision()
    def log_ratio(self, z: Float[Array, " n"], tilt: Tilt | None) -> Float[Array, " n"]:
        """log f1 - log f0 of standardised z, before calibration."""
        log_ratio = interpolate(log_ratio_table(self.mixture, self.null_shifts), z)
        if tilt is None:
            return log_ratio
        return log_ratio + Bands.of(self.mixture).log_tilt_factor(z, tilt)

    @full_precision()
    def overlaps(self, tilt: Tilt | None) -> Float[Array, "*n"]:
        """The share of each test's f1 that calibration counts as null."""
        if tilt is None:
            return self.overlap
        factor = Bands.of(self.mixture).overlap_factor(tilt)
        return jnp.minimum(self.overlap * factor, MAX_OVERLAP)

    # The names under which these were released.
    beliefs, beliefs_of_scaled, fold_beliefs = prior_parameters, prior_of_scaled, prior_of_fold


def _last_columns(features: Array, count: int) -> Array:
    return jnp.clip(features[:, features.shape[1] - count :], -_MAX_FEATURE_SDS, _MAX_FEATURE_SDS)


def own_fold(by_fold: Float[Array, "folds n c"], fold: Int[Array, " n"]) -> Float[Array, "n c"]:
    """Each test's values from its own fold."""
    return jnp.take_along_axis(by_fold, fold[None, :, None], axis=0, mode="clip")[0]


def _own_or_mean(by_fold: Float[Array, "folds n c"], fold: Fold) -> Float[Array, "n c"]:
    if fold is not None:
        return own_fold(by_fold, fold)
    # Adding the rows is far faster on a CPU than reducing over so short an axis.
    return sum(by_fold[1:], by_fold[0]) / len(by_fold) if len(by_fold) <= 8 else by_fold.mean(0)


def pooled_log_odds(mixture: steps.Mixture) -> Float[Array, ""]:
    """The log odds of a signal when covariates are ignored."""
    return jax.scipy.special.logit(jnp.clip(mixture.signal_share, 1e-6, 1 - 1e-6))
