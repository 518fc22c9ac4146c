"""Which sign effects tend to have, over all the tests or as the covariates predict it.

If the null is symmetric, a z's sign is independent of its two-sided p, so the weight may depend on
it. A null that is off centre or skewed favours a side too, and must earn that side no weight.

A lean is a regression coefficient of the signals' mean sign: 0 if both signs are as likely.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.common.arrays import Values

# These were tuned on random scenarios, on splits of real samples, and on shifted and skewed nulls.
_MOST_LEAN = 0.96  # So that a strong effect of the other sign is still found.
_MARGIN = 1.0  # A covariate's score must pass the largest that chance would give by this many sds.
_CHI_SQUARE = 5.0  # A lean is shrunk by this over its own, and so is 0 under it.
_STEEPNESS = 1.3  # The best weights lean further than the signs do.
_HELD = 2.0  # The null's shift counts this many times against the side that it favours.
_SIGMAS = 0.5  # The far side may look thin by this many standard errors, by chance.
_WORST_SHIFT = 0.05  # Signs earn nothing from here on. This one would raise the FDR by a twelfth.

# Under N(mu, 1), the mean sign of z within the first bound is about the second times mu.
_CENTRE, _SIGN_PER_SHIFT = 1.5, 0.622
# The mean and variance of N(0, 1) between minus the first and 0.
_FAR_END, _FAR_MEAN, _FAR_VARIANCE = 3.0, -0.7912, 0.3474
_TINY = 1e-12

Chance = Callable[[Float[Array, " m"]], Float[Array, " m"]]
"""From z, each test's chance of being a signal. It must not depend on the sign."""


def side_weight(mean_sign: Values, z: Values, xp: ModuleType = jnp) -> Values:
    """About twice the chance that a signal has the sign of z. The two signs' weights average 1."""
    return 1 + _MOST_LEAN * xp.clip(mean_sign, -1, 1) * xp.sign(z)


def regress_sides(
    x: Float[Array, "m d"], z: Float[Array, " m"], chance: Chance, counts: Float[Array, " m"]
) -> Float[Array, " 2+d"]:
    """A signal's mean sign, and then what [1, x] add to it. Without evidence each is exactly 0.

    A test's expected sign is that mean times its ``chance``, so this is least squares. Each test
    stands for ``counts`` tests, and is the evidence of one.
    """
    signal = chance(z)
    information = counts * signal**2
    total = information.sum() + _TINY
    centre = information @ x / total
    centred = x - centre[None]
    # Each covariate that clearly predicts the sign adds its own slope to one score.
    score = (counts * signal * jnp.sign(z)) @ centred
    spread, variance = jnp.stack([information, counts * information]) @ centred**2
    varies = spread > 1e-6 * total
    tried = jnp.maximum(varies.sum(), 1).astype(z.dtype)
    by_chance = jnp.sqrt(2 * jnp.log(2 * tried)) + _MARGIN
    slopes = jnp.where(varies & (score**2 > variance * by_chance**2), score / (spread + _TINY), 0)

    directions = jnp.stack([jnp.ones_like(z), centred @ slopes])
    common, by_score = jax.vmap(lambda direction: _lean(direction, z, chance, counts))(directions)
    return jnp.append(common, by_score * jnp.append(-centre @ slopes, slopes))


def _lean(direction: Array, z: Array, chance: Chance, counts: Array) -> Float[Array, ""]:
    """The slope of a signal's mean sign on a ``direction``, beyond what the null explains."""
    scale = jax.lax.rsqrt(counts @ direction**2 / (counts.sum() + _TINY) + _TINY)
    scale *= jnp.sign((counts * direction) @ (chance(z) * jnp.sign(z)))
    towards = scale * direction  # Where the large z lie, with a mean square of 1.

    # Two estimates of how far the null has moved that way. Weak signals raise the first, and a
    # narrow null the second, which is from the side that has few signals.
    in_centre = counts * (jnp.abs(z) < _CENTRE)
    centre = _slope(jnp.sign(z), towards, in_centre)[0] / _SIGN_PER_SHIFT
    along = z * jnp.sign(towards)
    in_far_side = counts * ((along < 0) & (along > -_FAR_END))
    thinness, information = _slope(along - _FAR_MEAN, jnp.abs(towards), in_far_side)
    far = thinness / _FAR_VARIANCE
    # With a thin far side, the near tail is too heavy if the null is shifted by more than it is
    # narrow; or if its centre lies the other way, which makes it skewed.
    shift = jnp.minimum(
        far - _SIGMAS * jax.lax.rsqrt(information * _FAR_VARIANCE),
        jnp.maximum(2 * centre - far, -centre),
    )

    moved = z - _HELD * jnp.maximum(centre, 0) * towards
    lean, information = _slope(jnp.sign(moved), towards * chance(moved), counts)
    lean = jnp.maximum(lean, 0)
    lean *= 1 - _CHI_SQUARE / jnp.maximum(lean**2 * information, _CHI_SQUARE)
    return _STEEPNESS * scale * lean * jnp.clip(1 - shift / _WORST_SHIFT, 0, 1)


def _slope(values: Array, direction: Array, counts: Array) -> tuple[Array, Array]:
    """Least squares through the origin, and one over its variance if the errors' is 1."""
    weighted = counts * direction
    total = weighted @ direction + _TINY
    return weighted @ values / total, total**2 / (weighted @ weighted + _TINY)
