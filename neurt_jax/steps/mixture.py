"""Step 1b: the alternative f1, a mixture of shifted nulls, and its ratio to f0.

Here z is standardised. A masked test has several candidate values: z then has shape
(n, c), and ``shares`` holds each candidate's probability under the null.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from neurt_jax.steps.null import Alternative

# Shifts and fitted z stay within this; the largest ratio, exp(50), then fits float32.
MAX_SHIFT = 10.0
_KNOTS = 1001  # A spacing of 0.02 interpolates log(f1 / f0) to about 1e-3.
_SPACING = 2 * MAX_SHIFT / (_KNOTS - 1)
# One imagined signal, spread over all shifts, keeps f1 defined where no test has fallen.
_PSEUDO_COUNT = 1.0


class Mixture(NamedTuple):
    """The two-groups density: (1 - signal_share) f0(z) + signal_share sum(mass f0(z - shifts))."""

    shifts: Float[Array, " shifts"]
    mass: Float[Array, " shifts"]
    signal_share: Float[Array, ""]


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
    """
    grid = jnp.linspace(-MAX_SHIFT, MAX_SHIFT, shifts, dtype=dtype)
    size = {"greater": grid, "less": -grid}.get(alternative, jnp.abs(grid))
    trapezoid = jnp.ones_like(grid).at[jnp.array([0, -1])].set(0.5)
    mass = jnp.where(size >= min_shift, trapezoid, 0)
    return Mixture(grid, mass / mass.sum(), jnp.asarray(signal_share, dtype))


def log_shift_ratio(z: Float[Array, "*n"], shifts: Float[Array, " k"]) -> Float[Array, "*n k"]:
    """log f0(z - shift) - log f0(z), for every z and shift."""
    shifts = jnp.expand_dims(shifts, range(z.ndim))
    return shifts * (z[..., None] - shifts / 2)


def _knots(dtype: jax.typing.DTypeLike) -> Array:
    return jnp.linspace(-MAX_SHIFT, MAX_SHIFT, _KNOTS, dtype=dtype)


def log_likelihood_ratio(
    mixture: Mixture, z: Float[Array, " n *c"], shares: tuple[float, ...] | None = None
) -> Float[Array, " n"]:
    """log f1(z) - log f0(z), interpolated in a table and extended linearly beyond it."""
    terms = log_shift_ratio(_knots(z.dtype), mixture.shifts) + jnp.log(mixture.mass)[None]
    table = logsumexp(terms, axis=1)
    position = (z + MAX_SHIFT) / _SPACING
    left = jnp.clip(jnp.floor(position), 0, _KNOTS - 2)
    index = left.astype(int)
    ratio = table[index] + (position - left) * jnp.diff(table)[index]
    if shares is None:
        return ratio
    return logsumexp(ratio + jnp.log(jnp.array([shares], z.dtype)), axis=-1)


def refit_mixture(
    mixture: Mixture,
    z: Float[Array, " n *c"],
    prior_log_odds: Float[Array, " n"],
    weight: Float[Array, " n"],
    *,
    shares: tuple[float, ...] | None = None,
    symmetric: bool = False,
    iterations: int = 10,
) -> Mixture:
    """Improve f1 by EM, given each test's own prior.

    Tests that are probably signals show what weak signals look like, which the pooled
    histogram cannot. Tests are binned, so the work is n + knots x shifts.
    """
    z = jnp.clip(z.reshape(len(z), -1), -MAX_SHIFT, MAX_SHIFT)
    bins = jnp.round((z + MAX_SHIFT) / _SPACING).astype(int)
    kernel = jnp.exp(log_shift_ratio(_knots(z.dtype), mixture.shifts))
    candidate = jnp.array(shares or (1.0,), z.dtype)[None]
    prior = jax.nn.sigmoid(prior_log_odds)[:, None] * candidate
    null = jax.nn.sigmoid(-prior_log_odds)[:, None]
    allowed = (mixture.mass > 0).astype(z.dtype)

    def step(_: int, mass: Array) -> Array:
        ratio = jnp.matmul(kernel, mass, precision="highest")[bins]
        pull = weight[:, None] * prior / (null + (prior * ratio).sum(1, keepdims=True))
        binned = jnp.zeros(_KNOTS, z.dtype).at[bins].add(pull)
        counts = mass * jnp.matmul(binned, kernel, precision="highest")
        counts = (counts + counts[::-1]) / 2 if symmetric else counts
        counts += _PSEUDO_COUNT * allowed / allowed.sum()
        return counts / counts.sum()

    return mixture._replace(mass=jax.lax.fori_loop(0, iterations, step, mixture.mass))
