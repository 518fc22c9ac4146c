"""Loci: windows of one width along each chromosome."""

import numbers
import re

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.groups import NO_FAMILY, Membership, number_families
from neurt_jax.errors import InputError, bad_rows
from neurt_jax.options import setting
from neurt_jax.tables.schema.chromosomes import spelt_alike

_WIDTH = re.compile(r"(\d+\.?\d*(?:e\d+)?) *(?:([km])b?|bp?)?")
_UNITS = {None: 1, "k": 10**3, "m": 10**6}
FARTHEST = 2**36


def read_width(width: object) -> int:
    """In bases, from a number or from text such as "500kb"."""
    bases = float(width) if isinstance(width, numbers.Real) and width is not True else 0.0
    if isinstance(width, str) and (match := _WIDTH.fullmatch(width.strip().lower())):
        bases = round(float(match[1]) * _UNITS[match[2]], 3)
    if not 1 <= bases < FARTHEST or bases % 1:
        raise InputError(
            f"{setting('loci')} must be a width in bases, such as 500000 or 500kb; got {width!r}"
        )
    return int(bases)


def require_positions(name: str, position: np.ndarray) -> None:
    """Refuse what cannot be a place on a chromosome."""
    if (bad := (position < 0) | (position >= FARTHEST)).any():
        raise bad_rows(name, "should hold positions, from 0", bad, position)


def windows(chromosome: pl.Series, name: str, position: np.ndarray, width: int) -> Membership:
    """The first window is from 1 to ``width``. A row that has no place is in none."""
    require_positions(name, position)
    _, chromosomes, number, _ = number_families(spelt_alike(chromosome))
    is_placed = (number != NO_FAMILY) & ~np.isnan(position)
    window = (np.maximum(position[is_placed] - 1, 0) // width).astype(np.int64)
    codes, inverse = np.unique(
        number[is_placed].astype(np.int64) * 2 * FARTHEST + window, return_inverse=True
    )
    places = np.full(len(position), NO_FAMILY, np.int32)
    places[is_placed] = inverse
    number, window = np.divmod(codes, 2 * FARTHEST)
    parts = pl.DataFrame(
        {"on": pl.Series(chromosomes.tolist(), strict=False)[number], "start": window * width}
    )
    on = pl.col("on").cast(pl.String).str.strip_suffix(".0")
    labels = parts.select(pl.format("{}:{}-{}", on, pl.col("start") + 1, pl.col("start") + width))
    adjoins_next = np.diff(codes, append=-1) == 1
    return Membership(
        f"windows of {width:,} bases", labels.to_series().to_numpy(), places, adjoins_next
    )
