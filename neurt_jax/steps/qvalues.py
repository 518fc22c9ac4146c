"""Step 6: q-values and selection. Tied tests always share a q-value."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class HasQValue(Protocol):
    """The result of any procedure."""

    @property
    def qvalue(self) -> Array: ...


def sort_with_ranks(values: Float[Array, " n"]) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """Sort non-negative values, and give each the position of its last tie."""
    # Non-negative floats order as their bits do, and XLA sorts integers much faster.
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    ordered = jax.lax.sort(bits, is_stable=False)
    rank = jnp.searchsorted(ordered, bits, side="right") - 1
    return jax.lax.bitcast_convert_type(ordered, values.dtype), rank


def qvalues(lfdr: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each test, the mean local false discovery rate of the tests at least as strong.

    >>> qvalues(jnp.array([0.5, 0.0, 0.25, 0.25])).round(3).tolist()[:2]
    [0.25, 0.0]
    """
    ordered, rank = sort_with_ranks(lfdr)
    # XLA sums prefixes as a tree, so float32 stays accurate over millions of values.
    means = jnp.cumsum(ordered) / jnp.arange(1, len(lfdr) + 1).astype(lfdr.dtype)
    return jnp.minimum(jax.lax.cummax(means), 1)[rank]


def select(fit: HasQValue, alpha: float | Float[Array, ""] = 0.1) -> Bool[Array, " n"]:
    """The discoveries at false discovery rate ``alpha``: ``fit.qvalue <= alpha``."""
    if isinstance(alpha, int | float | np.number) and not 0 < alpha < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1; got {alpha}")
    return fit.qvalue <= alpha
