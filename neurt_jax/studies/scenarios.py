"""Simulated problems with known truth, as pure functions of a key."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.common.contracts import Finite, Masses, Positive, checked
from neurt_jax.steps.common.hardware import full_precision


class Data(NamedTuple):
    """One replicate."""

    z: Float[Array, " n"]
    x: Float[Array, "n ..."] | None
    aux: Float[Array, "n k"] | None
    signal: Bool[Array, " n"]
    """The truth."""
    oracle_lfdr: Float[Array, " n"] | None = None
    """The local false discovery rate under the true prior and densities, if known."""


class _Normals(NamedTuple):
    weights: tuple[float, ...]
    means: tuple[float, ...] | Array
    sd: float = 1.0


class Normals(_Normals):
    """A mixture of normal densities, as ``two_groups_scenario`` takes for f0 and f1.

    Attributes:
        weights: Of the components. They sum to 1.
        means: One for each component; or an array with a row of them for each test.
        sd: Of every component.

    Examples:
        >>> two_sided = Normals(weights=(0.5, 0.5), means=(-2.5, 2.5))
        >>> round(float(jnp.exp(two_sided.log_density(jnp.array([2.5]))[0])), 3)
        0.199
    """

    __slots__ = ()

    def __init__(self, *fields: object, **named: object) -> None:
        # JAX rebuilds a named tuple around leaves of any kind, so only numbers are judged here.
        if all(isinstance(leaf, numbers.Real) for leaf in jax.tree.leaves(tuple(self))):
            _normals(*self)

    def _components(self, n: int) -> tuple[Array, Array, Array]:
        """The weights, each test's means, and the sd."""
        weights, means, sd = _normals(*self)
        return jnp.asarray(weights), jnp.broadcast_to(means, (n, len(weights))), sd

    def draw(self, key: PRNGKeyArray, noise: Array) -> Array:
        """Turn standard normal noise into draws."""
        weights, means, sd = self._components(len(noise))
        part = jax.random.choice(key, len(weights), noise.shape, p=weights)
        return means[jnp.arange(len(noise)), part] + sd * noise

    def log_density(self, z: Array) -> Array:
        """The log density at each test's z."""
        weights, means, sd = self._components(len(z))
        return logsumexp(norm.logpdf(z[:, None], means, sd) + jnp.log(weights)[None], axis=1)


@checked(pools=False, weights=Masses("components"), means=Finite("... components"), sd=Positive())
def _normals(weights: Values, means: Values, sd: Values) -> tuple[Values, Values, Values]:
    return weights, means, sd


Scenario = Callable[[PRNGKeyArray], Any]
"""Draws `Data`, or a named tuple that starts with the same fields."""
Method = Callable[[PRNGKeyArray, Any], ArrayLike]
"""From a key and a replicate to a q-value for each test."""
Prior = Callable[[PRNGKeyArray], tuple[Array, Array | None, Array]]
"""Draws x, aux and each test's log odds of being a signal."""

STANDARD = Normals((1.0,), (0.0,))
WELL_SEPARATED = Normals((0.5, 0.5), (-2.5, 2.5))
POORLY_SEPARATED = Normals((1.0,), (0.0,), sd=3.0)


