"""Step 3: auxiliary features adjust the prior, by least squares or by a part of your own."""

import dataclasses
from typing import ClassVar, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import orthonormal, solve_positive
from neurt_jax.steps.common.contracts import Finite, Reals, Weights, checked
from neurt_jax.steps.common.fingerprint import fingerprint
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.steps.prior.network import log_beta_from_log_odds, prior_log_odds

_SCORING_STEPS = 6  # This and the next four were tuned on `SCENARIOS` and the drug screens.
# The pooled estimate counts as this many tests, which steadies the intercept of a small fit.
_POOLED_TESTS = 40.0
_SLOPE_RIDGE, _AUX_RIDGE = 1.0, 4.0  # Prior precisions.
_MAX_STEP = 1.0  # In root mean square log odds: scoring overshoots when far from the optimum.
_DAMPING = 0.05  # Share of the complete-data information added to keep the weights positive.
_SETTLED = 0.05  # A step this small ends a fit that will be repeated after each refit of f1.
_MAX_LOG_ODDS = 15.0  # No prior is so sure that an extreme z cannot overturn it.


class Batch(NamedTuple):
    """Tests as an `Adjustment` sees them."""

    features: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    log_likelihood_ratio: Float[Array, " n"]
    weight: Float[Array, " n"]


class Regression(NamedTuple):
    """The paper's bivariate regression of (log a', log b') on [1, aux]."""

    coefficients: Float[Array, "1+k 2"]
    residual_covariance: Float[Array, "2 2"]

    @full_precision()
    def __call__(self, aux: Float[Array, "n k"]) -> Float[Array, "n 2"]:
        """The adjusted (log a, log b), which depend on aux alone."""
        return self.coefficients[:1] + aux @ self.coefficients[1:]


@checked(pools=True, log_beta=Reals("n 2"), aux=Finite("n k"), weight=Weights("n"))
def paper_adjustment(
    log_beta: Float[Array, "n 2"],
    aux: Float[Array, "n k"],
    weight: Float[Array, " n"] | None = None,
) -> Regression:
    """Least squares of (log a', log b') on [1, aux], differentiable in ``log_beta``.

    Collinear features get the minimum-norm solution. With D = [1, aux] and weights W, the
    coefficients are (D' W D)^+ D' W log_beta.

    Args:
        log_beta: The network's (log a', log b').
        aux: The auxiliary features, without a column of ones.
        weight: Each test's weight; 1 by default.

    Returns:
        A `Regression`. Call it on aux for the adjusted (log a, log b).

    Examples:
        >>> aux = jnp.array([[0.0], [1.0], [2.0]])
        >>> paper_adjustment(jnp.hstack([1 + 2 * aux, 3 - aux]), aux).coefficients.round().tolist()
        [[1.0, 3.0], [2.0, -1.0]]
    """
    root, design = _weighted_design(
        aux, jnp.ones_like(log_beta[:, 0]) if weight is None else weight
    )
    # The default cut-off grows with n, and in float32 would discard real directions.
    inverse = jnp.linalg.pinv(design, rtol=100 * float(jnp.finfo(design.dtype).eps))
    coefficients = inverse @ (root * log_beta)
    residual = root * log_beta - design @ coefficients
    freedom = jnp.maximum(jnp.sum(root**2) - jnp.sum(inverse.T * design), 1)
    return Regression(coefficients, residual.T @ residual / freedom)


