"""Corrections of weighted p-values for multiplicity, and the test of the global null."""

from types import ModuleType
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common.arrays import Values, cummax, fori_loop, sort, special, step_up
from neurt_jax.steps.common.contracts import (
    Booleans,
    Folds,
    LogProbabilities,
    Probabilities,
    Weights,
    checked,
)

Correction = Literal["bh", "by", "bonferroni", "holm", "adaptive"]

# Shared noise distorts the middle of a histogram, so nulls are counted from here, not from 0.5.
TAIL_END = 0.1  # Tuned on splits of real samples.
# However the count is misled, as by rows that were lost unnoticed, alpha is at most doubled.
LEAST_NULL_SHARE = 0.5
_ROUNDING = 1e-5  # A p that was rounded to TAIL_END counts as null, even by way of a float32 z.
_EVEN_SHARE = 0.1  # Of the global test's weight, so that a strong test passes wherever it lies.
_TINY = 1e-30


def null_share(
    p: Values, weight: Values, tests: Values, absent: Values = 0, xp: ModuleType = jnp
) -> Values:
    """Storey's estimate of the share of weight that is on nulls. ``absent`` tests count as null."""
    beyond = weight.max() + absent + weight.sum(where=p > TAIL_END * (1 - _ROUNDING))
    return xp.clip(beyond / (tests * (1 - TAIL_END)), LEAST_NULL_SHARE, 1)


def harmonic(n: Values, xp: ModuleType = jnp) -> Values:
    """The sum of 1 / i up to n."""
    return special(xp).digamma(n + 1.0) + np.euler_gamma


@checked(
    pools=True,
    p=Probabilities("n"),
    weight=Weights("n"),
    correction=Correction,
    fold=Folds("n"),
    where=Booleans("n"),
    total=1,
)
def weighted_qvalues(
    p: Values,
    weight: Values | None,
    correction: Correction = "bh",
    *,
    fold: Values | None = None,
    where: Values | None = None,
    total: int | None = None,
    xp: ModuleType = jnp,
) -> Values:
    """Adjusted p-values of u = p / weight (Ignatiadis and Huber 2021).

    "bh" is the least n u / rank(u) over tests at least as weak, and "by" is that times the sum of
    1 / i up to n. "bonferroni" is n u. "holm" steps down within each fold, which gets a share of
    alpha in proportion to its size, as weights are fixed only given the other folds.

    "adaptive" is "bh" times the share of nulls, estimated in the tail: the largest weight plus the
    weight of the tests with p of 0.1 or more, over 0.9 n, kept between 0.5 and 1.

    Args:
        p: Valid p-values.
        weight: None if they are equal. They are scaled to a mean of 1.
        correction: Which of the five.
        fold: For "holm"; numbers under n. By default all tests are in one fold.
        where: False rows are left out, and get 1.
        total: n, if these are only some of the tests. The others count as p = 1, of weight 1.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        The least alpha at which each test is a discovery.

    Examples:
        >>> weighted_qvalues(jnp.array([0.375, 0.25]), jnp.array([1.5, 0.5])).tolist()
        [0.5, 0.5]
    """
    if total is not None and where is None and total < p.size:
        raise ValueError(f"total must be at least the {p.size} tests that are given; got {total}")
    u, weight, mean, present = _weighted(p, weight, where, xp)
    n = present if total is None else xp.maximum(float(total), present).astype(p.dtype)
    if correction == "bonferroni":
        return xp.minimum(n * u, 1)
    if correction == "holm":
        return xp.minimum(n * _holm(u, weight, mean * (n - present), fold, xp), 1)
    factor = harmonic(n, xp) if correction == "by" else 1
    if correction == "adaptive":
        factor = null_share(p, weight, mean * n, mean * (n - present), xp)
    return step_up(lambda u, rank: xp.minimum(factor * n * u / rank, 1), u, xp)


