"""Another test of the same samples, made into a valid covariate.

If this test is null and the two noises are jointly normal, the other z less its regression on this
one is independent of this one, whatever the other test's effect.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp

from neurt_jax.steps.common.arrays import Values, fori_loop
from neurt_jax.steps.common.contracts import Booleans, Degrees, Finite, Reals, Weights, checked
from neurt_jax.steps.densities.null import MAX_Z

# The regression is weighted by a normal kernel, whose precision in z is this. A wider kernel lets
# in more weak signals, which pass for correlation; a narrower one leaves too few tests.
_KERNEL = 0.5
_PASSES = 8
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-4, 10.0
# Two t tests with one control group share its variance too, so the residual's mean square grows by
# this times |correlation| z^2 / df. Measured on normal samples, from 2 to 20 in a group.
_WIDENING_OF_T = 0.6
# The z of a large t is about the root of df log(1 + t^2 / df), and that log is seldom over the
# first of these. Both were tuned on real samples, of 3 to 20 in a group.
_LARGEST_LOG, _MOST_DF = 6.5, 10.0
_UNDERFLOW = 37.0  # A larger z may stand for a p of 0.
CENTRE = 2.0
"""Under this |z|, most tests are null."""
# There, a unit of widening gives the squares of z and of the residual about this correlation.
_DEPENDENCE_PER_WIDENING = 0.4


class SharedNoise(NamedTuple):
    """How another test's z follows this test's, among nulls."""

    correlation: Values
    slope: Values
    """Of the other z on this one. It is the correlation if the two nulls are equally wide."""
    widening: Values = 0.0
    """The residual's variance grows in proportion to 1 + this times z^2. Noise that moves many
    features at once does that, since it moves the same ones most in both studies."""


@checked(pools=False, z=Reals("n"), other_z=Reals("n"), where=Booleans("n"))
def shared_noise(
    z: Values, other_z: Values, where: Values | None = None, *, xp: ModuleType = jnp
) -> SharedNoise:
    """Regress another test's z on this one's, among the tests that look null in both.

    Tests are weighted by a normal kernel in z and in the residual. That leaves normal noise normal,
    so the kernel's effect on the moments can be undone exactly. Neither null need be N(0, 1).

    Args:
        z: This study's statistics.
        other_z: The other's, for the same tests. A pair with a NaN plays no part.
        where: False rows play no part either.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        The correlation, the slope, and the widening less its standard error; all 0 if no test
        looks null.

    Examples:
        >>> import jax
        >>> z, own = jax.random.normal(jax.random.key(0), (2, 50_000))
        >>> round(float(shared_noise(z, z + own).slope), 1)
        1.0
    """
    is_used = (xp.abs(z) < MAX_Z) & (xp.abs(other_z) < MAX_Z) & (True if where is None else where)
    z = xp.where(is_used, z, 0.0)
    other_z = xp.where(is_used, other_z, 0.0)

    def refit(_: Values, state: tuple[Values, ...]) -> tuple[Values, ...]:
        slope, residual_variance, _ = state
        residual = other_z - slope * z
        width = xp.minimum(residual_variance, 1)
        weight = xp.where(is_used, xp.exp(-(_KERNEL * z**2 + residual**2 / width) / 2), 0)
        z_variance = _covariance(z, z, weight, xp) + _LEAST_VARIANCE
        narrowed = _covariance(residual, residual, weight, xp) + _LEAST_VARIANCE
        residual_variance = _without_kernel(narrowed, 1 / width, xp)
        change = _covariance(z, residual, weight, xp) / z_variance * residual_variance / narrowed
        return slope + change, residual_variance, _without_kernel(z_variance, _KERNEL, xp)

    one = xp.ones((), z.dtype)
    slope, residual_variance, z_variance = fori_loop(_PASSES, refit, (0 * one, one, one), xp)
    residual = (other_z - slope * z) / xp.sqrt(residual_variance)
    dependence, error = dependence_of_sizes(z, residual, is_used, xp)
    correlation = slope / xp.sqrt(slope**2 + residual_variance / z_variance)
    return SharedNoise(correlation, slope, as_widening(dependence - error, xp))


def dependence_of_sizes(
    z: Values, other_z: Values, where: Values, xp: ModuleType
) -> tuple[Values, Values]:
    """The correlation of two z's squares where both are small, and its standard error."""
    weight = (where & (xp.abs(z) < CENTRE) & (xp.abs(other_z) < CENTRE)).astype(z.dtype)
    first, second = (xp.where(weight > 0, values, 0) ** 2 for values in (z, other_z))
    variances = _covariance(first, first, weight, xp) * _covariance(second, second, weight, xp)
    dependence = _covariance(first, second, weight, xp) / xp.sqrt(variances + _LEAST_VARIANCE)
    return dependence, 1 / xp.sqrt(weight.sum() + 1)


