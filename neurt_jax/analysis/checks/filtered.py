"""Find a table that holds only some of its tests, and settle how many to allow for."""

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.limits import CHANCE, MIN_TESTS
from neurt_jax.analysis.inputs.decisions import Family
from neurt_jax.errors import InputError
from neurt_jax.options import Blank, options, setting

_TOP_ROWS = 10  # What edgeR and limma print unless asked for more.
_DEPLETED = 0.6
_NEARLY = {"exact": 0.98, "bound": 0.98, "estimate": 0.5}  # A stated count may be this share.
_USED = {
    "exact": "that count",
    "bound": "that bound, so the q-values are lower bounds too",
    "estimate": "that estimate, so the q-values are rough",
}


def _count(family: Family) -> str:
    count = family.total
    exact = count is not None and count.kind == "exact"
    total = (family.each if family.by else count and count.tests) if exact else None
    by = {"by": family.by} if family.by else {}
    return options(**by, total_tests=int(total) if total else Blank("N"))


def _advice(family: Family) -> str:
    how = f" ({family.export})" if family.export else ""
    return (
        "FDR cannot be estimated from the top hits alone; give every test that was run"
        f"{how}, or their count{' in each analysis' if family.by else ''} with {_count(family)}"
    )


def check_unfiltered(p: np.ndarray, advice: str = "") -> list[str]:
    """Refuse a table of top hits, and warn of one that may be."""
    n, largest, advice = len(p), float(p.max()), advice or _advice(Family())
    if largest > 0.9 or n < 5:
        return []
    # A truncated table is still dense at its weakest test; one of real signals thins out there.
    edge, tenth, median = np.quantile(-special.ndtri(np.maximum(p, 1e-300) / 2), [0, 0.1, 0.5])
    # The density just under the largest p should have carried on past it.
    absent = np.sum(p > largest / 2) * (1 - largest) / max(largest / 2, 1e-300)
    cut = tenth - edge < 0.5 * (median - tenth) and absent > -2 * np.log(CHANCE)
    if n >= _TOP_ROWS and (largest <= 0.05 or cut):
        if 0.45 < largest <= 0.5:
            advice += ". If instead each p is the smaller of two tails, double them and run again"
        raise InputError(
            f"the table looks filtered: its {n:,} tests have no p-value above {largest:.3g}. "
            f"{advice}"
        )
    if cut or largest <= 0.05:
        return [f"the table may be filtered: no p-value is above {largest:.3g}. {advice}"]
    return []


def lacks_large_p(p: np.ndarray) -> bool:
    """Whether rows were dropped for being weak. A filter on, say, expression leaves p flat."""
    middle, top = np.sum((p > 0.3) & (p <= 0.6)) / 3, np.sum(p > 0.8) / 2
    return bool(top < _DEPLETED * middle or np.mean(p > 0.5) < 0.05)


def has_hole(effect: np.ndarray) -> bool:
    """Whether effects start abruptly at some size, as a cut on the fold change leaves them."""
    size = np.abs(effect[np.isfinite(effect)])
    if len(size) < MIN_TESTS:
        return False
    least, low = np.quantile(size, [0, 0.05])
    # Sizes rounded to a digit or two, or all alike, say nothing.
    return bool(least > 3 * (low - least) and len(np.unique(size)) > MIN_TESTS / 5)


def revealed_total(p: np.ndarray, family: Family, alpha: float) -> tuple[int | None, list[str]]:
    """The count of tests to allow for, if the rows are no whole family; and warnings.

    A table that is cut at some p, or does not show its count, is refused. Any other gets plain BH,
    since the share of nulls and the weights would both be learnt from a biased sample.
    """
    advice, count = _advice(family), family.total
    # An exact count speaks for itself in the advice.
    cause = f"Besides, {family.finding}. " if family.finding else ""
    warnings = check_unfiltered(p, advice if count and count.kind == "exact" else cause + advice)
    if not family.finding:
        return None, warnings
    if count is None:
        raise InputError(f"{family.finding}. {advice}")
    total = max(count.tests, len(p))
    # A bound settles the matter only if even it allows no discovery.
    if count.kind == "bound" and (np.sort(p) * total / np.arange(1, len(p) + 1) <= alpha).any():
        raise InputError(f"{family.finding}. {advice}")
    return total, [f"{family.finding}; used {_USED[count.kind]}. {advice}"]


def check_total(total: int, tests: int, family: Family) -> list[str]:
    """Refuse a stated count that cannot be right, and warn of one that the table contradicts."""
    count = family.total
    short = count is not None and total < _NEARLY[count.kind] * count.tests
    if family.by and (short or total < tests):
        raise InputError(
            f"{options(total_tests=total)} is too few for all the analyses that are stacked here; "
            f"take them apart with {_count(family)}"
        )
    if total < tests:
        raise InputError(
            f"{setting('total_tests')} is {total:,}, but the table itself has {tests:,}"
        )
    if short:
        return [f"{family.finding}, so a count of {total:,} is too few; use {_count(family)}"]
    return []
