"""Standard errors that cannot serve: zero, as of a constant feature, or infinite."""

import numpy as np

from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.errors import bad_rows
from neurt_jax.steps.densities.null import MAX_Z


def _faults(statistic: Statistic, se: np.ndarray) -> list[tuple[str, np.ndarray]]:
    tested = ~np.isnan(statistic.z)
    faults = ("0", tested & (se == 0)), ("infinite", tested & np.isinf(se))
    return [(f"the standard error is {what}", rows) for what, rows in faults if rows.any()]


def _usable(se: np.ndarray) -> np.ndarray:
    return np.where((se > 0) & np.isfinite(se), se, np.nan)


def given_errors(statistic: Statistic, se: np.ndarray, name: str) -> tuple[Statistic, np.ndarray]:
    """For a column that the user gave: such rows are left untested."""
    if (negative := ~np.isnan(statistic.z) & (se < 0)).any():
        raise bad_rows(name, "should hold positive standard errors", negative, se)
    for reason, rows in _faults(statistic, se):
        statistic = statistic.without(reason, rows)
    return statistic, _usable(se)


def found_errors(statistic: Statistic, se: np.ndarray) -> tuple[Statistic, np.ndarray]:
    """For a column that only stands beside p: a test is kept unless it came of dividing by 0."""
    divided = (se == 0) & (np.abs(statistic.z) >= MAX_Z)
    # Where an ordinary p has such an error too, 0 may be a small one that was rounded.
    if divided.any() and not ((se == 0) & (np.abs(statistic.z) < MAX_Z) & (statistic.z != 0)).any():
        statistic = statistic.without("the standard error is 0", divided)
    notes = ((f"{why}, so the effect's size is unknown", r) for why, r in _faults(statistic, se))
    return statistic._replace(noted=(*statistic.noted, *notes)), _usable(se)
