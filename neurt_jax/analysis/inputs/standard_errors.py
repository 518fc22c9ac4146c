"""Standard errors: those that cannot serve, being zero or infinite, and the units they give."""

import numpy as np

from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.analysis.inputs.student import NEARLY_NORMAL, Student, implied_df
from neurt_jax.errors import bad_rows
from neurt_jax.steps.densities.null import MAX_Z

_CLEAR_Z = 2.0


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


def beside_estimates(
    statistic: Statistic,
    estimate: np.ndarray,
    *,
    se: np.ndarray | None = None,
    t: np.ndarray | None = None,
) -> tuple[Statistic, np.ndarray]:
    """The tests with their t, and the standard errors, from either of those two."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if se is None:
            se = _usable(np.abs(estimate / t))
            # An estimate that was rounded to 0 tells nothing of its error, and hardly needs one.
            se[np.isnan(se) & (np.abs(statistic.z) < 1)] = np.nanmedian(se)
        t = estimate / se if t is None else t
    if statistic.student is not None:
        return statistic, se
    t = np.copysign(np.where(np.isnan(t), statistic.z, t), statistic.z)
    z = statistic.z if statistic.floor is None else np.where(statistic.floor, np.nan, statistic.z)
    df = implied_df(t, z)
    student = Student(t, np.broadcast_to(np.inf, t.shape) if df is None else df)
    return statistic._replace(student=student), se


def with_few_df(statistic: Statistic, se: np.ndarray | None) -> Student | None:
    """The t statistics, if effects must come from their likelihood and not from that of z."""
    if se is None or (student := statistic.student) is None:
        return None
    df = student.df[~np.isnan(statistic.z)]
    return student if len(df) and np.quantile(df, 0.1, method="lower") < NEARLY_NORMAL else None


def per_unit_of_z(statistic: Statistic, se: np.ndarray | None) -> np.ndarray | None:
    """The standard errors, widened to |estimate / z| where z falls short of estimate / se.

    It does for a t, and for a p that underflows. Large effects must not shrink for that.
    """
    if se is None or statistic.student is None:
        return se
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(statistic.student.t / statistic.z)
    return se * np.where(
        (np.abs(statistic.z) > _CLEAR_Z) & (ratio > 1) & (ratio < np.inf), ratio, 1
    )
