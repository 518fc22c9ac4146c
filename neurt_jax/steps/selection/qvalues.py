"""Q-values from local false discovery rates, and selection. Tied tests share a q-value."""

from types import ModuleType
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common.arrays import Values, cummax, map_sorted
from neurt_jax.steps.common.contracts import Booleans, Probabilities, checked


class HasQValue(Protocol):
    """The result of any procedure."""

    @property
    def qvalue(self) -> Array: ...


@checked(pools=True, lfdr=Probabilities("n"), where=Booleans("n"))
def qvalues(lfdr: Values, *, where: Values | None = None, xp: ModuleType = jnp) -> Values:
    """For each test, the mean local false discovery rate of the tests at least as strong.

    Args:
        lfdr: Local false discovery rates. Given local false sign rates, it returns s-values.
        where: False rows are left out, and get 1.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        The least alpha at which each test is a discovery.

    Examples:
        >>> qvalues(jnp.array([0.5, 0.0, 0.25, 0.25])).round(3).tolist()[:2]
        [0.25, 0.0]
    """

    def running_mean(ordered: Values, rank: Values) -> Values:
        # XLA sums prefixes as a tree, so float32 stays accurate over millions of values.
        return xp.minimum(cummax(xp.cumsum(ordered) / rank, xp), 1)

    if where is None:
        return map_sorted(running_mean, lfdr, xp)
    # Rows that are left out sort after every test, so they are in no test's mean.
    return xp.where(where, map_sorted(running_mean, xp.where(where, lfdr, 2), xp), 1)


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
