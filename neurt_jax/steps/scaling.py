"""Covariates on a common scale, learnt once and kept for prediction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

_KNOTS = 17
_MAX_SCORE = 3.2  # The normal score of the extremes of about a thousand values.
_SAMPLE = 2048  # Enough rows to place the knots; sorting more costs time for nothing.


class Scaler(NamedTuple):
    """Maps each column through its quantiles, if any, then centres and divides it."""

    knots: Float[Array, "knots d"] | None
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        scores = x if self.knots is None else _normal_scores(x, self.knots)
        return (scores - self.centre[None]) / self.scale[None]


def _normal_scores(x: Array, knots: Array) -> Array:
    """A sum of ramps between the knots. Tied knots make a step, crossed halfway at the tie."""
    climbed = jnp.zeros_like(x)
    for low, high in zip(knots[:-1, None], knots[1:, None], strict=True):
        ramp = jnp.clip((x - low) / jnp.where(high > low, high - low, 1), 0, 1)
        climbed += jnp.where(high > low, ramp, (1 + jnp.sign(x - low)) / 2)
    return _MAX_SCORE * (2 * climbed / (len(knots) - 1) - 1)


def fit_scaler(x: Float[Array, "n d"], *, ranks: bool = True) -> Scaler:
    """Learn normal scores of the ranks, or plain standardisation, from rows in random order.

    Normal scores tame skew and outliers. They are not divided by their sd, which would
    blow up rare binary covariates.
    """
    if not ranks:
        varies = x.max(0) > x.min(0)
        return Scaler(None, x.mean(0), jnp.where(varies, x.std(0), 1))
    sample = x[:_SAMPLE]
    levels = ndtr(jnp.asarray(np.linspace(-_MAX_SCORE, _MAX_SCORE, _KNOTS), x.dtype))
    knots = jnp.sort(sample.T, stable=False).T[(levels * len(sample)).astype(int)]
    knots = knots.at[0].set(x.min(0)).at[-1].set(x.max(0))
    return Scaler(knots, _normal_scores(sample, knots).mean(0), jnp.ones_like(knots[0]))
