"""Step 1c: predictive recursion (Newton 2002) for the share of signals and their shifts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from neurt_jax.steps.mixture import MAX_SHIFT, Mixture, flat_mixture, log_shift_ratio

_DECAY = 0.67  # The paper's weights are (i + 3)^-0.67.
_MAX_BATCH = 128  # Beyond this, averaging more tests in a step gains nothing.
_BLOCK = 512  # Tests whose kernel rows are computed at once; they fit a CPU's cache.
_MASS_FLOOR = 1e-30  # An allowed shift must not underflow: zero is for ever.


def sweep_order(
    key: PRNGKeyArray, n: int, sweeps: int = 5, max_steps: int | None = None
) -> Int[Array, "steps batch"]:
    """The tests that each step visits: shuffled sweeps, one test a step.

    If that takes over ``max_steps`` steps, each step takes a batch; and if the batches
    cannot cover one sweep, they are drawn at random.
    """
    steps = min(n * sweeps, max_steps or n * sweeps)
    batch = min(-(-n * sweeps // steps), _MAX_BATCH)
    if steps * batch < n:
        return jax.random.randint(key, (steps, batch), 0, n)
    keys = jax.random.split(key, -(-steps * batch // n))
    order = jax.vmap(lambda k: jax.random.permutation(k, n))(keys)
    return order.ravel()[: steps * batch].reshape(steps, batch)


def predictive_recursion(
    z: Float[Array, " n *c"],
    order: Int[Array, "steps batch"],
    start: Mixture | None = None,
    *,
    shares: tuple[float, ...] | None = None,
    symmetric: bool = False,
) -> Mixture:
    """Estimate the mixture behind standardised z, visiting the tests in ``order``.

    With g the mass on the null and on each shift, step i sets
    g <- (1 - w) g + w posterior(g | z), where w = (i + 3)^-0.67. A batch averages its
    posteriors. ``symmetric`` ignores the sign of z.

    >>> z = jax.random.normal(jax.random.key(0), (2000,)).at[:600].add(4)
    >>> order = sweep_order(jax.random.key(1), len(z))
    >>> mixture = predictive_recursion(z, order, flat_mixture(min_shift=1.0))
    >>> round(float(mixture.signal_share), 1)
    0.3
    """
    start = flat_mixture(dtype=z.dtype) if start is None else start
    z = jnp.clip(z.reshape(len(z), -1), -MAX_SHIFT, MAX_SHIFT)
    shares = shares or (1.0,)
    if symmetric:
        z, shares = jnp.hstack([z, -z]), tuple(share / 2 for share in shares * 2)
    # The null is one more shift, of zero.
    shifts = jnp.append(start.shifts, 0)
    state = jnp.append(start.mass * start.signal_share, 1 - start.signal_share)
    floor = jnp.where(state > 0, _MASS_FLOOR, jnp.zeros_like(state))

    steps, batch = order.shape
    length = min(max(_BLOCK // batch, 1), steps)
    padding = -steps % length
    # Padding steps have weight zero, and so change nothing.
    weights = jnp.pad((jnp.arange(steps, dtype=z.dtype) + 3) ** -_DECAY, (0, padding))
    visits = z[jnp.pad(order, ((0, padding), (0, 0)))]

    def step(mass: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        ratio, weight = inputs
        evidence = jnp.matmul(ratio, mass, precision="highest")
        return mass * (1 - weight + weight * (ratio / evidence[:, None]).mean(0)), None

    def block(mass: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        values, weight = inputs
        ratio = sum(
            share * jnp.exp(log_shift_ratio(values[..., i], shifts))
            for i, share in enumerate(shares)
        )
        mass, _ = jax.lax.scan(step, mass, (jnp.asarray(ratio), weight))
        return jnp.maximum(mass / mass.sum(), floor), None

    blocks = visits.reshape(-1, length, *visits.shape[1:]), weights.reshape(-1, length)
    state, _ = jax.lax.scan(block, state, blocks)
    signal_share = state[:-1].sum()
    return Mixture(start.shifts, state[:-1] / signal_share, signal_share)
