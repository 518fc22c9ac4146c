"""p-values as people write them: with bounds, just over 1, or as logs."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import parse_numbers, plain, require_numbers
from neurt_jax.errors import bad_rows, quote

_HAIR = 1e-6  # Sums of floats overshoot 1 by far less than this.


class PValues(NamedTuple):
    """A column of p-values, and what was assumed in reading it."""

    log: np.ndarray
    """Natural logs; NaN where a cell is missing."""
    remarks: tuple[str, ...] = ()
    notes: tuple[tuple[str, np.ndarray], ...] = ()
    """Texts, with the rows that each is about."""


def read_p_values(column: pl.Series, decimal: str | None = None) -> PValues:
    """Read p without underflow, and never take one for smaller than it may be."""
    p, is_text = parse_numbers(column, decimal)
    remarks, notes = [], []
    if is_text.any():
        rows = np.flatnonzero(is_text)
        parts = plain(column.gather(rows)).str.extract_groups(r"^p?\s*([<>\u2264\u2265])=?\s*(.+)$")
        sign, bound = parts.struct.unnest()
        values = parse_numbers(bound, decimal).values
        above = sign.is_in([">", "\u2265"]).fill_null(False).to_numpy()
        p[rows] = np.where(above & (values <= 1), 1, values)
        if (bad := is_text & np.isnan(p)).any():
            raise bad_rows(column.name, "should hold numbers, but has text", bad, column)
        notes.append(("p is given as a bound; its largest value was used", is_text))
        remarks.append(
            f"{len(rows):,} p-values are bounds, such as {quote(column[int(rows[0])])}; "
            "each was taken at the largest value that it allows"
        )
    if (outside := (p < 0) | (p > 1 + _HAIR)).any():
        raise bad_rows(column.name, "should hold p-values, from 0 to 1", outside, column)
    return PValues(_logs(np.minimum(p, 1), column), tuple(remarks), tuple(notes))


def read_logged_p_values(column: pl.Series, base: float, decimal: str | None) -> PValues:
    """Read -log p or log p. The values say which, since no p is over 1."""
    values = require_numbers(column, decimal)
    log_p = math.log(base) * (values if np.sum(values < 0) > np.sum(values > 0) else -values)
    if (outside := log_p > _HAIR).any():
        raise bad_rows(column.name, "should hold -log10 p, at least 0", outside, column)
    return PValues(np.minimum(log_p, 0))


def _logs(p: np.ndarray, column: pl.Series) -> np.ndarray:
    """Text such as 1e-400 is 0 as a float, so its log is taken from its parts."""
    with np.errstate(divide="ignore"):
        log_p = np.log(p)
        if column.dtype == pl.String and (tiny := np.flatnonzero(p == 0)).size:
            text = plain(column.gather(tiny)).str.strip_chars_start("p<=\u2264 ")
            parts = text.str.replace(",", ".").str.split_exact("e", 1).struct.unnest()
            mantissa, exponent = (
                part.cast(pl.Float64, strict=False).fill_null(0).to_numpy() for part in parts
            )
            log_p[tiny] = np.log(np.abs(mantissa)) + exponent * math.log(10)
    return log_p