def _weighted(p: Values, weight: Values, where: Values, xp: ModuleType) -> tuple[Values, ...]:
    """p over its weight's ratio to the mean; the weights; their mean; and the count of tests."""
    if where is None and weight is None:
        return p, xp.broadcast_to(xp.ones((), p.dtype), p.shape), 1, p.size
    weight = xp.ones_like(p) if weight is None else weight
    mean = _mean(weight, where, xp)
    u = p / xp.maximum(weight, _TINY) * mean
    if where is None:
        return u, weight, mean, p.size
    # Rows that are left out take ranks too, so their u must lower no q-value from the last rank.
    u = xp.where(where, xp.minimum(u, 2), 2 * p.size)
    return u, xp.where(where, weight, 0), mean, xp.maximum(where.sum(), 1).astype(p.dtype)


def _mean(weight: Values, where: Values, xp: ModuleType) -> Values:
    count = weight.size if where is None else xp.maximum(where.sum(), 1).astype(weight.dtype)
    return xp.maximum(
        (weight if where is None else xp.where(where, weight, 0)).sum() / count, _TINY
    )


def _holm(u: Values, weight: Values, absent: Values, fold: Values, xp: ModuleType) -> Values:
    """The running maximum, within each fold, of u times the share of its weight that is left."""
    order = xp.argsort(u)
    fold = xp.zeros(u.size, int) if fold is None else fold
    u, weight, fold = u[order], weight[order], fold[order]

    def one_fold(number: Values, adjusted: Values) -> Values:
        inside = fold == number
        left = absent + xp.cumsum(xp.where(inside, weight, 0)[::-1])[::-1]
        bounds = xp.where(inside, u * left / xp.maximum(left[0], _TINY), 0)
        return xp.where(inside & (weight > 0), cummax(bounds, xp), adjusted)

    return fori_loop(fold.max() + 1, one_fold, u, xp)[xp.argsort(order)]


@checked(pools=True, p=Probabilities("n"), weight=Weights("n"), where=Booleans("n"))
def simes_pvalue(
    p: Values, weight: Values, where: Values | None = None, *, xp: ModuleType = jnp
) -> Values:
    """Simes' test, with weights, of the hypothesis that no test is a signal.

    Correlated tests can widen the whole histogram by chance, which a model reads as thousands of
    weak signals. This test looks at the tail alone, so it serves as a gate on the discoveries.

    Args:
        p: Valid p-values.
        weight: Non-negative, and not learnt from the test's own statistic.
        where: False rows are left out.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        The least n u / rank(u), where u = p / w. The weights w are scaled to a mean of 1, and a
        tenth of them is spread evenly.

    Examples:
        >>> round(float(simes_pvalue(jnp.array([0.01, 0.4, 0.7, 0.9]), jnp.ones(4))), 2)
        0.04
    """
    weight = _EVEN_SHARE + (1 - _EVEN_SHARE) * weight / _mean(weight, where, xp)
    u, _, _, n = _weighted(p, weight, where, xp)
    ordered = np.sort(u) if xp is np else sort(u)
    return xp.minimum((n * ordered / xp.arange(1, p.size + 1).astype(u.dtype)).min(), 1)


@checked(pools=True, log_p=LogProbabilities("n"), weight=Weights("n"), where=Booleans("n"))
def global_null_pvalue(
    log_p: Float[Array, " n"], weight: Float[Array, " n"], where: Bool[Array, " n"] | None = None
) -> Float[Array, ""]:
    """[`simes_pvalue`][neurt_jax.steps.simes_pvalue], given the logs of the p-values.

    Args:
        log_p: The log p-value of each test.
        weight: Non-negative, and not learnt from the test's own statistic.
        where: False rows are left out.

    Returns:
        The p-value of the hypothesis that no test is a signal.

    Examples:
        >>> round(float(global_null_pvalue(jnp.log(jnp.array([0.01, 0.4])), jnp.ones(2))), 2)
        0.02
    """
    return simes_pvalue(jnp.exp(log_p), weight, where)
