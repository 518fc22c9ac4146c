"""A gate on the discoveries: some test must stand out in the tail.

Correlated tests can widen the whole histogram by chance, which a model reads as thousands of
weak signals. The tail is not fooled.
"""

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Weighted p are counted in bins 2% wide, which needs no sort and errs on the safe side.
_BINS_PER_LOG, _BINS = 50, 2000
EVEN_SHARE = 0.1  # Of the weight, so that a strong test passes wherever it lies.


def global_null_pvalue(
    log_p: Float[Array, " n"], weight: Float[Array, " n"], where: Bool[Array, " n"] | None = None
) -> Float[Array, ""]:
    """Simes' test, with weights, of the hypothesis that no test is a signal.

    The p-value is the least n u / rank(u), where u = p / w. The weights w are scaled to a mean
    of 1, and a tenth of them is spread evenly.

    Args:
        log_p: The log p-value of each test.
        weight: Non-negative, and not learnt from the test's own statistic.
        where: False rows are left out.

    Returns:
        The p-value, rounded up by at most 2%.

    Examples:
        >>> log_p = jnp.log(jnp.array([0.01, 0.4, 0.7, 0.9]))
        >>> round(float(global_null_pvalue(log_p, jnp.ones(4))), 2)
        0.04
    """
    chex.assert_rank(log_p, 1)
    chex.assert_equal_shape([log_p, weight])
    real = jnp.ones(len(log_p), bool) if where is None else where
    n = jnp.maximum(real.sum(), 1).astype(log_p.dtype)
    mean = jnp.maximum(jnp.where(real, weight, 0).sum() / n, 1e-30)
    depth = jnp.log(EVEN_SHARE + (1 - EVEN_SHARE) * weight / mean) - log_p
    bins = jnp.clip(depth * _BINS_PER_LOG, 0, _BINS).astype(int)
    counts = jnp.zeros(_BINS + 1, int).at[_BINS - bins].add(real.astype(int))
    edges = jnp.exp(jnp.arange(-_BINS, 1, dtype=log_p.dtype) / _BINS_PER_LOG)
    least = (n * edges / jnp.cumsum(counts).astype(log_p.dtype)).min()
    # The last bin holds all that is smaller, and must not put a floor under the q-values.
    strongest = n * jnp.exp(-jnp.where(real, depth, 0).max())
    return jnp.minimum(jnp.minimum(least, strongest), 1)
