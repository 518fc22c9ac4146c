"""The objective: each test's marginal likelihood, and the penalties on a network's weights."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from neurt_jax.steps.common.contracts import Reals, checked
from neurt_jax.steps.prior.network import Params, prior_log_odds

_TAIL = 18.0  # The grid ends where the density has fallen by exp(-18).


def beta_grid(
    log_beta: Float[Array, "*n 2"], points: int
) -> tuple[Float[Array, "*n points"], Float[Array, "*n points"]]:
    """Nodes in logit(lambda), and log weights up to a constant, for each Beta(a, b).

    On the logit scale the density is smooth and has one mode, for any a and b. Nodes are
    sinh-spaced about the mode: close enough for a sharp Beta, wide enough for a < 1.
    """
    a, b = jnp.exp(log_beta[..., :1]), jnp.exp(log_beta[..., 1:])
    mode = prior_log_odds(log_beta)[..., None]
    sd = jnp.sqrt(1 / a + 1 / b)
    reach = jnp.arcsinh(_TAIL / jnp.minimum(a, b) / sd + (2 * _TAIL) ** 0.5)
    even = reach * jnp.broadcast_to(
        jnp.linspace(-1, 1, points, dtype=a.dtype), (*a.shape[:-1], points)
    )
    # The nodes are a choice of ours, so no gradient flows through where they lie.
    nodes, width = jax.lax.stop_gradient((mode + sd * jnp.sinh(even), jnp.cosh(even)))
    log_density = a * jax.nn.log_sigmoid(nodes) + b * jax.nn.log_sigmoid(-nodes)
    return nodes, log_density + jnp.log(width)


# JAX's own derivative of softplus needs its value, whose log1p a CPU does not vectorise.
_softplus = jax.custom_jvp(jax.nn.softplus)
_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def log_mixture_ratio(log_odds: Array, log_likelihood_ratio: Array) -> Array:
    """log(m f1 / f0 + 1 - m), where m has the given log odds."""
    return _softplus(log_odds + log_likelihood_ratio) - _softplus(log_odds)


@checked(pools=False, log_beta=Reals("... 2"), log_likelihood_ratio=Reals("..."), grid_points=2)
def log_marginal_likelihood(
    log_beta: Float[Array, "*n 2"],
    log_likelihood_ratio: Float[Array, "*n"],
    *,
    grid_points: int | None = None,
) -> Float[Array, "*n"]:
    """log of the integral of (lambda f1 + (1 - lambda) f0) Beta(lambda | a, b), over f0.

    The integrand is linear in lambda, so the integral is m f1 + (1 - m) f0 with
    m = a / (a + b). Pass ``grid_points`` to integrate numerically, as the paper does.

    Args:
        log_beta: (log a, log b), in the last axis.
        log_likelihood_ratio: log f1 - log f0.
        grid_points: Nodes of the numerical integral; None for the closed form.

    Returns:
        log(m f1 / f0 + 1 - m), for each test.

    Examples:
        >>> value = log_marginal_likelihood(jnp.log(jnp.array([1.0, 3.0])), jnp.log(5.0))
        >>> round(float(jnp.exp(value)), 4)
        2.0
    """
    if grid_points is None:
        return log_mixture_ratio(prior_log_odds(log_beta), log_likelihood_ratio)
    nodes, log_weight = beta_grid(log_beta, grid_points)
    signal, null = (logsumexp(log_weight + jax.nn.log_sigmoid(s * nodes), -1) for s in (1, -1))
    return log_mixture_ratio(signal - null, log_likelihood_ratio)


# Squared weight sizes under which the log penalties act as a plain, strong ridge.
_PATH_FLOOR, _COVARIATE_FLOOR = 0.05, 1e-3  # Tuned on `SCENARIOS`, as the strengths were.


class Penalty(NamedTuple):
    """Strengths of the penalties. Training tries several, and held-out likelihood picks one.

    ``ridge``, ``path`` and ``covariate`` act as priors, so they fade as tests are added.
    The last two need a network with an ``input_weights`` method. Being logarithmic, they
    push unsupported weights to zero and leave well supported ones nearly alone. Any strength may
    be traced.

    Attributes:
        ridge: L2 on every weight, against the summed log likelihood.
        path: Switches off a whole path (linear, squared, perceptron): for dense signals.
        covariate: Switches off a covariate in every path: for sparse signals.
        decay: L2 on every weight, against the mean log likelihood: the paper's weight decay.
        output: On the mean of a^2 and b^2, against the mean log likelihood.
    """

    ridge: float | Array = 0.0
    path: float | Array = 0.0
    covariate: float | Array = 0.0
    decay: float | Array = 0.0
    output: float | Array = 0.0


AnyPenalty = Penalty | Callable[[Params], Float[Array, ""]]


def has_output_term(penalty: Penalty) -> bool:
    """Without it the term is left out, not multiplied by 0, since a and b may overflow."""
    return isinstance(penalty.output, jax.Array) or bool(penalty.output)


def penalty_by_number(
    network: nn.Module, candidates: Sequence[AnyPenalty], features: Float[Array, ""]
) -> Callable[..., Float[Array, ""]]:
    """One function for all the candidates, so that they can be trained side by side."""
    named = [Penalty() if callable(candidate) else candidate for candidate in candidates]
    columns = zip(*named, strict=True)
    strengths = [jnp.stack([jnp.asarray(v, features.dtype) for v in column]) for column in columns]

    def penalty(number: Array, params: Params, tests: Array, output: Array, share: Array) -> Array:
        strength = Penalty(*(column[number] for column in strengths))
        total = weight_penalty(network, params, strength, tests, features)
        if any(map(has_output_term, named)):
            total += strength.output * share @ jnp.exp(2 * output).mean(1)
        for place, candidate in enumerate(candidates):
            if callable(candidate):
                total += jnp.where(number == place, candidate(params), 0)
        return total

    return penalty


def weight_penalty(
    network: nn.Module, params: Params, strength: Penalty, tests: Float[Array, ""], features: Array
) -> Float[Array, ""]:
    """The penalty per test, for a training set of ``tests`` tests and ``features`` that vary."""
    squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
    total = jnp.asarray((strength.ridge / tests + strength.decay) * squares / 2)
    if not hasattr(network, "input_weights"):
        return total
    blocks = network.input_weights(params)
    sizes = [jnp.sum(block**2, axis=1) for block in blocks]
    paths = sum(
        features * block.shape[1] * jnp.log(_PATH_FLOOR + size.sum())
        for block, size in zip(blocks, sizes, strict=True)
    )
    covariates = jnp.log(_COVARIATE_FLOOR + sum(sizes)).sum()
    return total + (strength.path * paths + strength.covariate * covariates) / (2 * tests)
