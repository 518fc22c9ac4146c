"""An analysis, with the rows of the table that it is of."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.records import Analysis


class Part(NamedTuple):
    """One analysis: of the whole table, or of the rows with one value of ``--by``."""

    label: str | None
    rows: np.ndarray | None
    result: Analysis | None
    """None if no row had a statistic."""
    note: np.ndarray | None = None
    ids: pl.Series | None = None
    chromosome: pl.Series | None = None
    position: pl.Series | None = None
