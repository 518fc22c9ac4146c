"""Corrections for multiplicity, of weighted p-values (Ignatiadis and Huber 2021)."""

from typing import Literal, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from neurt_jax.steps.selection.qvalues import sort_with_ranks

Correction = Literal["bh", "by", "bonferroni", "holm", "adaptive"]

# Shared noise distorts the middle of a histogram, so nulls are counted from here, not from 0.5.
TAIL_END = 0.1  # Tuned on splits of real samples.
# However the count is misled, as by rows that were lost unnoticed, alpha is at most doubled.
LEAST_NULL_SHARE = 0.5


def null_share(p: Float[Array, " n"], weight: Float[Array, " n"], count: Array) -> Float[Array, ""]:
    """Storey's estimate of the share of weight that is on nulls. Padding must have weight 0."""
    beyond = weight.max() + jnp.where(p > TAIL_END, weight, 0).sum()
    return jnp.clip(beyond / (jnp.maximum(count, 1) * (1 - TAIL_END)), LEAST_NULL_SHARE, 1)


def harmonic(n: Array) -> Array:
    """Never under the sum of 1 / i up to n."""
    return jnp.log(n) + np.euler_gamma + 0.5 / n


def weighted_qvalues(
    p: Float[Array, " n"],
    weight: Float[Array, " n"],
    correction: Correction = "bh",
    *,
    fold: Int[Array, " n"] | None = None,
    where: Bool[Array, " n"] | None = None,
) -> Float[Array, " n"]:
    """Adjusted p-values of u = p / weight, for weights whose mean is 1.

    "bh" is the least n u / rank(u) over tests at least as weak, and "by" is that times the sum of
    1 / i up to n. "bonferroni" is n u. "holm" steps down within each fold, which gets a share of
    alpha in proportion to its size, as weights are fixed only given the other folds.

    "adaptive" is "bh" times the share of nulls, estimated in the tail: the largest weight plus the
    weight of the tests with p > 0.1, over 0.9 n, kept between 0.5 and 1.

    Args:
        p: Valid p-values.
        weight: Positive weights.
        correction: Which of the five.
        fold: For "holm"; numbers under n. By default all tests are in one fold.
        where: False rows are left out, and get 1.

    Returns:
        The least alpha at which each test is a discovery.

    Examples:
        >>> weighted_qvalues(jnp.array([0.375, 0.25]), jnp.array([1.5, 0.5])).tolist()
        [0.5, 0.5]
    """
    if correction not in get_args(Correction):
        raise ValueError(f"correction must be one of {get_args(Correction)}; got {correction!r}")
    chex.assert_rank(p, 1)
    chex.assert_equal_shape([p, weight])
    real = jnp.ones(len(p), bool) if where is None else where
    n = jnp.maximum(real.sum(), 1).astype(p.dtype)
    # Padding takes ranks too, so it must be large enough to lower no q-value from the last of them.
    u = jnp.where(real, jnp.minimum(p / jnp.where(real, weight, 1), 2), 2 * len(p))
    weight = jnp.where(real, weight, 0)
    if correction == "bonferroni":
        adjusted = n * u
    elif correction == "holm":
        own = jnp.zeros(len(p), int) if fold is None else fold
        adjusted = n * _holm(u, weight, own)
    else:
        ordered, rank = sort_with_ranks(u)
        adjusted = n * ordered / jnp.arange(1, len(p) + 1).astype(p.dtype)
        adjusted = jax.lax.cummin(adjusted, reverse=True)[rank]
        if correction == "by":
            adjusted *= harmonic(n)
        elif correction == "adaptive":
            adjusted *= null_share(p, weight, n)
    return jnp.where(real, jnp.minimum(adjusted, 1), 1)


def _holm(u: Array, weight: Array, fold: Array) -> Array:
    """The running maximum, within each fold, of u times the share of weight that is left."""
    order = jnp.argsort(u)
    u, weight, fold = u[order], weight[order], fold[order]

    def one_fold(number: Array, adjusted: Array) -> Array:
        left = jax.lax.cumsum(jnp.where(fold == number, weight, 0), reverse=True)
        steps = jnp.where(fold == number, u * left / jnp.maximum(left[0], 1e-30), 0)
        return jnp.where(fold == number, jax.lax.cummax(steps), adjusted)

    adjusted = jax.lax.fori_loop(0, fold.max() + 1, one_fold, u)
    return jnp.zeros_like(u).at[order].set(adjusted, unique_indices=True)
