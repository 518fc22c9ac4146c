"""Weights for p-values: the model proposes them, and the far tail says how far to follow it.

For a given sum of rejection thresholds on p, the most true discoveries are made when each test is
rejected where its m f1 / phi reaches one common threshold. A test's weight is its own threshold on
p, raised to an exponent between 0 and 1.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.mixture import Mixture
from neurt_jax.steps.densities.null import Alternative, signs
from neurt_jax.steps.selection.corrections import Correction, harmonic, null_share

_Z_GRID = 0.7 + 0.2 * np.arange(36)  # From p of about a half to about 1e-14.
_TAIL = np.array([NormalDist().cdf(-z) for z in _Z_GRID])
_EVEN_SHARE = 0.01  # Of the weight, so that a strong test is found wherever it lies.
_EXPONENTS = np.linspace(0, 1, 6)
_BH_STEPS = 8
_LEAST_GAIN = 0.01  # In discoveries. Rounding error must not pick an exponent over 0.

# The rest were tuned on splits of real samples and on the scenarios, with seeds from 50,000.
# How much each band of shifts, from 0.9 to 8, counts. Shared noise passes for shifts of up to 2.
_LARGE_SHIFTS = np.tile([0, 0, 0.1, 1, 1, 1], 2)
_STRICTNESS = (
    0.2  # An exponent is judged at this share of the level: shared noise seldom gets there.
)
_LEAST_FOUND = 10  # The threshold is that of at least so many discoveries, or no test would count.
_SOFTNESS = 0.4  # In log p: a test near its threshold counts in part, which steadies the count.


class Weighting(NamedTuple):
    """How a model's priors become weights."""

    threshold: Float[Array, ""]
    """A test would be rejected where the log of its m f1 / phi reaches this."""
    exponent: Float[Array, ""]
    """Weights are in proportion to the p at which that happens, to this power."""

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


def choose_exponent(
    log_threshold: Float[Array, " m"],
    p: Float[Array, " m"],
    counts: Float[Array, " m"],
    level: float | Array,
) -> Float[Array, ""]:
    """The exponent that gains most discoveries in the far tail, less a standard error of that gain.

    Each test stands for ``counts`` tests, and its threshold on p must not have been learnt from its
    own p. Thresholds that follow noise gain nothing in the far tail, so they get the exponent 0.
    """
    tests = jnp.maximum(counts.sum(), 1)
    slope = level * _STRICTNESS / tests
    # BH's count is the largest fixed point of this map, which needs no sort.
    by_bh = loops.fori_loop(
        0, _BH_STEPS, lambda _, count: jnp.where(p <= slope * count, counts, 0).sum(), tests
    )
    margin = jnp.log(slope * jnp.maximum(by_bh, _LEAST_FOUND)) - jnp.log(jnp.maximum(p, 1e-37))

    def discoveries(exponent: Array) -> Array:
        weight = normalise_weights(jnp.exp(exponent * log_threshold), counts)
        share = null_share(p, weight * counts, tests)
        return counts * jax.nn.sigmoid((margin + jnp.log(weight / share)) / _SOFTNESS)

    exponents = jnp.asarray(_EXPONENTS, p.dtype)
    gain = jax.vmap(discoveries)(exponents)
    gain -= gain[:1]
    worth = gain.sum(1) - jnp.linalg.norm(gain, axis=1) - _LEAST_GAIN * exponents
    return exponents[worth.argmax()]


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
