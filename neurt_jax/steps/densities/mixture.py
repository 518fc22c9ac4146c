"""The alternative f1, a mixture of shifted nulls, and its ratio to f0.

Here z is standardised. A masked test has several candidate values: z then has shape
(n, c), and ``shares`` holds each candidate's probability under the null.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.contracts import Finite, Masses, Probabilities, Reals, Weights, checked
from neurt_jax.steps.common.tracing import require_static
from neurt_jax.steps.densities.null import Alternative, extremeness

# Shifts and fitted z stay within this; the largest ratio, exp(50), then fits float32.
MAX_SHIFT = 10.0
_KNOTS = 1001  # A spacing of 0.02 interpolates log(f1 / f0) to about 1e-3.
_SPACING = 2 * MAX_SHIFT / (_KNOTS - 1)
# One imagined signal, spread over all shifts, keeps f1 defined where no test has fallen.
_PSEUDO_COUNT = 1.0
LEAST_RATIO = 1e-37  # About the least that float32 holds.

Shares = Sequence[float] | Float[Array, " c"] | None


class Mixture(NamedTuple):
    """The two-groups density: (1 - signal_share) f0(z) + signal_share sum(mass f0(z - shifts))."""

    shifts: Float[Array, " shifts"]
    mass: Float[Array, " shifts"]
    signal_share: Float[Array, ""]


MIXTURE = Finite("shifts"), Masses("shifts"), Probabilities()
"""The contract of a `Mixture`."""


def as_candidates(z: Float[Array, " n *c"], shares: Shares) -> Float[Array, "n c"]:
    """A column for each share, or else one, within the reach of the shifts."""
    z = z.reshape(len(z), -1)
    chex.assert_axis_dimension(z, 1, 1 if shares is None else len(shares))
    return jnp.clip(z, -MAX_SHIFT, MAX_SHIFT)


def require_shift(min_shift: float) -> None:
    """Refuse a least shift that allows none."""
    require_static(min_shift=min_shift)
    if not 0 <= min_shift <= MAX_SHIFT:
        raise ValueError(f"min_shift must lie from 0 to {MAX_SHIFT:g}; got {min_shift}")


@checked(pools=True, alternative=Alternative, shifts=2, signal_share=Probabilities())
def flat_mixture(
    alternative: Alternative = "two-sided",
    *,
    shifts: int = 220,
    min_shift: float = 0.0,
    signal_share: float = 0.05,
    dtype: jax.typing.DTypeLike = float,
) -> Mixture:
    """A uniform mixing density, under the trapezoid rule, on the shifts that are allowed.

    Every later update multiplies the mass, so an excluded shift stays excluded.

    Args:
        alternative: A one-sided test allows shifts on its own side only.
        shifts: Points in the grid on [-10, 10].
        min_shift: The least size of a shift.
        signal_share: The starting share of signals.
        dtype: Of the arrays.

    Returns:
        A start for `predictive_recursion`.

    Examples:
        >>> flat_mixture("greater", shifts=5).mass.round(2).tolist()[:2]
        [0.0, 0.0]
    """
    require_shift(min_shift)
    grid, trapezoid = (
        np.linspace(-MAX_SHIFT, MAX_SHIFT, shifts),
        np.r_[0.5, [1] * (shifts - 2), 0.5],
    )
    mass = jnp.where(extremeness(grid, alternative) >= min_shift, trapezoid, 0).astype(dtype)
    return Mixture(jnp.asarray(grid, dtype), mass / mass.sum(), jnp.asarray(signal_share, dtype))


def log_shift_ratio(z: Float[Array, "*n"], shifts: Float[Array, " k"]) -> Float[Array, "*n k"]:
    """log f0(z - shift) - log f0(z), for every z and shift."""
    shifts = jnp.expand_dims(shifts, range(z.ndim))
    return shifts * (z[..., None] - shifts / 2)


def knots(dtype: jax.typing.DTypeLike) -> Array:
    """The values of z at which smooth functions of it are tabled."""
    return jnp.asarray(np.linspace(-MAX_SHIFT, MAX_SHIFT, _KNOTS), dtype)


def interpolate(table: Float[Array, "knots ..."], z: Float[Array, "*n"]) -> Array:
    """Read a table over the knots at z, linearly between them and beyond them."""
    position = (z + MAX_SHIFT) / _SPACING
    left = jnp.clip(jnp.floor(position), 0, _KNOTS - 2)
    index, rest = (
        left.astype(jnp.uint32),
        jnp.expand_dims(position - left, range(-1, -table.ndim, -1)),
    )
    # As a product. After a plain difference, XLA works out the table anew for each test.
    ends, change = jnp.stack([table[:-1], table[1:]]), jnp.array([[1, 0], [-1, 1]], table.dtype)
    start, rise = jnp.tensordot(change, ends, 1)
    return start[index] + rest * rise[index]


def shift_ratios(shifts: Float[Array, " k"]) -> Float[Array, "knots k"]:
    """phi(z - shift) / phi(z), over the knots."""
    return jnp.exp(log_shift_ratio(knots(shifts.dtype), shifts))


def log_ratio_table(mixture: Mixture, null_shifts: Mixture | None = None) -> Float[Array, " knots"]:
    """log f1 - log f0 over the knots, where f0 is N(0, 1) or else the mixture ``null_shifts``."""

    def over_phi(mixture: Mixture) -> Array:
        return shift_ratios(mixture.shifts) @ mixture.mass

    null = 1 if null_shifts is None else over_phi(null_shifts)
    return jnp.log(jnp.maximum(over_phi(mixture) / null, LEAST_RATIO))


@checked(pools=False, mixture=MIXTURE, z=Reals("..."), shares=Masses("c"))
def log_likelihood_ratio(
    mixture: Mixture, z: Float[Array, " n *c"], shares: Shares = None
) -> Float[Array, " n"]:
    """log f1(z) - log f0(z), interpolated in a table and extended linearly beyond it.

    Args:
        mixture: f1.
        z: Standardised statistics; with ``shares``, candidates in the last axis.
        shares: Each candidate's probability under the null.

    Returns:
        log of the sum of mass exp(s z - s^2 / 2) over shifts s, for each test.

    Examples:
        >>> two = Mixture(jnp.array([2.0]), jnp.array([1.0]), jnp.array(0.1))
        >>> round(float(log_likelihood_ratio(two, jnp.array([3.0]))[0]), 3)
        4.0
    """
    if shares is not None:
        chex.assert_axis_dimension(z, -1, len(shares))
    return over_candidates(interpolate(log_ratio_table(mixture), z), shares)


def over_candidates(log_ratio: Float[Array, " n *c"], shares: Shares) -> Float[Array, " n"]:
    """A masked test's log likelihood ratio, from those of its candidates."""
    if shares is None:
        return log_ratio
    # Column by column: a CPU reduces slowly over so short an axis.
    columns, shares = [*log_ratio.T], jnp.asarray(shares, log_ratio.dtype)
    largest = functools.reduce(jnp.maximum, columns)
    return largest + jnp.log(sum(shares[i] * jnp.exp(v - largest) for i, v in enumerate(columns)))


