"""Take a table apart by the values of some columns."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, tidy
from neurt_jax.errors import InputError, quote
from neurt_jax.options import options
from neurt_jax.tables.schema.view import MAX_PARTS

_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"


class Part(NamedTuple):
    """The rows of one analysis."""

    key: Hashable
    """The column's value, or a tuple of several columns' values. A missing one is None."""
    label: str
    rows: np.ndarray


def split(columns: Sequence[pl.Series], *, from_text: bool) -> list[Part]:
    """The parts in order of appearance. In a file, whole numbers may have been read as text."""
    for column in filter(is_opaque, columns):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it has no labels")
    cells = pl.DataFrame({str(place): _labels(column) for place, column in enumerate(columns)})
    parts = cells.with_row_index("row").group_by(cells.columns, maintain_order=True).agg("row")
    if parts.height > MAX_PARTS:
        by = options(by=",".join(column.name for column in columns))
        raise InputError(
            f"{by} gives {parts.height:,} analyses, and the limit is {MAX_PARTS:,}; it should name "
            "the contrast, cluster or trait, not the test"
        )
    first = parts["row"].list.first()
    keys = (_keys(c.gather(first), parts[str(i)], from_text) for i, c in enumerate(columns))
    texts = pl.concat_str(pl.exclude("row").fill_null("(missing)"), separator=" | ")
    labels = parts.select(texts).to_series()
    return [
        Part(key if len(key) > 1 else key[0], label, rows.to_numpy().astype(np.intp))
        for key, label, rows in zip(zip(*keys, strict=True), labels, parts["row"], strict=True)
    ]


def _labels(column: pl.Series) -> pl.Series:
    # -0.0 is 0.0 as a key, so it must be as a label.
    return tidy(column.replace(0.0, 0.0) if column.dtype.is_float() else column)


def _keys(values: pl.Series, labels: pl.Series, from_text: bool) -> list[Hashable]:
    if values.dtype != pl.String:
        return [label and value for label, value in zip(labels, values, strict=True)]
    return (whole_if_all_are(labels) if from_text else labels).to_list()


def whole_if_all_are(labels: pl.Series) -> pl.Series:
    """A file's labels as integers, if each is written as one or is missing."""
    if labels.dtype != pl.String or not tidy(labels.unique()).str.contains(_WHOLE).all():
        return labels
    return tidy(labels).cast(pl.Int64)