@checked(pools=False, block=1)
def two_groups_scenario(
    prior: Prior,
    alternative: Normals | Callable[[Array], Normals] = WELL_SEPARATED,
    null: Normals = STANDARD,
    *,
    block_correlation: float = 0.0,
    block: int = 50,
) -> Scenario:
    """A scenario from a prior and two densities. ``alternative`` may be a function of x.

    Args:
        prior: A function from a key to x, aux and each test's log odds of being a signal.
        alternative: The density of a signal's z.
        null: The density of a null z.
        block_correlation: Of the noise within each block of neighbours, from 0 to 1.
        block: Tests in a block.

    Returns:
        A function from a key to `Data`.

    Examples:
        >>> scenario = two_groups_scenario(lambda key: (None, None, jnp.zeros(100)))
        >>> scenario(jax.random.key(0)).z.shape
        (100,)
    """
    if not 0 <= block_correlation <= 1:
        raise ValueError(f"block_correlation must lie from 0 to 1; got {block_correlation}")

    @full_precision()
    def scenario(key: PRNGKeyArray) -> Data:
        prior_key, signal_key, noise_key, block_key, part_key = jax.random.split(key, 5)
        x, aux, log_odds = prior(prior_key)
        n = len(log_odds)
        signal = jax.random.bernoulli(signal_key, jax.nn.sigmoid(log_odds))
        noise = jax.random.normal(noise_key, (n,))
        if block_correlation:
            shared = jax.random.normal(block_key, (-(-n // block),))[jnp.arange(n) // block]
            noise = block_correlation**0.5 * shared + (1 - block_correlation) ** 0.5 * noise
        f1 = alternative if isinstance(alternative, Normals) else alternative(x)
        z = jnp.where(signal, f1.draw(part_key, noise), null.draw(part_key, noise))
        lfdr = jax.nn.sigmoid(null.log_density(z) - f1.log_density(z) - log_odds)
        return Data(z, x, aux, signal, lfdr)

    return scenario


def _normal_covariates(key: PRNGKeyArray, n: int, d: int, k: int) -> tuple[Array, Array]:
    columns = jax.random.normal(key, (n, d + k))
    return columns[:, :d], columns[:, d:]


def _dense(term: Callable[[Array], Array]) -> Prior:
    """The paper's design: each of 100 covariates and 5 auxiliary features adds a term."""

    def prior(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        covariate_key, weight_key = jax.random.split(key)
        x, aux = _normal_covariates(covariate_key, 1000, 100, 5)
        weights = jax.random.normal(weight_key, (105,))
        return x, aux, term(x) @ weights[:100] + term(aux) @ (2 + weights[100:])

    return prior


def _flat(n: int, log_odds: float) -> Prior:
    return lambda key: (*_normal_covariates(key, n, 20, 3), jnp.full(n, log_odds))


def _bump(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    x_key, aux_key = jax.random.split(key)
    x, aux = jax.random.uniform(x_key, (20_000, 2)), jax.random.normal(aux_key, (20_000, 1))
    centres = jnp.array([[[0.25, 0.25], [0.75, 0.7]]])
    height = jnp.exp(-jnp.sum((x[:, None] - centres) ** 2, axis=2) / 0.03).sum(1)
    return x, aux, 4 * height + aux[:, 0] / 2 - 3.5


def _sparse(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    x, aux = _normal_covariates(key, 10_000, 100, 5)
    return x, aux, 1.5 * (x[:, 0] * x[:, 1] + jnp.abs(x[:, 2])) + x[:, 3] + 0.8 * aux[:, 0] - 4.2


def _moderate(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    x, aux = _normal_covariates(key, 5000, 20, 3)
    return x, aux, x[:, 0] + x[:, 1] + aux[:, 0] / 2 - 2


def _plateau(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    x, aux = _normal_covariates(key, 5000, 20, 3)
    return x, aux, jnp.where(x[:, 0] > 0, 0.0, -jnp.inf)


def _effect_by_covariate(x: Array) -> Normals:
    size = 2.5 + 1.2 * jnp.tanh(x[:, 2] - x[:, 0] / 2)
    return Normals((0.5, 0.5), jnp.stack([-size, size], axis=1))


_PAPER_PRIORS = {
    "constant": _dense(jnp.zeros_like),
    "linear": _dense(lambda x: x),
    "nonlinear": _dense(lambda x: x**2 - 1),
}

SCENARIOS: dict[str, Scenario] = {
    **{
        f"{name}_{separation}": two_groups_scenario(prior, alternative)
        for separation, alternative in (("ws", WELL_SEPARATED), ("ps", POORLY_SEPARATED))
        for name, prior in _PAPER_PRIORS.items()
    },
    "null_ws": two_groups_scenario(_flat(2000, -jnp.inf)),
    "rare_ws": two_groups_scenario(_flat(5000, -4.6)),
    "bump_ws": two_groups_scenario(_bump),
    "sparse_ws": two_groups_scenario(_sparse),
}
"""The paper's six, then pure noise, rare signals, two bumps, and 5 useful covariates of 105."""

MISSPECIFIED: dict[str, Scenario] = {
    "varying_effect": two_groups_scenario(_moderate, _effect_by_covariate),
    "skewed": two_groups_scenario(_moderate, Normals((0.15, 0.5, 0.25, 0.1), (-2, 1.5, 3, 6))),
    "one_sided": two_groups_scenario(_moderate, Normals((1.0,), (2.5,))),
    "plateau": two_groups_scenario(_plateau),
    "conservative_null": two_groups_scenario(_moderate, null=Normals((1.0,), (0.0,), sd=0.8)),
    "correlated": two_groups_scenario(_moderate, block_correlation=0.5),
    "shifted_null": two_groups_scenario(_moderate, null=Normals((1.0,), (0.4,))),
}
"""Problems that strain the model. The last two also break the masked rule's assumptions."""
