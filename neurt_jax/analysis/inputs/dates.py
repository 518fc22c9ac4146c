"""Dates and times as covariates: days since 1970."""

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import Numbers, tidy

ISO = "%Y-%m-%d"
_FORMATS = (ISO, "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d-%b-%Y", "%d %b %Y")
_DAY = r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/. ]\w{1,3}[-/. ]\d{4}"
_PARTS = rf"^({_DAY})(?:[T ]+(\d.*?)\s*(?:Z|UTC|GMT)?)?$"  # The day, and any time of day.
_CLOCKS = "%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f%p", "%I:%M%p"
_TIMES = (*_CLOCKS, *(f"{clock}%#z" for clock in _CLOCKS))
_MOSTLY = 0.9


def date_format(column: pl.Series) -> str | None:
    """The format that fits the most cells, if that is nearly all and no other fits as many.

    03/04/2020 is no date until another cell shows which is the month.
    """
    if column.dtype in (pl.Date, pl.Datetime):
        return ISO
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    days = tidy(column.unique()).drop_nulls().str.extract(_PARTS)
    if not len(days) or days.count() < _MOSTLY * len(days):
        return None
    fits = {form: days.str.to_date(form, strict=False).count() for form in _FORMATS}
    best, second = sorted(fits, key=fits.__getitem__, reverse=True)[:2]
    return best if fits[second] < fits[best] >= _MOSTLY * len(days) else None


def parse_dates(column: pl.Series, form: str) -> Numbers:
    """ISO dates are read under any format, as that is how frames and workbooks give them."""
    text = tidy(column)
    day, time = text.str.extract_groups(_PARTS).struct.unnest()
    dates = day.str.to_date(form, strict=False).fill_null(day.str.to_date(ISO, strict=False))
    days = dates.to_physical().cast(pl.Float64).to_numpy() + _share_of_day(time)
    return Numbers(days, np.isnan(days) & text.is_not_null().to_numpy())


def _share_of_day(time: pl.Series) -> np.ndarray:
    """In UTC, if a zone is given; NaN for what is no time."""
    cells = "1970-01-01 " + time.fill_null("00:00").str.replace_all(" ", "")
    parsed = (cells.str.to_datetime(f"{ISO} {form}", strict=False) for form in _TIMES)
    milliseconds = pl.select(pl.coalesce(times.dt.epoch("ms") for times in parsed)).to_series()
    return milliseconds.to_numpy() / (24 * 3600 * 1000)
