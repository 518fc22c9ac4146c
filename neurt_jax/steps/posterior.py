"""Step 5: each test's posterior odds of being a signal, and their calibration."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from neurt_jax.steps.common.contracts import Probabilities, Reals, Weights, checked
from neurt_jax.steps.densities.mixture import MIXTURE, Mixture, log_shift_ratio
from neurt_jax.steps.prior.ceiling import prior_under
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.objective import beta_grid


@checked(pools=False, log_beta=Reals("... 2"), log_likelihood_ratio=Reals("..."))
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
    return prior_log_odds(log_beta) + log_likelihood_ratio


@checked(pools=False, log_beta=Reals("n 2"), log_likelihood_ratio=Reals("n"), grid_points=2)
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
        log(w / (1 - w)). It is nearer to the prior log odds than the exact posterior's is, and
        approaches that as a + b grows.

    Examples:
        >>> import jax.numpy as jnp
        >>> bool(0 < averaged_posterior_log_odds(jnp.zeros((1, 2)), jnp.array([2.0]))[0] < 2)
        True
    """

    def average(log_beta: Array, ratio: Array) -> Array:
        nodes, log_weight = beta_grid(log_beta, grid_points)
        odds = nodes + ratio
        signal = log_weight + jax.nn.log_sigmoid(odds)
        return logsumexp(signal, -1) - logsumexp(signal - odds, -1)

    tests = log_beta, log_likelihood_ratio
    if jax.export.is_symbolic_dim(log_likelihood_ratio.size):  # Its batches cannot be counted.
        return jax.vmap(average)(*tests)
    return jax.lax.map(lambda test: average(*test), tests, batch_size=max(2**20 // grid_points, 64))


_CENTRE = 1.0  # f1 / f0 is searched within this of z = 0, where it is well estimated.
# Tuned on `SCENARIOS`; the floor on one_sided and plateau, with airway's count in view.
_MARGIN = 1.25  # The bound is itself an estimate: taken at face value, the FDR runs over alpha.
_STEEPNESS = 1.5  # Lower costs informative priors their power; higher lets the FDR run over.
_DOUBTED, _HIGHEST_FLOOR = 125.0, 0.1  # The floor under c: this many signals, up to this share.
_PINNED, _FREE = 0.35, 0.6  # It comes in between these unexplained shares.
MAX_OVERLAP = 0.9
_KEPT = 0.05  # f1 keeps at least this share of itself, so that tests stay in order.


@checked(pools=True, mixture=MIXTURE, prior_mean=Probabilities("n"), weight=Weights("n"))
def null_overlap(
    mixture: Mixture, prior_mean: Float[Array, " n"], weight: Float[Array, " n"]
) -> Float[Array, ""]:
    """The share c of f1 that may as well be f0.

    Adding some f0 to f1 and raising every prior leaves the likelihood unchanged, so a fit
    can drift that way and understate the FDR. The least f1 / f0 bounds how much was added.
    Priors near 1 cannot be raised, and so pin f1 down: the bound shrinks with the share of
    the variance of "signal or not" that the priors leave unexplained.

    Args:
        mixture: f1.
        prior_mean: Each test's prior probability of being a signal.
        weight: Each test's weight.

    Returns:
        c = 1.25 min(f1 / f0) u^1.5, where u is that unexplained share; at most 0.9.

    Examples:
        >>> strong = Mixture(jnp.array([-4.0, 4.0]), jnp.array([0.5, 0.5]), jnp.array(0.1))
        >>> bool(null_overlap(strong, jnp.full(10, 0.1), jnp.ones(10)) < 0.001)
        True
    """
    centre = jnp.linspace(-_CENTRE, _CENTRE, 21, dtype=mixture.mass.dtype)
    bound = (jnp.exp(log_shift_ratio(centre, mixture.shifts)) @ mixture.mass).min()
    return jnp.minimum(
        _MARGIN * bound * _unexplained(prior_mean, weight) ** _STEEPNESS, MAX_OVERLAP
    )


def least_overlap(prior_mean: Float[Array, " n"], weight: Float[Array, " n"]) -> Float[Array, ""]:
    """A floor under c, unless the priors pin f1 down.

    A fit can give weak shifts too much mass but never less than none, so it errs on the bold
    side even where f1 / f0 comes near 0, as it does for signals on one side. More signals err less.
    """
    free = jnp.clip((_unexplained(prior_mean, weight) - _PINNED) / (_FREE - _PINNED), 0, 1)
    return free * _DOUBTED / jnp.maximum(weight @ prior_mean, _DOUBTED / _HIGHEST_FLOOR)


def _unexplained(prior_mean: Array, weight: Array) -> Array:
    share = weight / jnp.maximum(weight.sum(), 1e-30)
    mean, within = share @ prior_mean, share @ (prior_mean * (1 - prior_mean))
    return jnp.minimum(within / (mean * (1 - mean) + 1e-12), 1)


@checked(
    pools=False, log_beta=Reals("n 2"), log_likelihood_ratio=Reals("n"), overlap=Probabilities("n?")
)
def discount_overlap(
    log_beta: Float[Array, "n 2"],
    log_likelihood_ratio: Float[Array, " n"],
    overlap: Float[Array, "*n"],
) -> tuple[Float[Array, "n 2"], Float[Array, " n"]]:
    """Rewrite the same density with f1 <- (f1 - c f0) / (1 - c) and m <- m (1 - c).

    Where c f0 exceeds 95% of f1, only that much is taken away, so that f1 stays positive.

    Args:
        log_beta: The prior's (log a, log b).
        log_likelihood_ratio: log f1 - log f0.
        overlap: c, for all tests or for each.

    Returns:
        The new (log a, log b), and the new log f1 - log f0.

    Examples:
        >>> _, ratio = discount_overlap(jnp.zeros((1, 2)), jnp.log(jnp.full(1, 2.0)), 0.5)
        >>> round(float(jnp.exp(ratio[0])), 4)
        3.0
    """
    log_overlap = jnp.log(jnp.maximum(overlap, 1e-30))
    removed = jnp.exp(jnp.minimum(log_overlap - log_likelihood_ratio, math.log(1 - _KEPT)))
    return (
        prior_under(1 - overlap, log_beta),
        log_likelihood_ratio + jnp.log1p(-removed) - jnp.log1p(-overlap),
    )