@checked(
    pools=True,
    mixture=MIXTURE,
    z=Reals("n c?"),
    prior_log_odds=Reals("n"),
    weight=Weights("n"),
    shares=Masses("c"),
    imagined=Weights("shifts"),
)
def refit_mixture(
    mixture: Mixture,
    z: Float[Array, " n *c"],
    prior_log_odds: Float[Array, " n"],
    weight: Float[Array, " n"],
    *,
    shares: Shares = None,
    symmetric: bool = False,
    iterations: int = 10,
    imagined: Float[Array, " shifts"] | None = None,
) -> Mixture:
    """Improve f1 by EM, given each test's own prior.

    Tests that are probably signals show what weak signals look like, which the pooled
    histogram cannot. Tests are binned, so the work is n + knots x shifts.

    Args:
        mixture: The start.
        z: Standardised statistics; with ``shares``, candidates in the last axis.
        prior_log_odds: Each test's log odds of being a signal.
        weight: Each test's weight.
        shares: Each candidate's probability under the null.
        symmetric: Whether to ignore the sign of z.
        iterations: Of EM. Each sets a shift's mass in proportion to its expected count of tests.
        imagined: Counts to add to those; by default one test, spread over the allowed shifts.

    Returns:
        The mixture, with new masses.

    Examples:
        >>> z, sure = jnp.full(500, 3.0), jnp.full(500, 5.0)
        >>> refitted = refit_mixture(flat_mixture(), z, sure, jnp.ones(500))
        >>> round(float(refitted.shifts @ refitted.mass))
        3
    """
    z = as_candidates(z, shares).T
    bins = jnp.round((z + MAX_SHIFT) / _SPACING).astype(int)
    kernel = shift_ratios(mixture.shifts)
    candidate = jnp.asarray((1.0,) if shares is None else shares, z.dtype)[:, None]
    prior = jax.nn.sigmoid(prior_log_odds)[None] * candidate
    null = jax.nn.sigmoid(-prior_log_odds)
    allowed = (mixture.mass > 0).astype(z.dtype)
    imagined = _PSEUDO_COUNT * allowed / allowed.sum() if imagined is None else imagined

    def step(_: int, mass: Array) -> Array:
        table = kernel @ mass
        ratio = table[bins]
        # Adding the rows is far faster on a CPU than reducing over so short an axis.
        responsibility = prior * (weight / sum(prior * ratio, null))[None]
        # No bin holds more signals than there are.
        bound = (responsibility * ratio).sum() / jnp.maximum(table, LEAST_RATIO)
        binned = hardware.repeatable_sums(responsibility, bins, _KNOTS, bound)
        counts = mass * (binned @ kernel)
        counts = (counts + counts[::-1]) / 2 if symmetric else counts
        counts += imagined
        return counts / counts.sum()

    return mixture._replace(mass=loops.fori_loop(0, iterations, step, mixture.mass))
