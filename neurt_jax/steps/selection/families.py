"""One p-value and one weight for each family of tests, such as the guides of a gene."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp

from neurt_jax.steps.common.arrays import Values, segment_min, segment_sum
from neurt_jax.steps.common.contracts import (
    Booleans,
    Folds,
    Integers,
    Positive,
    Probabilities,
    checked,
)

_MOST_FOLDS = 1000  # Or as many as there are tests. A traced count would give no shape.


class FamilyTests(NamedTuple):
    """What [`combine_families`][neurt_jax.steps.combine_families] gives for each family."""

    p: Values
    """Of the hypothesis that none of its tests is a signal; 1 if it has no tests."""
    weight: Values
    """The mean is 1 among the families of each fold; 0 if it has no tests."""
    size: Values
    """Its count of tests."""
    fold: Values
    strongest: Values
    """The position of its test with the least p / weight; -1 if it has none."""


@checked(
    pools=True,
    p=Probabilities("n"),
    weight=Positive("n"),
    family=Integers("n"),
    count=1,
    fold=Folds("n"),
    where=Booleans("n"),
)
def combine_families(
    p: Values,
    weight: Values | None,
    family: Values,
    count: int,
    *,
    fold: Values | None = None,
    where: Values | None = None,
    simes: bool = True,
    xp: ModuleType = jnp,
) -> FamilyTests:
    """Combine each family's tests into one, for a correction that then bounds the families' FDR.

    A family's p is Simes' p of its tests' p / w, where the weights w are scaled to a mean of 1
    within it. Its own weight is in proportion to their mean. No weight may have been learnt from
    the family's own statistics, so fit with ``groups=family``, or with coarser groups.

    Args:
        p: Valid p-values.
        weight: Positive weights; None if they are equal.
        family: Each test's family, from 0 to ``count`` - 1. A test with another number is in none.
        count: How many families there are.
        fold: The fit's folds, each of which holds whole families.
        where: False rows are left out.
        simes: Simes' test allows a family's tests to be positively dependent. If this is False,
            Bonferroni's is used, which allows any dependence.
        xp: The array module: ``jax.numpy``, or ``numpy`` for float64 on the host.

    Returns:
        Each family's p and weight, for [`weighted_qvalues`][neurt_jax.steps.weighted_qvalues].

    Examples:
        >>> p, family = jnp.array([0.125, 0.75, 0.5]), jnp.array([0, 0, 1])
        >>> families = combine_families(p, None, family, 2)
        >>> families.p.tolist()
        [0.25, 0.5]
    """
    weight = xp.ones_like(p) if weight is None else weight
    fold = xp.zeros_like(family) if fold is None else fold
    is_member = (family >= 0) & (family < count) & (True if where is None else where)
    # The other rows make one more family, which is dropped at the end.
    family, weight = xp.where(is_member, family, count), xp.where(is_member, weight, 1)
    u = xp.where(is_member, p, 1) / weight

    order, places = xp.lexsort((u, family)), xp.arange(len(p))
    u, weight, family = u[order], weight[order], family[order]
    size = segment_sum(xp.ones_like(places), family, count + 1, xp)
    start, is_tested = xp.cumsum(size) - size, size[:count] > 0
    rank = (places - start[family] + 1).astype(u.dtype) if simes else 1
    least = segment_min(u / rank, family, count + 1, xp)[:count]
    total = segment_sum(weight, family, count + 1, xp)[:count]

    strongest = order[xp.minimum(start[:count], len(p) - 1)]
    mean, fold = total / xp.maximum(size[:count], 1).astype(u.dtype), fold[strongest]
    in_fold, fold_total = (
        segment_sum(values, fold, max(len(p), _MOST_FOLDS), xp)[fold]
        for values in (is_tested.astype(int), mean)
    )
    return FamilyTests(
        p=xp.minimum(xp.where(is_tested, least, 1) * xp.where(is_tested, total, 1), 1),
        weight=mean * in_fold.astype(u.dtype) / xp.maximum(fold_total, 1e-30),
        size=size[:count],
        fold=fold,
        strongest=xp.where(is_tested, strongest, -1),
    )
