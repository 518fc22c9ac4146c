"""How far a printed number may be from the one that was computed."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.inputs.thinning import thinned

_MOST_DIGITS, _BANDS, _SAMPLE = 9, 6, 200
_TINY = 1e-300


class Range(NamedTuple):
    """The least and the greatest value that each cell allows."""

    low: np.ndarray
    high: np.ndarray

    def at(self, rows: np.ndarray) -> "Range":
        """Some of the cells."""
        return Range(self.low[rows], self.high[rows])


def _digits(mantissas: np.ndarray) -> int:
    for digits in range(1, _MOST_DIGITS):
        scaled = mantissas * 10.0 ** (digits - 1)
        if (np.abs(scaled - scaled.round()) < 1e-4).all():
            return digits
    return _MOST_DIGITS


def unrounded(values: np.ndarray) -> Range:
    """The range of each size, from the digits that its column uses.

    Each power of ten is judged apart, since a spreadsheet writes 0.000123456 beside 1.23E-05.
    """
    size, half = np.abs(values), np.zeros(len(values))
    rows = np.flatnonzero(np.isfinite(size) & (size > _TINY))
    if len(np.unique(size[thinned(rows, _SAMPLE * _SAMPLE)])) >= 3:
        exponent = np.floor(np.log10(size[rows]) + 1e-12)
        band, digits = np.clip(exponent, -_BANDS, _BANDS), 0
        for level in np.unique(band):
            members = np.flatnonzero(band == level)
            sampled = thinned(members, _SAMPLE)
            # A lone 1 among p-values has as many digits as those just under it.
            digits = max(
                _digits(size[rows[sampled]] / 10 ** exponent[sampled]), digits * (level >= 0)
            )
            half[rows[members]] = 0.5 * 10 ** (exponent[members] - digits + 1)
    zeros = size <= _TINY
    high = np.where(zeros, size[rows].min() if len(rows) else _TINY, size + half)
    return Range(np.where(zeros, 0, size - half), high)
