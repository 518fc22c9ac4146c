"""Read off a column of adjusted p-values how many tests there were."""

import numpy as np

from neurt_jax.inputs.statistics import Count

_TOP = 2000  # The strongest tests survive any filter, so their ranks are the true ones.
_LOOKED_AT = 10
_AGREEMENT = 0.03
_EXCESS = 1.1  # Fewer missing rows than this may be tests without a p.
_DEPLETED = 0.6


def _agreed(ratios: np.ndarray) -> float | None:
    ratios = ratios[:_LOOKED_AT]
    if not len(ratios):
        return None
    middle = float(np.median(ratios))
    return middle if np.mean(np.abs(ratios / middle - 1) < _AGREEMENT) > 0.7 else None


def count_tests(p: np.ndarray, adjusted: np.ndarray, *, bonferroni: bool) -> Count | None:
    """The count that Bonferroni's or BH's adjustment implies, for p in ascending order.

    With ``bonferroni``, the method is known, and values that are all 1 still give a bound.
    """
    rank = np.searchsorted(p, p, "right")
    usable = (p > 1e-300) & (adjusted > 0) & (adjusted < 1)
    if bonferroni and not usable.any() and len(p) and p[0] > 0 and (adjusted == 1).all():
        return Count(int(1 / p[0]), exact=False)
    # BH's running minimum leaves its own ratio only at the end of each run of equal values.
    ends = usable & np.append(adjusted[1:] > adjusted[:-1], False)
    by_bonferroni = _agreed(adjusted[usable] / p[usable])
    if by_bonferroni and (bonferroni or len(np.unique(p[usable])) >= 3):
        return Count(round(by_bonferroni), exact=True)
    by_bh = _agreed(adjusted[ends] * rank[ends] / p[ends]) if ends.sum() >= 3 else None
    return Count(round(by_bh), exact=True) if by_bh else None


def strongest(p: np.ndarray) -> np.ndarray:
    """The rows of the smallest p, in ascending order."""
    rows = np.flatnonzero(~np.isnan(p))
    if len(rows) > _TOP:
        rows = rows[np.argpartition(p[rows], _TOP)[:_TOP]]
    return rows[np.argsort(p[rows], kind="stable")]


def exceeds(count: Count, tests: int, *others: int) -> bool:
    """Whether ``count`` is clearly more than the ``tests`` here, and than any of ``others``."""
    # Benjamini and Yekutieli's adjustment multiplies the count by its harmonic number.
    harmonic = tests * (np.log(tests) + np.euler_gamma + 0.5 / tests)
    innocent = any(abs(count.tests / n - 1) < _AGREEMENT for n in (harmonic, *others))
    return count.tests > _EXCESS * tests and not innocent


def lacks_large_p(p: np.ndarray) -> bool:
    """Whether rows were dropped for being weak. A filter on, say, expression leaves p flat."""
    middle, top = np.sum((p > 0.3) & (p <= 0.6)) / 3, np.sum(p > 0.8) / 2
    return bool(top < _DEPLETED * middle or np.mean(p > 0.5) < 0.05)