def as_widening(dependence: Values, xp: ModuleType) -> Values:
    """The ``widening`` that gives such a correlation."""
    return xp.maximum(dependence, 0) / _DEPENDENCE_PER_WIDENING


def _covariance(first: Values, second: Values, weight: Values, xp: ModuleType) -> Values:
    share = weight / xp.maximum(weight.sum(), 1)
    return (share * first * second).sum() - (share * first).sum() * (share * second).sum()


def _without_kernel(variance: Values, precision: Values, xp: ModuleType) -> Values:
    """Weighting by a normal kernel adds its precision to that of the noise."""
    return variance / xp.maximum(1 - precision * variance, 1 / _MOST_VARIANCE)


def null_correlation(z: Values, other_z: Values, where: Values | None = None) -> Values:
    """The correlation of two studies' noise, as when they share samples or a control group.

    Weak effects that the studies have in common raise it a little.

    Args:
        z: This study's statistics.
        other_z: The other's, for the same tests. A pair with a NaN plays no part.
        where: False rows play no part either.

    Returns:
        The ``correlation`` of [`shared_noise`][neurt_jax.steps.shared_noise].

    Examples:
        >>> import jax
        >>> z, own = jax.random.normal(jax.random.key(0), (2, 50_000))
        >>> round(float(null_correlation(z, 0.6 * z + 0.8 * own)), 1)
        0.6
    """
    return shared_noise(z, other_z, where).correlation


def fewest_df(z: Values, xp: ModuleType) -> Values:
    """A cautious guess at the degrees of freedom. Tests that have few cannot give a large z."""
    largest = xp.max(z**2, where=xp.abs(z) < _UNDERFLOW, initial=_LARGEST_LOG)
    return xp.minimum(largest / _LARGEST_LOG, _MOST_DF)


@checked(
    pools=False,
    z=Reals("n"),
    other_z=Reals("n"),
    noise=(Finite(), Finite(), Weights()),
    df=Degrees("n?"),
)
def decorrelate(
    z: Values,
    other_z: Values,
    noise: SharedNoise | None = None,
    df: Values | None = None,
    *,
    xp: ModuleType = jnp,
) -> Values:
    """Another study's z without the noise that it shares with this one: a valid covariate.

    Args:
        z: This study's statistics.
        other_z: The other's, for the same tests. A NaN stays NaN.
        noise: By default, ``shared_noise(z, other_z)``.
        df: The degrees of freedom of the t tests that z came from; infinity if the variances were
            known. By default they are the fewest that could give the largest z, and at most 10.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        (other_z - slope z) / sqrt(1 + k z^2), where k is the larger of the ``widening`` and
        0.6 |correlation| / df.

    Examples:
        >>> decorrelate(jnp.array([2.0]), jnp.array([3.0]), SharedNoise(0.5, 0.5), jnp.inf).tolist()
        [2.0]
    """
    noise = shared_noise(z, other_z, xp=xp) if noise is None else noise
    z = xp.clip(z, -MAX_Z, MAX_Z)
    df = fewest_df(z, xp) if df is None else df
    widening = xp.maximum(noise.widening, _WIDENING_OF_T * xp.abs(noise.correlation) / df)
    return (other_z - noise.slope * z) / xp.sqrt(1 + widening * z**2)
