"""Each test's mirror image, for an estimate of the posterior rule's FDP."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from neurt_jax import steps
from neurt_jax.procedures.model import Model, PriorParameters
from neurt_jax.procedures.scoring import scores_given_prior
from neurt_jax.steps.densities.mixture import interpolate, knots
from neurt_jax.steps.selection.masking import Regions


class Mirror(NamedTuple):
    """What a mask would show, under the learnt null."""

    partner_lfdr: Float[Array, " n"]
    """For a test with a large p, the lfdr that its small mirror image would have; else infinite."""
    small: Bool[Array, " n"]
    """Whether a test's own p is small enough to be red."""


def mirror_images(
    model: Model, z: Array, prior: PriorParameters, mask: steps.Mask | Regions
) -> Mirror:
    """Score each blue test as if it were its red partner."""
    grid = scores = knots(z.dtype)
    if model.null_shifts is not None:
        # The N(0, 1) values that are as extreme as the knots are in the learnt null.
        shifts, mass, _ = model.null_shifts
        side = jnp.where(grid < 0, 1, -1).astype(z.dtype)
        scores = side * ndtri(ndtr(side[:, None] * (grid[:, None] - shifts[None])) @ mass)
    normal = interpolate(scores, model.null.standardise(z))
    view, red = steps.mask_tests(normal, mask, model.config.alternative)
    partner = view.candidates[:, 0].astype(z.dtype)
    # The learnt null moves z slowly, so a step back undoes it well enough.
    partner += partner - interpolate(scores, partner)
    posterior = scores_given_prior(
        model, model.null.mean + model.null.sd * partner, prior
    ).posterior_log_odds
    return Mirror(jnp.where(view.masked & ~red, jax.nn.sigmoid(-posterior), jnp.inf), red)
