"""Each test's posterior odds of being a signal."""

import chex
import jax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from neurt_jax.steps.common.chunks import map_rows
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.likelihood import beta_grid


def exact_posterior_log_odds(
    log_beta: Float[Array, "n 2"], log_likelihood_ratio: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Log odds of the model's own posterior, m f1 / (m f1 + (1 - m) f0), m = a / (a + b).

    Log odds keep both the posterior, ``sigmoid(odds)``, and the local false discovery
    rate, ``sigmoid(-odds)``, accurate when they are tiny.

    Args:
        log_beta: The prior's (log a, log b).
        log_likelihood_ratio: log f1 - log f0.

    Returns:
        log(a / b) + log(f1 / f0).

    Examples:
        >>> import jax.numpy as jnp
        >>> exact_posterior_log_odds(jnp.array([[1.0, 3.0]]), jnp.array([5.0])).tolist()
        [3.0]
    """
    chex.assert_shape(log_beta, (..., 2))
    return prior_log_odds(log_beta) + log_likelihood_ratio


def averaged_posterior_log_odds(
    log_beta: Float[Array, "n 2"],
    log_likelihood_ratio: Float[Array, " n"],
    *,
    grid_points: int = 1001,
) -> Float[Array, " n"]:
    """Log odds of the paper's w: lambda f1 / (lambda f1 + (1 - lambda) f0), averaged over Beta.

    Args:
        log_beta: The prior's (log a, log b).
        log_likelihood_ratio: log f1 - log f0.
        grid_points: Nodes of the integral.

    Returns:
        log(w / (1 - w)). It is nearer to zero than the exact posterior's, unless a + b is large.

    Examples:
        >>> import jax.numpy as jnp
        >>> bool(0 < averaged_posterior_log_odds(jnp.zeros((1, 2)), jnp.array([2.0]))[0] < 2)
        True
    """
    chex.assert_shape(log_beta, (len(log_likelihood_ratio), 2))

    def average(log_beta: Array, ratio: Array) -> Array:
        nodes, log_weight = beta_grid(log_beta, grid_points)
        odds = nodes + ratio[:, None]
        signal = log_weight + jax.nn.log_sigmoid(odds)
        return logsumexp(signal, -1) - logsumexp(signal - odds, -1)

    return map_rows(average, log_beta, log_likelihood_ratio, rows=max(2**20 // grid_points, 64))
