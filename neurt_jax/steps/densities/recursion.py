"""Predictive recursion (Newton 2002) for the share of signals and their shifts."""

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.contracts import (
    Booleans,
    Finite,
    Integers,
    Masses,
    Probabilities,
    Reals,
    checked,
)
from neurt_jax.steps.common.folds import shuffled_rows
from neurt_jax.steps.common.tracing import require_auto_mesh
from neurt_jax.steps.densities.mixture import (
    MIXTURE,
    Mixture,
    Shares,
    as_candidates,
    flat_mixture,
    log_shift_ratio,
)

_DECAY = 0.67  # The paper's weights are (i + 3)^-0.67.
_MAX_BATCH = 128  # Beyond this, averaging more tests in a step gains nothing.
_BLOCK = 512  # Tests whose kernel rows are computed at once; they fit a CPU's cache.
_MASS_FLOOR = 1e-30  # An allowed shift must not underflow: zero is for ever.
_NULL_SHIFTS = Finite("small"), Masses("small"), Probabilities()


@checked(pools=True, n=1, sweeps=1, max_steps=1, where=Booleans("n"))
def sweep_order(
    key: PRNGKeyArray,
    n: int,
    sweeps: int = 5,
    max_steps: int | None = None,
    *,
    where: Bool[Array, " n"] | None = None,
) -> Int[Array, "steps batch"]:
    """The tests that each step visits: shuffled sweeps, one test a step.

    If that takes over ``max_steps`` steps, each step takes a batch. If the batches cannot cover
    one sweep, they are a random sample.

    Args:
        key: The source of the randomness.
        n: The count of tests.
        sweeps: Passes over them.
        max_steps: The most sequential steps; None for no limit.
        where: False rows are left out. The places that are then spare hold -1.

    Returns:
        A row of test numbers for each step.

    Examples:
        >>> import jax
        >>> sweep_order(jax.random.key(0), 1000, sweeps=2, max_steps=100).shape
        (100, 20)
    """
    where = jnp.ones(n, bool) if where is None else where
    chex.assert_shape(where, (n,))
    most = min(n * sweeps, max_steps or n * sweeps)
    step, place = np.ogrid[:most, : min(-(-n * sweeps // most), _MAX_BATCH)]
    visits = where.sum() * sweeps
    batch = jnp.minimum(-(-visits // most), _MAX_BATCH)
    rows = shuffled_rows(key, where, step * batch + place)
    return jnp.where((step < visits) & (place < batch), rows, -1)


@checked(
    pools=False,
    z=Reals("n c?"),
    order=Integers("steps batch"),
    start=MIXTURE,
    shares=Masses("c"),
    null_shifts=_NULL_SHIFTS,
)
def predictive_recursion(
    z: Float[Array, " n *c"],
    order: Int[Array, "steps batch"],
    start: Mixture | None = None,
    *,
    shares: Shares = None,
    symmetric: bool = False,
    null_shifts: Mixture | None = None,
) -> Mixture:
    """Estimate the mixture behind standardised z, visiting the tests in ``order``.

    With g the mass on the null and on each shift, step i sets
    g <- (1 - w) g + w posterior(g | z), where w = (i + 3)^-0.67. A batch averages its
    posteriors.

    Args:
        z: Standardised statistics; with ``shares``, candidates in the last axis.
        order: From `sweep_order`. A negative entry is no test.
        start: The first guess, which also says which shifts are allowed.
        shares: Each candidate's probability under the null.
        symmetric: Whether to ignore the sign of z.
        null_shifts: A learnt null, in place of N(0, 1).

    Returns:
        f1, and the share of signals.

    Examples:
        >>> import jax
        >>> z = jax.random.normal(jax.random.key(0), (2000,)).at[:600].add(4)
        >>> order = sweep_order(jax.random.key(1), len(z))
        >>> mixture = predictive_recursion(z, order, flat_mixture(min_shift=1.0))
        >>> round(float(mixture.signal_share), 1)
        0.3
    """
    require_auto_mesh(z)
    z = as_candidates(z, shares)
    start = flat_mixture(dtype=z.dtype) if start is None else start
    chances = jnp.asarray((1.0,) if shares is None else shares, z.dtype)
    if symmetric:
        z, chances = jnp.hstack([z, -z]), jnp.tile(chances, 2) / 2
    # The last mass is the null's.
    state = jnp.append(start.mass * start.signal_share, 1 - start.signal_share)
    floor = jnp.where(state > 0, _MASS_FLOOR, jnp.zeros_like(state))

    steps, batch = order.shape
    length = min(max(_BLOCK // batch, 1), steps)
    padding = -steps % length
    # Places that hold no test have weight zero, and so change nothing.
    order = jnp.pad(order, ((0, padding), (0, 0)), constant_values=-1)
    taken = (order >= 0).astype(z.dtype)
    weights = (jnp.arange(len(order), dtype=z.dtype)[:, None] + 3) ** -_DECAY
    weights *= taken / jnp.maximum(taken.sum(1, keepdims=True), 1)
    # A place beyond the tests gives NaN. A spare one must not, whatever the last test is.
    visits = jnp.where(order[..., None] < 0, 0, z.at[order].get(mode="fill"))

    def step(mass: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        ratio, null, weight = inputs
        signal = mass[:-1]
        responsibility = weight / (ratio @ signal + null * mass[-1])
        gain = jnp.append(responsibility @ ratio, (responsibility * null).sum())
        return mass * (1 - weight.sum() + gain), None

    def ratios(values: Array, shifts: Array) -> Array:
        each = (jnp.exp(log_shift_ratio(values[..., i], shifts)) for i in range(len(chances)))
        return jnp.asarray(sum(chances[i] * ratio for i, ratio in enumerate(each)))

    def block(mass: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        values, weight = inputs
        null = jnp.ones_like(weight)
        if null_shifts is not None:
            null = ratios(values, null_shifts.shifts) @ null_shifts.mass
        each_step = ratios(values, start.shifts), null, weight
        mass, _ = loops.scan(step, mass, each_step, unroll=hardware.SHORT_STEPS)
        return jnp.maximum(mass / mass.sum(), floor), None

    blocks = visits.reshape(-1, length, *visits.shape[1:]), weights.reshape(-1, length, batch)
    state, _ = loops.scan(block, state, blocks)
    signal_share = state[:-1].sum()
    return Mixture(start.shifts, state[:-1] / signal_share, signal_share)
