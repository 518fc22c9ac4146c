"""Find a table that holds only the top hits."""

import numpy as np
from scipy import special

from neurt_jax.checks import counting
from neurt_jax.checks.limits import CHANCE
from neurt_jax.errors import InputError
from neurt_jax.inputs.statistics import Statistic

_TOP_ROWS = 10  # What edgeR and limma print unless asked for more.


def _advice(export: str = "", total: int | None = None) -> str:
    how = f" ({export})" if export else ""
    return (
        "FDR cannot be estimated from the top hits alone; give every test that was run"
        f"{how}, or their count with --total-tests {total or 'N'}"
    )


def check_unfiltered(p: np.ndarray, advice: str = _advice()) -> list[str]:
    """Refuse a table of top hits, and warn of one that may be."""
    n, largest = len(p), float(p.max())
    if largest > 0.9 or n < 5:
        return []
    # A cut leaves a cliff at the weakest test; a table of real signals thins out there.
    edge, tenth, median = np.quantile(-special.ndtri(np.maximum(p, 1e-300) / 2), [0, 0.1, 0.5])
    # The density just under the largest p should have carried on past it.
    absent = np.sum(p > largest / 2) * (1 - largest) / max(largest / 2, 1e-300)
    cut = tenth - edge < 0.5 * (median - tenth) and absent > -2 * np.log(CHANCE)
    if n >= _TOP_ROWS and (largest <= 0.05 or (cut and largest <= 0.5)):
        raise InputError(
            f"the table looks filtered: its {n:,} tests have no p-value above {largest:.3g}. "
            f"{advice}"
        )
    if cut or largest <= 0.05:
        return [f"the table may be filtered: no p-value is above {largest:.3g}. {advice}"]
    return []


def revealed_total(
    p: np.ndarray, statistic: Statistic, alpha: float
) -> tuple[int | None, list[str]]:
    """The count of tests, if an adjusted column shows that weak ones were dropped; and warnings.

    A table cut at a p-value is refused. One that was cut less plainly is analysed with that count.
    """
    count = statistic.cut_from
    if count is not None and not counting.exceeds(
        count, len(p), len(statistic.z), *statistic.whole
    ):
        count = None
    warnings = check_unfiltered(p, _advice(statistic.export, count and count.exact and count.tests))
    if count is None or not counting.lacks_large_p(p):
        return None, warnings
    finding = (
        f"the table is filtered: its adjusted p-values show {'' if count.exact else 'at least '}"
        f"{count.tests:,} tests, and {len(p):,} are here"
    )
    # A bound settles the matter only if even it allows no discovery.
    if not count.exact and (np.sort(p) * count.tests / np.arange(1, len(p) + 1) <= alpha).any():
        raise InputError(f"{finding}. {_advice(statistic.export)}")
    used = "that count" if count.exact else "that bound, so the q-values are lower bounds too"
    return count.tests, [f"{finding}; used {used}. {_advice(statistic.export)}"]
