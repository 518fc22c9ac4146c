"""Penalties on a network's weights."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.prior.network import Params

# Squared weight sizes under which the log penalties act as a plain, strong ridge.
_PATH_FLOOR, _COVARIATE_FLOOR = 0.05, 1e-3  # Tuned on `SCENARIOS`, as the strengths were.


class Penalty(NamedTuple):
    """Strengths of the penalties. Training tries several, and held-out likelihood picks one.

    ``ridge``, ``path`` and ``covariate`` act as priors, so they fade as tests are added.
    The last two need a network with an ``input_weights`` method. Being logarithmic, they
    push unsupported weights to zero and leave well supported ones nearly alone.
    """

    ridge: float = 0.0
    """L2 on every weight, against the summed log likelihood."""
    path: float = 0.0
    """Switches off a whole path (linear, squared, perceptron): for dense signals."""
    covariate: float = 0.0
    """Switches off a covariate in every path: for sparse signals."""
    decay: float = 0.0
    """L2 on every weight, against the mean log likelihood: the paper's weight decay."""
    output: float = 0.0
    """On the mean of a^2 and b^2, against the mean log likelihood."""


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
