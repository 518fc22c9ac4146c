"""The scaling of weights for p-values to a mean of 1."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common.arrays import Values

_EVEN_SHARE = 0.01  # Of the weight, so that a strong test is found wherever it lies.


def normalise_weights(
    raw_weight: Float[Array, " n"], among: Bool[Array, " n"] | Float[Array, " n"]
) -> Float[Array, " n"]:
    """Weights with a mean of 1 ``among`` some tests, each of which may stand for several."""
    among = among.astype(raw_weight.dtype)
    total = jnp.where(among > 0, among * raw_weight, 0).sum()
    return divide_by_mean(raw_weight, jnp.maximum(total / jnp.maximum(among.sum(), 1), 1e-30))


def divide_by_mean(raw_weight: Values, mean: Values) -> Values:
    """Weights, of which a small share is spread evenly."""
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * (raw_weight / mean)
