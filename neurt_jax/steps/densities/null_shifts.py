"""A null that may be off centre. Shifts too small to be signals belong to f0."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.contracts import Booleans, Reals, checked
from neurt_jax.steps.densities.mixture import MAX_SHIFT, Mixture, refit_mixture, require_shift
from neurt_jax.steps.densities.null import Alternative, extremeness

_STEPS = 4  # Shifts on each side of zero.
_REACH = 8 / 9  # The last of them, as a share of the least shift of a signal.
# This share of the tests is imagined to have no shift at all. Less costs weak signals their power.
_EXACT_SHARE = 0.01  # This and the next were tuned on the `HARD` scenarios.
_ITERATIONS = 1000  # Fewer leave faint signals in the null.
_BINS, _LARGE_SHIFTS = 201, 16
_FLOOR = 1e-12


@checked(pools=True, z=Reals("n"), alternative=Alternative, where=Booleans("n"))
def learn_null_shifts(
    z: Float[Array, " n"],
    alternative: Alternative = "two-sided",
    *,
    min_shift: float = 0.9,
    where: Bool[Array, " n"] | None = None,
) -> Mixture:
    """Learn f0(z) = sum of g(s) phi(z - s), over shifts s too small to be signals.

    This is EM on binned z over small and large shifts together, with a pseudo-count on the shift
    0. Without it, a null that is a little off centre passes for a great many weak signals. A
    one-sided null moves only towards the tested side, so it never makes a test bolder.

    Args:
        z: Standardised statistics.
        alternative: The side on which signals lie.
        min_shift: The least shift of a signal.
        where: False rows are left out.

    Returns:
        Nine shifts and their mass g, as a `Mixture` whose `signal_share` is 0.

    Examples:
        >>> import jax
        >>> g = learn_null_shifts(0.3 + jax.random.normal(jax.random.key(0), (20_000,)))
        >>> bool(0.2 < g.shifts @ g.mass < 0.35)
        True
    """
    require_shift(min_shift)
    small = np.linspace(-1, 1, 2 * _STEPS + 1) * _REACH * min_shift
    large = np.geomspace(max(min_shift, 0.1), MAX_SHIFT, _LARGE_SHIFTS)
    shifts = np.concatenate([small, large, -large])
    allowed = extremeness(shifts, alternative) >= 0
    exact = np.arange(len(shifts)) == _STEPS
    knots = np.linspace(-MAX_SHIFT, MAX_SHIFT, _BINS)[:, None]
    start, exact, kernel = (
        jnp.asarray(values, z.dtype)
        for values in (
            allowed / allowed.sum() + exact,
            exact,
            np.exp(shifts * (knots - shifts / 2)),
        )
    )
    bins = jnp.round((jnp.clip(z / MAX_SHIFT, -1, 1) + 1) * (_BINS // 2)).astype(int)
    counts = jnp.zeros(_BINS, int).at[bins].add(1 if where is None else where.astype(int))
    counts = (counts + counts[::-1] if alternative == "unsigned" else counts).astype(z.dtype)
    observed = counts / jnp.maximum(counts.sum(), 1)

    def step(mass: Array) -> Array:
        responsibility = observed / (kernel @ mass)
        mass = mass * (responsibility @ kernel) + _EXACT_SHARE * exact
        return jnp.maximum(mass / mass.sum(), _FLOOR * start)

    mass = loops.iterate(_ITERATIONS, step, start)[: len(small)]
    return Mixture(jnp.asarray(small, z.dtype), mass / mass.sum(), jnp.zeros((), z.dtype))


def refit_null_shifts(
    null_shifts: Mixture, z: Array, signal_log_odds: Array, weight: Array, *, symmetric: bool
) -> Mixture:
    """Improve g, given each test's log of m f1 / ((1 - m) phi).

    Tests that are probably null show where the null lies, which the pooled histogram cannot.
    """
    imagined = jnp.zeros_like(null_shifts.mass).at[_STEPS].set(_EXACT_SHARE * weight.sum())
    return refit_mixture(
        null_shifts, z, -signal_log_odds, weight, symmetric=symmetric, imagined=imagined
    )
