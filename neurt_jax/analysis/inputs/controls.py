"""Which rows are negative controls."""

import fnmatch
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers, plain
from neurt_jax.errors import InputError, bad_rows, listing, quote

_WORDS = {"yes": "1", "y": "1", "t": "1", "no": "0", "n": "0", "f": "0"}


class Marked(NamedTuple):
    """The rows that are known to be null."""

    name: str
    """How they were chosen, as the user wrote it."""
    rows: np.ndarray
    """Booleans."""


def marked_true(column: pl.Series, remedy: str) -> Marked:
    """From a column of true and false, or of 1 and 0. A missing value is false."""
    _require_labels(column)
    is_plain = column.dtype.is_numeric() or column.dtype == pl.Boolean
    values, is_text = parse_numbers(column if is_plain else plain(column).replace(_WORDS))
    if (bad := is_text | ~(np.isnan(values) | (values == 0) | (values == 1))).any():
        error = bad_rows(column.name, "should be true for a control, and else false", bad, column)
        raise InputError(f"{error}; {remedy}")
    return Marked(column.name, values == 1)


def marked_by_value(column: pl.Series, wanted: str) -> Marked:
    """The rows that have this value, or any of a list of values or patterns, such as "a,ERCC*"."""
    _require_labels(column)
    # Not `tidy`, since "null" and "none" are likely names for a control.
    cells = column.cast(pl.String).str.strip_chars().fill_null("")
    present, chosen = cells.unique().sort(), []
    for value in [wanted] if wanted.strip() in present else wanted.split(","):
        if not (matching := _matching(value.strip(), present)):
            raise InputError(
                f"column {quote(column.name)} has no value {quote(value)} to mark the controls, "
                f"but {listing(present)}"
            )
        chosen += matching
    return Marked(f"{column.name}={wanted}", cells.is_in(chosen).to_numpy())


def _matching(value: str, present: pl.Series) -> list[str]:
    """Exactly or as a number; or else as a pattern, in any case."""
    (number,) = parse_numbers(pl.Series([value])).values
    if same := present.filter(
        (parse_numbers(present).values == number) | (present == value).to_numpy()
    ).to_list():
        return same
    return [cell for cell in present if fnmatch.fnmatchcase(cell.casefold(), value.casefold())]


def _require_labels(column: pl.Series) -> None:
    if is_opaque(column):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it marks no rows")
