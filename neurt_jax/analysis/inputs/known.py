"""A row's covariates, group, standard error and other labels: all but its statistic."""

from collections.abc import Collection, Mapping, Sequence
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
    studies: Collection[str] = ()
    """The covariates that are known to be another test's statistic."""
    sets: Mapping[str, Mapping[str, float]] = {}
    """For each covariate that is the score of some sets, their log enrichments."""
    sources: Mapping[str, tuple[str, ...]] = {}
    """For each covariate of a table, its ``source``, as the encoding records it."""
    may_group: bool = True
    """Whether ``groups`` may be inferred, if there are none."""

    def without(self, names: Collection[str]) -> "Columns":
        """Without these covariates."""
        return self._replace(
            x=[column for column in self.x if column.name not in names],
            aux=[column for column in self.aux if column.name not in names],
        )
