"""A row's covariates, group, standard error and other labels: all but its statistic."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.controls import Marked
from neurt_jax.analysis.inputs.groups import Membership

if TYPE_CHECKING:
    import pandas


class Columns(NamedTuple):
    """Each has a value for every row, tested or not."""

    x: Sequence[pl.Series] = ()
    aux: Sequence[pl.Series] = ()
    groups: pl.Series | None = None
    se: np.ndarray | None = None
    decimal: str | None = None
    """The decimal mark of the file that they came from."""
    labels: "pandas.Index | None" = None
    vouched: Sequence[str] = ()
    """The covariates that a table's layout knows to be valid."""
    controls: Marked | None = None
    families: Membership | None = None
    screened: int = 0
    """How many sets were screened for use in ``x``."""
