"""Q-values and selection. Tied tests always share a q-value."""

from typing import Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree


class HasQValue(Protocol):
    """The result of any procedure."""

    @property
    def qvalue(self) -> Array: ...


@jax.custom_jvp
def sort_with_ranks(values: Float[Array, " n"]) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """Sort non-negative values, and give each the position of its last tie."""
    # Non-negative floats order as their bits do, and XLA sorts integers much faster.
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    ordered = jax.lax.sort(bits, is_stable=False)
    rank = jnp.searchsorted(ordered, bits, side="right") - 1
    return jax.lax.bitcast_convert_type(ordered, values.dtype), rank


@sort_with_ranks.defjvp
def _sort_with_tangents(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    """Bits have no derivative, so the tangents are put in the order that the values take."""
    ordered, rank = sort_with_ranks(*primals)
    moved = tangents[0][jnp.argsort(primals[0])]
    return (ordered, rank), (moved, np.zeros(rank.shape, jax.dtypes.float0))


def qvalues(lfdr: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each test, the mean local false discovery rate of the tests at least as strong.

    Args:
        lfdr: Local false discovery rates. Given local false sign rates, it returns s-values.

    Returns:
        The least alpha at which each test is a discovery.

    Examples:
        >>> qvalues(jnp.array([0.5, 0.0, 0.25, 0.25])).round(3).tolist()[:2]
        [0.25, 0.0]
    """
    chex.assert_rank(lfdr, 1)
    ordered, rank = sort_with_ranks(lfdr)
    # XLA sums prefixes as a tree, so float32 stays accurate over millions of values.
    means = jnp.cumsum(ordered) / jnp.arange(1, len(lfdr) + 1).astype(lfdr.dtype)
    return jnp.minimum(jax.lax.cummax(means), 1)[rank]


def select(fit: HasQValue, alpha: float | Float[Array, ""] = 0.1) -> Bool[Array, " n"]:
    """The discoveries at false discovery rate ``alpha``: ``fit.qvalue <= alpha``.

    Args:
        fit: The result of any rule, or of ``predict``.
        alpha: The error rate, strictly between 0 and 1.

    Returns:
        Whether each test is a discovery.

    Examples:
        >>> from types import SimpleNamespace
        >>> select(SimpleNamespace(qvalue=jnp.array([0.01, 0.3])), alpha=0.05).tolist()
        [True, False]
    """
    if isinstance(alpha, int | float | np.number) and not 0 < alpha < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1; got {alpha}")
    return fit.qvalue <= alpha
