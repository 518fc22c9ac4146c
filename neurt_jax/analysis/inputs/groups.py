"""Labels of any kind as the numbers of groups."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import tidy
from neurt_jax.errors import bad_rows


class Groups(NamedTuple):
    """Which tested rows may depend on each other."""

    name: str
    numbers: np.ndarray
    """From 0, in the order of the labels."""

    @property
    def size(self) -> int:
        """How many groups there are."""
        return int(self.numbers.max()) + 1


def number_groups(column: pl.Series, tested: np.ndarray) -> Groups:
    """Number the tested rows' labels. Each must have one."""
    labels = column.fill_nan(None) if column.dtype.is_float() else column
    distinct = labels.filter(tested).unique(maintain_order=True)
    # A table has few labels, so they are tidied once each.
    clean = distinct if column.dtype.is_numeric() else tidy(distinct)
    if clean.has_nulls():
        missing = (labels if column.dtype.is_numeric() else tidy(labels)).is_null().to_numpy()
        raise bad_rows(column.name, "must give every test a group", missing & tested, column)
    names = clean.unique().sort()
    numbers = clean.replace_strict(names, pl.int_range(len(names), eager=True, dtype=pl.Int32))
    numbered = labels.filter(tested).replace_strict(distinct, numbers, return_dtype=pl.Int32)
    return Groups(column.name, numbered.to_numpy())
