"""Reproduce a column of adjusted p-values, as far as the printed digits allow."""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.checks.limits import CHANCE
from neurt_jax.analysis.inputs.rounding import Range, unrounded
from neurt_jax.steps.selection.corrections import Correction

_METHODS: tuple[Correction, ...] = ("bh", "bonferroni", "by", "holm")
_TOP = 50_000  # The strongest tests of a larger table are enough to check.
_SLACK = 2e-3  # For single precision, and a test or two that were counted otherwise.
_ROWS, _VALUES = 0.98, 0.9  # The shares of rows, and of distinct values, that must agree.
_FEWEST = 3
_LOOKED_AT, _MOST_TESTS = 10, 1e15
_SMALL, _CLEAR = 0.05, 0.25
_LATTICE_ROWS, _LATTICE_RANKS = 30, 50


class Match(NamedTuple):
    """An adjustment that gives the column."""

    method: Correction
    tests: int
    is_certain: bool = True
    """Whether every row bears it out, and no other count would do as well."""


class Pair:
    """Rows that have both a p and an adjusted p, from the strongest down."""

    def __init__(self, p: np.ndarray, q: np.ndarray) -> None:
        rows = np.flatnonzero(~np.isnan(p + q))
        self.size = len(rows)
        if self.size > _TOP:
            rows = rows[p[rows] <= np.partition(p[rows], _TOP)[_TOP]]
        rows = rows[np.lexsort((q[rows], p[rows]))]
        self.p, self.q = p[rows], q[rows]
        self._p, self._q = unrounded(self.p), unrounded(self.q)
        self._telling = (np.minimum(self.p, self.q) > 1e-290) & (np.maximum(self.p, self.q) < 1)
        # BH's running minimum leaves its own ratio only at the end of each run of equal values.
        self._ends = self._telling & np.append(self.q[1:] > self.q[:-1], False)

    @property
    def tells(self) -> bool:
        """Whether there is anything to go by. Every adjustment leaves 0 and 1 as they are."""
        return bool(self._telling.any())

    def _fits(self, method: Correction, tests: int) -> bool:
        share = min(tests / len(self.p), 1)  # Storey's count is of the nulls alone.
        bounds = (share * np.maximum.accumulate(p.clip(0, 1)) for p in self._p)
        low, high = (adjusted(p, method, max(tests, len(p))) for p in bounds)
        if method in ("bh", "by") and tests != len(self.p):
            low = np.minimum(low, self._q.low[-1])  # An absent test may have set the last run.
        agrees = (low <= self._q.high * (1 + _SLACK)) & (high >= self._q.low * (1 - _SLACK))
        values = np.append(True, self.q[1:] != self.q[:-1])
        return bool(agrees.mean() >= _ROWS and agrees[values].mean() >= _VALUES)

    def whole(self) -> Match | None:
        """The adjustment of just these tests that gives the column."""
        methods = (method for method in _METHODS if self.tells and self._fits(method, self.size))
        return next((Match(method, self.size) for method in methods), None)

    def counted(self, *, bonferroni: bool = False) -> Match | None:
        """The same for any count of tests. Under BH, the absent ones must be the weakest."""
        rank = np.arange(1, len(self.p) + 1)
        tries: list[tuple[Correction, np.ndarray, np.ndarray, int]] = [
            ("bonferroni", self._telling, rank**0, 1 if bonferroni else _FEWEST),
            ("bh", self._ends, rank, _FEWEST),
        ]
        for method, rows, factor, fewest in tries:
            if len(np.unique(self.p[rows])) < fewest:
                continue
            p, q = self._p.at(rows), self._q.at(rows)
            counts = Range(q.low * factor[rows] / p.high, q.high * factor[rows] / p.low)
            if (tests := _shared(counts)) and self._fits(method, tests):
                return Match(method, tests, counts.high.min() - counts.low.max() < 1)
        return None

    def within_small_groups(self) -> bool:
        """Whether it adjusts within groups that are not known, as of pairwise comparisons.

        Each method multiplies a group's least p by the group's size, so many ratios are whole.
        """
        if not self.tells or (self._q.high < self._p.low * (1 - _SLACK)).any():
            return False
        p, q = (values.at(self._telling & (self.p < _SMALL)) for values in (self._p, self._q))
        low, high = q.low / p.high, q.high / p.low
        # Twice a p may be its two-sided form.
        is_clear = (low > 2.5) & (high - low < _CLEAR)
        hits = np.sum(is_clear & (np.ceil(low) <= high))
        return bool(
            hits >= _FEWEST and special.pdtrc(hits - 1, (high - low)[is_clear].sum()) < CHANCE**2
        )

    def scattered(self) -> Match | None:
        """BH's count where rows are absent here and there, so that only the top ranks are true."""
        ratio = self.p[self._ends] / self.q[self._ends]  # Each is a rank over the count.
        rank = np.flatnonzero(self._ends) + 1
        counts = (rank / ratio)[:_LOOKED_AT]
        if len(counts) < _FEWEST or np.median(counts) > _MOST_TESTS:
            return None
        # Counts that agree less well than their digits allow come of ranks that have gaps.
        p, q = self._p.at(self._ends), self._q.at(self._ends)
        rounding = (p.high / p.low * q.high / q.low - 1)[:_LOOKED_AT]
        agreement = _SLACK + np.minimum(rounding, 0.5 / rank[:_LOOKED_AT])
        if np.mean(np.abs(counts / np.median(counts) - 1) < agreement) > 0.7:
            return Match("bh", round(np.median(counts)), False)
        if len(ratio := ratio[:_LATTICE_ROWS]) < _LOOKED_AT:
            return None
        for first in range(1, rank[0] + _LATTICE_RANKS):
            ranks = ratio * first / ratio[0]
            whole = np.abs(ranks - ranks.round()) < 0.05
            if whole.mean() > 0.7 and (np.diff(ranks[whole]) > 0.9).all():
                tests = round(np.median(ranks.round()[whole] / ratio[whole]))
                return Match("bh", tests, False) if first >= rank[0] else None
        return None


def _shared(counts: Range) -> int | None:
    """The count that every range allows, or failing that the middle one."""
    low, high = counts.low.max(), counts.high.min()
    tests = (low + high) / 2 if low <= high else np.median((counts.low + counts.high) / 2)
    return round(tests) if tests < _MOST_TESTS else None
