"""A SciPy sparse matrix as columns. The network is dense, so the matrix is measured first."""

import sys
from typing import Any

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.encoding import MAX_FEATURES
from neurt_jax.errors import InputError

MAX_CELLS = 200_000_000  # A fit holds several dense copies, which at this size take some gigabytes.


def is_sparse(values: object) -> bool:
    """Nothing can be sparse unless SciPy's module is loaded, which is slow."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(values)


def sparse_columns(name: str, matrix: Any) -> list[pl.Series]:  # noqa: ANN401
    """Columns that are named as those of an array are. A tag takes a bit for each row."""
    if matrix.ndim > 2 or matrix.dtype.kind not in "fiub":
        raise InputError(f"{name} must be a real matrix; got {matrix.dtype} of {matrix.shape}")
    rows, width = matrix.shape[0], matrix.shape[1] if matrix.ndim == 2 else 1
    if width > MAX_FEATURES or rows * width > MAX_CELLS:
        raise InputError(
            f"{name} is a sparse matrix of {rows:,} rows by {width:,} columns, and is made dense "
            f"to fit; the limits are {MAX_FEATURES:,} columns and {MAX_CELLS:,} cells, zeros "
            "included. Leave out the rarest columns"
        )
    by_column = (matrix if matrix.ndim == 2 else matrix.reshape((rows, 1))).tocsc(copy=True)
    by_column.sum_duplicates()
    columns = []
    for number in range(width):
        entries = slice(*by_column.indptr[number : number + 2])
        values = by_column.data[entries]
        column = np.zeros(rows, bool if (values == 1).all() else float)
        column[by_column.indices[entries]] = values
        columns.append(pl.Series(f"{name}{number + 1}" if matrix.ndim == 2 else name, column))
    return columns
