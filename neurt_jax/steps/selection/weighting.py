"""Weights for p-values: the model proposes them, and the far tail says how far to follow it."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.steps.selection.corrections import Correction, harmonic, null_share

_FIRST, _SPACING, _THRESHOLDS = 0.7, 0.2, 36  # Of z: from p of about a half to about 1e-14.
_GRID = _FIRST + _SPACING * np.arange(_THRESHOLDS)
_TAIL = np.array([NormalDist().cdf(-z) for z in _GRID])
_BISECTIONS, _LOG_RANGE = 16, 16.0
EVEN_SHARE = 0.01  # Of the weight, so that a strong test is found wherever it lies.
_POWERS = np.linspace(0, 1, 6)
_BH_STEPS = 8
_LEAST_GAIN = 0.01  # In discoveries. Rounding error must not pick a power over 0.

# The rest were tuned on splits of real samples and on the scenarios, with seeds from 50,000.
# How much each band of shifts, from 0.9 to 8, counts. Shared noise passes for shifts of up to 2.
_LARGE = np.tile([0, 0, 0.1, 1, 1, 1], 2)
_STRICTNESS = 0.2  # A power is judged at this share of the level, which shared noise seldom passes.
_LEAST_FOUND = 10  # The threshold is that of at least so many discoveries, or no test would count.
_SOFTNESS = 0.4  # In log p: a test near its threshold counts in part, which steadies the count.


class Weighting(NamedTuple):
    """How a model's beliefs become weights."""

    cut: Float[Array, ""]
    """A test's area is the p at which the log of its m f1 / phi reaches this."""
    power: Float[Array, ""]
    """Weights are in proportion to the areas to this power. With 0 they are equal."""


def threshold_ratios(
    bands: Bands, tilt: Tilt, alternative: Alternative
) -> Float[Array, "n thresholds"]:
    """Each test's f1 / phi at ever smaller p, from its large shifts alone.

    A two-sided p does not know its side.
    """
    signs = {"greater": [1], "less": [-1]}.get(alternative, [-1, 1])
    z = jnp.asarray(np.outer(_GRID, signs), tilt.dtype)
    table = bands.ratios(z, jnp.full(len(signs), 1 / len(signs), z.dtype))
    return bands.weights(tilt) @ (table * jnp.asarray(_LARGE[None], z.dtype)).T


def threshold_log_area(
    log_odds: Float[Array, " n"], ratios: Float[Array, "n thresholds"], cut: Array
) -> Float[Array, " n"]:
    """Up to a constant, the log of the p at which each test's m f1 / phi reaches exp(``cut``).

    For a given sum of thresholds, that makes the most true discoveries.
    """
    needed = jnp.exp(cut - jax.nn.log_sigmoid(log_odds))[:, None]
    rise = jnp.maximum(jnp.diff(ratios, axis=1), 1e-30)
    passed = jnp.clip((needed - ratios[:, :-1]) / rise, 0, 1)
    return passed @ jnp.asarray(np.diff(np.log(_TAIL)), passed.dtype)


def as_weights(
    log_area: Float[Array, " n"], power: Array, among: Bool[Array, " n"] | Float[Array, " n"]
) -> Float[Array, " n"]:
    """Weights with a mean of 1 ``among`` some tests, each of which may stand for several."""
    area, among = jnp.exp(power * log_area), among.astype(log_area.dtype)
    mean = jnp.where(among > 0, among * area, 0).sum() / jnp.maximum(among.sum(), 1)
    weight = EVEN_SHARE + (1 - EVEN_SHARE) * area / jnp.maximum(mean, 1e-30)
    return jnp.where(power > 0, weight, 1)


def choose_power(
    log_area: Float[Array, " m"], p: Float[Array, " m"], counts: Float[Array, " m"], level: float
) -> Float[Array, ""]:
    """The power that gains most discoveries in the far tail, less a standard error of that gain.

    Each test stands for ``counts`` tests, and its area must not have been learnt from its own p.
    Areas that follow noise gain nothing there, so they get the power 0.
    """
    tests = jnp.maximum(counts.sum(), 1)
    step = level * _STRICTNESS / tests
    # BH's count is the largest fixed point of this map, which needs no sort.
    found = jax.lax.fori_loop(
        0, _BH_STEPS, lambda _, found: jnp.where(p <= step * found, counts, 0).sum(), tests
    )
    depth = jnp.log(step * jnp.maximum(found, _LEAST_FOUND)) - jnp.log(jnp.maximum(p, 1e-37))

    def passes(power: Array) -> Array:
        weight = as_weights(log_area, power, counts)
        share = null_share(p, weight * counts, tests)
        return counts * jax.nn.sigmoid((depth + jnp.log(weight / share)) / _SOFTNESS)

    powers = jnp.asarray(_POWERS, p.dtype)
    passed = jax.vmap(passes)(powers)
    gain = passed - passed[:1]
    worth = gain.sum(1) - jnp.linalg.norm(gain, axis=1) - _LEAST_GAIN * powers
    return powers[worth.argmax()]


def choose_cut(
    log_odds: Float[Array, " m"],
    ratios: Float[Array, "m thresholds"],
    counts: Float[Array, " m"] | None = None,
    *,
    tests: Array,
    level: float,
    correction: Correction,
    sides: int,
) -> Float[Array, ""]:
    """The log of m f1 / phi at which the model expects the correction to stop rejecting.

    BH stops where the null mass of the rejection region, counted for every test, is ``level``
    times the discoveries. That is stricter than the posterior rule, which counts only the nulls.
    Each row stands for ``counts`` tests, or all for equally many.
    """
    tests = tests.astype(ratios.dtype)
    part = jnp.ones_like(log_odds) if counts is None else counts
    part /= jnp.maximum(part.sum(), 1)
    cells = jnp.asarray(-sides * np.diff(_TAIL), ratios.dtype)
    prior, middles = (
        jax.nn.sigmoid(log_odds)[:, None],
        jnp.sqrt(ratios[:, 1:]) * jnp.sqrt(ratios[:, :-1]),
    )
    gain, density = (
        jax.nn.log_sigmoid(log_odds)[:, None] + jnp.log(middles),
        1 - prior + prior * middles,
    )
    share = level / harmonic(tests) if correction == "by" else level

    def bisect(i: Array, cut: Array) -> Array:
        inside = jnp.clip(0.5 + 2 * (gain - cut), 0, 1)
        null, found = part @ inside @ cells, part @ (inside * density) @ cells
        allowed = (
            level / tests
            if correction in ("bonferroni", "holm")
            else share * jnp.maximum(found, 1 / tests)
        )
        return cut + jnp.where(null > allowed, 1, -1) * _LOG_RANGE * 0.5 ** (i + 1)

    return jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros((), ratios.dtype))
