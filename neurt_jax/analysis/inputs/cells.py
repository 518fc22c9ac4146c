"""What the text in a cell means: a number, a missing value, or neither."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.errors import bad_rows

MISSING = (
    *("", ".", "-", "--", "?", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "-nan", "null"),
    *("none", "missing", "<na>", "#na", "#n/a", "#num!", "#div/0!", "#value!", "#null!", "\\n"),
)
_SPACES = " \t\r\n\u00a0\u202f\u2009\ufeff"
# A number in groups of three digits, by the file's decimal mark.
_GROUPED = {
    ".": r"^[+-]?[1-9]\d{0,2}([, '\x{a0}\x{202f}\x{2019}]\d{3})+(\.\d*)?$",
    ",": r"^[+-]?[1-9]\d{0,2}([. '\x{a0}\x{202f}\x{2019}]\d{3})+(,\d*)?$",
}
_CLEAR_DECIMAL = r"^[+-]?(0?{0}\d+|\d*{0}(\d{{1,2}}|\d{{4,}})|\d{{4,}}{0}\d+|\d*{0}\d+e[+-]?\d+)$"
_WORDS = {"true": "1", "false": "0", "\u221e": "inf", "-\u221e": "-inf"}
_SAMPLE = 2000


class Numbers(NamedTuple):
    """A column read as numbers."""

    values: np.ndarray
    """float64; NaN where the cell is missing or is text."""
    is_text: np.ndarray


def is_opaque(column: pl.Series) -> bool:
    """Whether its cells are lists, bytes or objects, and so neither numbers nor labels."""
    return column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object)


def tidy(column: pl.Series) -> pl.Series:
    """Text without surrounding spaces, and null for every spelling of missing."""
    text = column.cast(pl.String).str.strip_chars(_SPACES)
    missing = text.str.to_lowercase().is_in(MISSING)
    return pl.select(pl.when(missing).then(None).otherwise(text)).to_series().alias(column.name)


def plain(column: pl.Series) -> pl.Series:
    """Tidy text in lower case, with ordinary minus signs."""
    text = tidy(column).str.to_lowercase().str.replace_all("\u2212", "-", literal=True)
    return text.str.strip_prefix("'")


def decimal_sample(height: int) -> slice:
    """The rows that ``decimal_mark`` looks at. It looks at all of these."""
    return slice(None, None, max(-(-height // _SAMPLE), 1))


def decimal_mark(*columns: pl.Series) -> str | None:
    """The decimal mark that most cells prove; None if none does, as "1,234" does not."""
    votes = {".": 0, ",": 0}
    for column in columns:
        if column.dtype == pl.String:
            text = plain(column[decimal_sample(len(column))])
            for mark in votes:
                votes[mark] += int(text.str.contains(_CLEAR_DECIMAL.format(f"[{mark}]")).sum())
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _normalised(column: pl.Series, decimal: str) -> pl.Series:
    text = plain(column)
    ungrouped = text.str.replace_all(rf"[^\d{decimal}+-]", "")
    text = ungrouped.zip_with(text.str.contains(_GROUPED[decimal]).fill_null(False), text)
    return text.str.replace(decimal, ".", literal=True)


def parse_numbers(column: pl.Series, decimal: str | None = None) -> Numbers:
    """Read a column as numbers. Its cells decide the decimal mark; failing that, ``decimal``."""
    if column.dtype.is_temporal():
        column = column.to_physical()
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64).to_numpy(writable=True)
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, of which NumPy would warn.
        return Numbers(values, np.zeros(len(column), bool))
    column = column.cast(pl.String)
    return parse_text(column, decimal_mark(column) or decimal or ".")


def parse_text(column: pl.Series, decimal: str) -> Numbers:
    """Read text as numbers with this decimal mark."""
    values = column.cast(pl.Float64, strict=False).to_numpy(writable=True)
    is_text = np.zeros(len(column), bool)
    # Only the cells that are not plain numbers take the slow road.
    odd = np.flatnonzero(np.isnan(values)) if decimal == "." else np.arange(len(column))
    if not odd.size:
        return Numbers(values, is_text)
    text = _normalised(column.gather(odd), decimal).replace(_WORDS)
    parsed = text.str.strip_suffix("%").str.strip_chars_end(_SPACES).cast(pl.Float64, strict=False)
    values[odd] = parsed.to_numpy() / np.where(text.str.ends_with("%").fill_null(False), 100, 1)
    is_text[odd] = (parsed.is_null() & text.is_not_null()).to_numpy()
    return Numbers(values, is_text)


def require_numbers(column: pl.Series, decimal: str | None = None) -> np.ndarray:
    """A column that must hold numbers, as float64 with NaN for missing."""
    values, is_text = parse_numbers(column, decimal)
    if is_text.any():
        raise bad_rows(column.name, "should hold numbers, but has text", is_text, column)
    return values