class Projection(NamedTuple):
    """Weighted least squares on [1, aux], as a function from (log a', log b') to fitted values."""

    basis: Float[Array, "n 1+k"]
    """Its columns span [1, aux], and are orthonormal under the weights, or else 0."""
    weight: Float[Array, " n"]

    def __call__(self, log_beta: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
        """The adjusted (log a, log b); 0 for a test without weight."""
        # As sums, which XLA joins to the operations around them.
        basis = self.basis[:, :, None]
        along = (basis * (self.weight[:, None] * log_beta)[:, None]).sum(0, keepdims=True)
        return (basis * along).sum(1)


@checked(pools=True, aux=Finite("n k"), weight=Weights("n"))
def paper_projection(
    aux: Float[Array, "n k"], weight: Float[Array, " n"] | None = None
) -> Projection:
    """[`paper_adjustment`][neurt_jax.steps.paper_adjustment]'s fitted values, without coefficients.

    The work is done before the network's output is known, so it suits ``train``'s ``prepare``.

    Args:
        aux: The auxiliary features, without a column of ones.
        weight: Each test's weight; 1 by default.

    Returns:
        A `Projection`. Call it on the network's (log a', log b') for the adjusted (log a, log b).

    Examples:
        >>> project = paper_projection(jnp.array([[0.0], [0.0], [1.0]]))
        >>> project(jnp.array([[1.0, 0.0], [3.0, 8.0], [5.0, 7.0]])).round().tolist()
        [[2.0, 4.0], [2.0, 4.0], [5.0, 7.0]]
    """
    weight = jnp.ones(len(aux), aux.dtype) if weight is None else weight
    root, design = _weighted_design(aux, weight)
    return Projection(orthonormal(design.T).T / jnp.where(root > 0, root, 1), weight)


def _weighted_design(
    aux: Array, weight: Array
) -> tuple[Float[Array, "n 1"], Float[Array, "n 1+k"]]:
    root = jnp.sqrt(weight)[:, None]
    return root, root * jnp.hstack([jnp.ones_like(root), aux])


def _design(log_beta: Array, aux: Array) -> Float[Array, "2+k n"]:
    log_odds = prior_log_odds(log_beta)[None]
    return jnp.vstack([jnp.ones_like(log_odds), log_odds, aux.T])


@checked(
    pools=True,
    log_beta=Reals("n 2"),
    aux=Finite("n k"),
    log_likelihood_ratio=Reals("n"),
    weight=Weights("n"),
    pooled_log_odds=Reals(),
    start=Finite("terms"),
)
def additive_adjustment(
    log_beta: Float[Array, "n 2"],
    aux: Float[Array, "n k"],
    log_likelihood_ratio: Float[Array, " n"],
    weight: Float[Array, " n"],
    pooled_log_odds: Float[Array, ""],
    start: Float[Array, " 2+k"] | None = None,
    steps: int = _SCORING_STEPS,
    tolerance: float = 0.0,
) -> Float[Array, " 2+k"]:
    """Coefficients of the prior log odds on [1, the network's log odds, aux].

    Each Fisher-scoring step is a weighted least-squares fit to the likelihood's working
    response. Given out-of-fold ``log_beta``, the slope shrinks a network that learnt
    noise. It is kept at or above zero: a negative slope would be noise too. A light ridge
    pulls towards the prior without covariates, which has ``pooled_log_odds``.

    Args:
        log_beta: The network's out-of-fold (log a, log b).
        aux: The auxiliary features.
        log_likelihood_ratio: Each test's log f1 - log f0.
        weight: Each test's weight; 0 leaves it out.
        pooled_log_odds: The log odds of a signal when covariates are ignored, such as the logit
            of a ``Mixture``'s ``signal_share``.
        start: Coefficients to improve on.
        steps: The most steps of Fisher scoring.
        tolerance: It stops after a step that moves the log odds less, in root mean square.

    Returns:
        The intercept, the slope on the network, then one coefficient for each feature.

    Examples:
        >>> aux = jnp.linspace(-2, 2, 200)[:, None]
        >>> ratio, flat = 3 * aux[:, 0], jnp.zeros((200, 2))
        >>> bool(additive_adjustment(flat, aux, ratio, jnp.ones(200), jnp.zeros(()))[2] > 1)
        True
    """
    design = _design(log_beta, aux)
    pooled = jax.nn.sigmoid(pooled_log_odds)
    ridge = jnp.array([0, _SLOPE_RIDGE, *[_AUX_RIDGE] * aux.shape[1]], design.dtype)
    ridge = ridge.at[0].set(_POOLED_TESTS * pooled * (1 - pooled))
    centre = jnp.zeros_like(ridge).at[0].set(pooled_log_odds)
    is_slope = jnp.arange(len(ridge)) == 1

    def score(coefficients: Array) -> tuple[Array, Array]:
        log_odds = coefficients @ design
        prior = jax.nn.sigmoid(log_odds)
        residual = jax.nn.sigmoid(log_odds + log_likelihood_ratio) - prior
        information = weight * (residual**2 + _DAMPING * prior * (1 - prior))
        gradient = design @ (weight * residual)
        gradient -= ridge * (coefficients - centre)
        gram = (design * information[None]) @ design.T
        # A slope that pushes against zero is pinned, so that the rest still converge.
        pinned = is_slope & (coefficients <= 0) & (gradient < 0)
        # The relative term keeps collinear columns solvable in float32, however large n is.
        damping = ridge + jnp.diag(gram) * jnp.where(pinned, 1e6, jnp.full_like(ridge, 1e-5))
        step = solve_positive(gram + jnp.diag(damping), gradient)
        size = jnp.sqrt(jnp.abs(step @ gram @ step) / (information.sum() + 1e-30))
        moved = coefficients + step * _MAX_STEP / jnp.maximum(size, _MAX_STEP)
        return jnp.where(is_slope, jnp.maximum(moved, 0), moved), size < tolerance

    def unless_settled(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return loops.only_if(~state[1], lambda: score(state[0]), state)

    start = centre.at[1].set(1) if start is None else start
    return loops.fori_loop(0, steps, unless_settled, (start, jnp.array(False)))[0]


@checked(pools=False, coefficients=Reals("... terms"), log_beta=Reals("... 2"), aux=Reals("n k"))
def apply_additive(
    coefficients: Float[Array, "*n 2+k"], log_beta: Float[Array, "n 2"], aux: Float[Array, "n k"]
) -> Float[Array, "n 2"]:
    """Move (log a, log b) to the adjusted log odds, keeping a + b.

    Args:
        coefficients: One set for all tests, or a row for each.
        log_beta: The network's (log a, log b).
        aux: The auxiliary features.

    Returns:
        (log a, log b), with log(a / b) = coefficients . [1, the old log odds, aux].

    Examples:
        >>> moved = apply_additive(jnp.array([1.0, 0.0, 2.0]), jnp.zeros((1, 2)), jnp.ones((1, 1)))
        >>> round(float(moved[0, 0] - moved[0, 1]), 4)
        3.0
    """
    chex.assert_shape(log_beta, (aux.shape[0], 2))
    chex.assert_axis_dimension(coefficients, -1, 2 + aux.shape[1])
    rows = jnp.atleast_2d(coefficients)
    log_odds = rows[:, 0] + rows[:, 1] * prior_log_odds(log_beta) + jnp.sum(rows[:, 2:] * aux, 1)
    log_odds = jnp.clip(log_odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    return log_beta_from_log_odds(log_odds, jnp.logaddexp(*log_beta.T))


LogBeta = Float[Array, "n 2"]
State: TypeAlias = PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Adjustment:
    """Step 3. This base class changes nothing: subclass it, and pass ``Config(adjustment=...)``.

    Its state is any pytree of arrays. The methods see one fold's state, and are mapped over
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
        _, aux, log_ratio, weight = tests
        return additive_adjustment(
            log_beta, aux, log_ratio, weight, pooled_log_odds, state, tolerance=_SETTLED
        )

    def apply(self, state: Array, log_beta: LogBeta, aux: Array) -> LogBeta:
        return apply_additive(state, log_beta, aux)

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
        return state and paper_adjustment(log_beta, tests.aux, tests.weight)

    def apply(self, state: Regression | None, log_beta: LogBeta, aux: Array) -> LogBeta:
        return log_beta if state is None else state(aux)

    def in_training(self, log_beta: LogBeta, tests: Batch, pooled_log_odds: Array) -> LogBeta:
        state = self.fit(self.start(tests.aux, pooled_log_odds), log_beta, tests, pooled_log_odds)
        return self.apply(state, log_beta, tests.aux)

    def aux_effects(self, state: Regression | None) -> Array | None:
        return None if state is None else state.coefficients[1:, 0] - state.coefficients[1:, 1]


ADJUSTMENTS = {"additive": AdditiveAdjustment(), "paper": PaperAdjustment(), "none": Adjustment()}
