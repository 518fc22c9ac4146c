"""An f1 that varies with the prior: where signals are common, they are often stronger too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.mixture import Mixture, log_likelihood_ratio, refit_mixture
from neurt_jax.steps.sampling import Sample

_STRATA = 5
_REACH = 1.3  # The outer strata are centred this many sds from the signals' mean prior.
_ITERATIONS = 20
_BORROWED = 200.0  # A stratum with this many signals gets half of its own estimate.


def stratified_log_ratio(
    mixture: Mixture,
    candidates: Float[Array, "n c"],
    prior_log_odds: Float[Array, " n"],
    sample: Sample,
    *,
    shares: tuple[float, ...],
    symmetric: bool,
) -> Float[Array, "n c"]:
    """log f1 - log f0 of each candidate z, with f1 refitted in overlapping strata of the prior."""
    prior = jax.nn.sigmoid(prior_log_odds)
    mean = jnp.average(prior, weights=prior)
    sd = jnp.sqrt(jnp.average((prior - mean) ** 2, weights=prior) + 1e-6)
    position = (jnp.clip((prior - mean) / (_REACH * sd), -1, 1) + 1) * (_STRATA - 1) / 2
    z, log_odds = candidates[sample.rows], prior_log_odds[sample.rows]

    def add(total: Array, stratum: Array) -> tuple[Array, None]:
        membership = jnp.maximum(1 - jnp.abs(position - stratum), 0)
        own = refit_mixture(
            mixture,
            z,
            log_odds,
            sample.weight * membership[sample.rows],
            shares=shares,
            symmetric=symmetric,
            iterations=_ITERATIONS,
        )
        signals = membership @ prior
        mass = (signals * own.mass + _BORROWED * mixture.mass) / (signals + _BORROWED)
        ratio = log_likelihood_ratio(own._replace(mass=mass), candidates)
        return total + membership[:, None] * ratio, None

    strata = jnp.arange(_STRATA, dtype=prior.dtype)
    return jax.lax.scan(add, jnp.zeros_like(candidates), strata)[0]
