"""The weights for p-values that a model proposes, and their scaling to a mean of 1.

For a given sum of rejection thresholds on p, the most true discoveries are made when each test is
rejected where its m f1 / phi reaches one common threshold. That gives each test a threshold on p.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.mixture import Mixture
from neurt_jax.steps.densities.null import Alternative, signs
from neurt_jax.steps.selection.corrections import Correction, harmonic

_Z_GRID = 0.7 + 0.2 * np.arange(36)  # From p of about a half to about 1e-14.
_TAIL = np.array([NormalDist().cdf(-z) for z in _Z_GRID])
_EVEN_SHARE = 0.01  # Of the weight, so that a strong test is found wherever it lies.
# How much each band of shifts, from 0.9 to 8, counts. Shared noise passes for shifts of up to 2.
# Tuned on splits of real samples and on the scenarios, with seeds from 50,000.
_LARGE_SHIFTS = np.tile([0, 0, 0.1, 1, 1, 1], 2)


class Weighting(NamedTuple):
    """How a model's priors become weights."""

    threshold: Float[Array, ""]
    """A test would be rejected where the log of its m f1 / phi reaches this."""
    exponent: Float[Array, ""]
    """Weights are in proportion to the ``tail_regression``'s chance of a signal, to this power; or,
    in a model that has none, to the p at which that threshold is reached."""

    @property
    def cut(self) -> Array:
        """``threshold``, under its name in saved models."""
        return self.threshold

    @property
    def power(self) -> Array:
        """``exponent``, under its name in saved models."""
        return self.exponent


def tail_ratios(mixture: Mixture, tilt: Tilt, alternative: Alternative) -> Float[Array, "n grid"]:
    """Each test's f1 / phi at ever smaller p, from its large shifts alone."""
    bands, z = Bands.of(mixture), np.outer(signs(alternative), _Z_GRID)
    table = bands.ratios(jnp.asarray(z, tilt.dtype)).mean(0)  # A two-sided p has no side.
    return bands.weights(tilt) @ (table * jnp.asarray(_LARGE_SHIFTS[None], tilt.dtype)).T


def choose_threshold(
    prior_mean: Float[Array, " m"],
    counts: Float[Array, " m"],
    level: float | Array,
    correction: Correction,
) -> Float[Array, ""]:
    """The log of m f1 / phi at about which the correction stops rejecting.

    For BH that ratio is near 1 / level. BY is BH at a level that is smaller by the harmonic number,
    and a family-wise correction by about the count of signals. A row stands for ``counts`` tests.
    """
    divisor = jnp.ones((), counts.dtype)
    if correction == "by":
        divisor = harmonic(counts.sum())
    elif correction in ("bonferroni", "holm"):
        divisor = counts @ prior_mean
    return jnp.log(jnp.maximum(divisor, 1) / level)


def log_p_threshold(
    log_odds: Float[Array, " n"], ratios: Float[Array, "n grid"], threshold: Array
) -> Float[Array, " n"]:
    """Up to a constant, the log of the p at which each test's m f1 / phi reaches the threshold."""
    needed = jnp.exp(threshold - jax.nn.log_sigmoid(log_odds))[:, None]
    rise = jnp.maximum(jnp.diff(ratios, axis=1), 1e-30)
    passed = jnp.clip((needed - ratios[:, :-1]) / rise, 0, 1)
    return passed @ jnp.asarray(np.diff(np.log(_TAIL)), passed.dtype)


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
