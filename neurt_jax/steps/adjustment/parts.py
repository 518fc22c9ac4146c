"""The adjustment as a part that can be swapped: each one starts, fits and applies itself."""

import dataclasses
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from neurt_jax.steps.adjustment import fitting
from neurt_jax.steps.adjustment.fitting import Regression
from neurt_jax.steps.common.fingerprint import fingerprint
from neurt_jax.steps.training.loop import Batch

LogBeta = Float[Array, "n 2"]
State: TypeAlias = PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Adjustment:
    """Step 3. This base class changes nothing: subclass it, and pass ``Config(adjustment=...)``.

    Its state is any pytree of arrays. The methods see one fold's state, and are vmapped over
    the folds. An instance is a static setting: two are equal, and share a compiled program, if they
    are of one class and their attributes hold the same values.

    Examples:
        >>> class Halve(Adjustment):
        ...     def apply(self, state, log_beta, aux):
        ...         return log_beta / 2
        >>> Halve().apply(None, jnp.array([[2.0, 4.0]]), None).tolist()
        [[1.0, 2.0]]
    """

    cross_fitted: ClassVar[bool] = True
    """Whether each fold gets a state fitted to the other folds, or all share one."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and fingerprint(other) == fingerprint(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def start(self, aux: Float[Array, "n k"], pooled_log_odds: Array) -> State:
        """The state before fitting, given scaled aux and the log odds without covariates."""
        return None

    def fit(self, state: State, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> State:
        """A better state, from out-of-fold outputs. Held-out ``tests`` have weight 0."""
        return state

    def apply(self, state: State, log_beta: LogBeta, aux: Float[Array, "n k"]) -> LogBeta:
        """The adjusted (log a, log b)."""
        return log_beta

    def in_training(self, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> LogBeta:
        """What the network's loss sees in place of its output."""
        return log_beta

    def without_network(self, pooled_log_odds: Array) -> Array:
        """The log odds that stand in for the output of a network that has no input."""
        return pooled_log_odds

    def aux_effects(self, state: State) -> Float[Array, " k"] | None:
        """What a unit of each scaled auxiliary feature adds to the log odds, if that is fixed."""
        return None


class AdditiveAdjustment(Adjustment):
    """The default: [`additive_adjustment`][neurt_jax.steps.additive_adjustment] as a part."""

    def start(self, aux: Array, pooled_log_odds: Array) -> Array:
        return jnp.zeros(2 + aux.shape[1], aux.dtype).at[0].set(pooled_log_odds).at[1].set(1)

    def fit(self, state: Array, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> Array:
        return fitting.additive_adjustment(
            log_beta, tests.aux, tests.log_likelihood_ratio, tests.weight, pooled_log_odds, state
        )

    def apply(self, state: Array, log_beta: LogBeta, aux: Array) -> LogBeta:
        return fitting.apply_additive(state, log_beta, aux)

    def in_training(self, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> LogBeta:
        # The adjustment has the intercept, so the network learns only departures from it.
        return jnp.stack([log_beta[:, 0] + pooled_log_odds, log_beta[:, 1]], axis=1)

    def without_network(self, pooled_log_odds: Array) -> Array:
        return jnp.zeros_like(pooled_log_odds)

    def aux_effects(self, state: Array) -> Array:
        return state[2:]


class PaperAdjustment(Adjustment):
    """[`paper_adjustment`][neurt_jax.steps.paper_adjustment] as a part. Without aux it is idle."""

    cross_fitted = False

    def start(self, aux: Array, pooled_log_odds: Array) -> Regression | None:
        zeros = jnp.zeros((1 + aux.shape[1], 2), aux.dtype)
        return Regression(zeros, zeros[:2]) if aux.shape[1] else None

    def fit(self, state: State, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> State:
        return state and fitting.paper_adjustment(log_beta, tests.aux, tests.weight)

    def apply(self, state: Regression | None, log_beta: LogBeta, aux: Array) -> LogBeta:
        return log_beta if state is None else state(aux)

    def in_training(self, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> LogBeta:
        state = self.fit(self.start(tests.aux, pooled_log_odds), log_beta, tests, pooled_log_odds)
        return self.apply(state, log_beta, tests.aux)

    def aux_effects(self, state: Regression | None) -> Array | None:
        return None if state is None else state.coefficients[1:, 0] - state.coefficients[1:, 1]


ADJUSTMENTS = {"additive": AdditiveAdjustment(), "paper": PaperAdjustment(), "none": Adjustment()}
