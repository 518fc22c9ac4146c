"""t statistics: their z, and the degrees of freedom that their p-values imply."""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.blocks import by_blocks
from neurt_jax.errors import bad_rows

NEARLY_NORMAL = 100.0
"""From this many degrees of freedom, an estimate's error is taken to be normal."""
_TELLING_T = 2.0  # The p of a smaller t says little of its degrees of freedom.
_SAMPLE = 1000


class Student(NamedTuple):
    """Each row's t, which is its estimate over its standard error."""

    t: np.ndarray
    df: np.ndarray


def checked(t: np.ndarray, df: np.ndarray, name: str) -> Student:
    """With the degrees of freedom in the column ``name``. Where they are missing, so is t."""
    if (bad := (df <= 0) & ~np.isnan(t)).any():
        raise bad_rows(name, "should hold degrees of freedom, above 0", bad, df)
    return Student(np.where(np.isnan(df), np.nan, t), df)


def t_as_z(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The z that has the same tail probability."""

    def convert(t: np.ndarray, df: np.ndarray) -> np.ndarray:
        size, df = np.abs(t), np.minimum(df, 1e15)
        z = -special.ndtri(special.stdtr(df, -size))
        with np.errstate(over="ignore", invalid="ignore"):
            # Where the tail underflows, its exponent decides.
            return np.copysign(np.where(np.isinf(z), np.sqrt(df * np.log1p(size**2 / df)), z), t)

    return by_blocks(convert, t, df)


def implied_df(t: np.ndarray, z: np.ndarray) -> np.ndarray | None:
    """Those under which each t has the p of its z; None unless they are usually few."""

    def solve(rows: np.ndarray) -> np.ndarray:
        size, tail = np.abs(t[rows]), special.ndtr(-np.abs(z[rows]))
        # A tail that is no heavier than the normal one has no solution.
        df = np.where(tail > special.ndtr(-size), special.stdtridf(tail, -size), np.inf)
        return np.clip(np.nan_to_num(df, nan=np.inf), 1, 10 * NEARLY_NORMAL)

    rows = np.flatnonzero(np.isfinite(t + z) & (np.abs(t) > _TELLING_T))
    # Sorted, the sample does not depend on the order of the rows.
    sample = thinned(rows[np.argsort(np.abs(t[rows]))], _SAMPLE)
    if not len(rows) or (usual := np.median(solve(sample))) >= NEARLY_NORMAL:
        return None
    df = np.full(len(t), usual)
    df[rows] = by_blocks(solve, rows)
    return df
