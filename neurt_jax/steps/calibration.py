"""Calibration: count as null the part of f1 that cannot be told from f0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.mixture import Mixture
from neurt_jax.steps.network import log_beta_from_log_odds, prior_log_odds

_CLEAR_SHIFT = 2.5
_KEPT = 0.05  # f1 keeps at least this share of itself, so that tests stay in order.


def null_overlap(mixture: Mixture) -> Float[Array, ""]:
    """The share c of f1 that may as well be f0.

    Adding some f0 to f1 and raising every prior leaves the likelihood unchanged, so a fit
    can drift that way and understate the FDR. A shift t overlaps the null by
    exp(-t^2 / 2), its density ratio at z = 0; that is counted in full for small shifts,
    and tapers to nothing for shifts that stand clear of the null.
    """
    taper = jnp.maximum(1 - (mixture.shifts / _CLEAR_SHIFT) ** 4, 0)
    return jnp.sum(mixture.mass * taper * jnp.exp(-(mixture.shifts**2) / 2))


def discount_overlap(
    log_beta: Float[Array, "n 2"],
    log_likelihood_ratio: Float[Array, " n"],
    overlap: Float[Array, ""],
) -> tuple[Float[Array, "n 2"], Float[Array, " n"]]:
    """Rewrite the same density with f1 <- (f1 - c f0) / (1 - c) and m <- m (1 - c)."""
    log_odds, log_rest = prior_log_odds(log_beta), jnp.log1p(-overlap)
    log_odds += log_rest - jax.nn.softplus(log_odds + jnp.log(overlap))
    removed = jnp.minimum(jnp.exp(jnp.log(overlap) - log_likelihood_ratio), 1 - _KEPT)
    return (
        log_beta_from_log_odds(log_odds, jnp.logaddexp(log_beta[:, 0], log_beta[:, 1])),
        log_likelihood_ratio + jnp.log1p(-removed) - log_rest,
    )
