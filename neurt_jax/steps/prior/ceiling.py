"""A highest prior: m = c logistic(eta), with c learnt.

Priors often level off well under 1, as in a cluster of tests of which half are signals. A logistic
curve levels off only at 1, so a fit without c raises that cluster's priors towards 1, and takes its
nulls for weak signals.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.common.arrays import solve_positive
from neurt_jax.steps.prior.network import log_beta_from_log_odds, prior_log_odds

# These two keep a fit steady where the priors hardly vary, and so say nothing of c.
_LOWEST = 0.2
_MAX_STEP = 0.3  # In log c.


def _log_rest(ceiling: Array) -> Array:
    return jnp.log(jnp.maximum(1 - ceiling, 1e-30))


def log_odds_under(ceiling: Array, log_odds: Array) -> Array:
    """The log odds of m, from eta."""
    return log_odds + jnp.log(ceiling) - jax.nn.softplus(log_odds + _log_rest(ceiling))


def prior_under(ceiling: Array, log_beta: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    """(log a, log b) with the prior mean multiplied by the ceiling, and a + b kept."""
    log_odds = log_odds_under(ceiling, prior_log_odds(log_beta))
    return log_beta_from_log_odds(log_odds, jnp.logaddexp(log_beta[:, 0], log_beta[:, 1]))


def log_ratio_under(ceiling: Array, log_ratio: Float[Array, " n"]) -> Float[Array, " n"]:
    """log(c f1 / f0 + 1 - c). With this, eta is fitted just as it is without a ceiling."""
    return jnp.logaddexp(log_ratio + jnp.log(ceiling), _log_rest(ceiling))


def improve_ceiling(
    ceiling: Float[Array, ""],
    log_odds: Float[Array, " n"],
    log_ratio: Float[Array, " n"],
    weight: Float[Array, " n"],
) -> Float[Array, ""]:
    """One step of Fisher scoring in log c, given each test's eta and log f1 - log f0.

    It allows for eta's intercept and slope being fitted again. Otherwise c would barely move, as
    lowering it does to most tests what lowering the intercept does.
    """
    level = jax.nn.sigmoid(log_odds)
    prior = ceiling * level
    posterior = jax.nn.sigmoid(log_odds_under(ceiling, log_odds) + log_ratio)
    by_ceiling = (posterior - prior) / jnp.maximum(1 - prior, 1e-3)
    by_intercept = by_ceiling * (1 - level)
    centred = log_odds - weight @ log_odds / jnp.maximum(weight.sum(), 1)
    scores = jnp.stack([by_ceiling, by_intercept, by_intercept * centred])
    information = (scores * weight[None]) @ scores.T
    # The relative term keeps collinear scores solvable in float32, however large n is.
    information += jnp.diag(1 + 1e-5 * jnp.diag(information))
    step = solve_positive(information, scores @ weight)[0]
    return jnp.clip(ceiling * jnp.exp(jnp.clip(step, -_MAX_STEP, _MAX_STEP)), _LOWEST, 1)
