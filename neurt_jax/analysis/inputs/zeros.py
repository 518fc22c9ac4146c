"""What a p of 0 means, judged by the p-values next to it.

It is under the column's resolution if those stop at a floor, and an underflow if they run down
towards the least number that can be held. Otherwise it was written where no test was run.
benchmarks/zeros.py measures how often each is recognised.
"""

import math
import numbers
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.pvalues import PValues
from neurt_jax.analysis.inputs.rounding import unrounded
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.errors import InputError
from neurt_jax.options import setting

FINEST = 1e-7
"""A lower floor is so far out in the tail that it hides nothing."""
_FEWEST_TESTS, _COARSE_GRID_TESTS = 20, 100
_COARSE_GRID = 0.02
_LEAST_VALUES = 200
_NEIGHBOURS = 30
# So many of the least p are looked at, and B may be up to so many times 1 / the least of all.
_FRACTIONS, _DENOMINATORS = 10, 6
_FLOAT32 = float(np.finfo(np.float32).eps)
_FLOOR_EVIDENCE = 5.0  # A log likelihood ratio.
# Where p becomes 0: as 1 less a distribution function; in float32, without or with subnormal
# numbers; and in float64.
_LIMITS = 2.3e-16, 1.2e-38, 1.5e-45, 1e-300
_NEAR = 0.8  # A limit is in question only if the least p has this share of its logarithm.
_TAIL_INDEX = 0.5  # Of a Pareto tail of -log p. That is a Cauchy tail of z, so none is heavier.
_CHANCE = 1e-3
_SIGNIFICANT = 0.01  # By Bonferroni's test. If the least p is not, nothing runs down.


class Zeros(NamedTuple):
    """p-values with their zeros read."""

    p: PValues
    unexplained: np.ndarray | None = None
    """The zeros, if the other p-values give no cause for them."""


def checked_bound(bound: object) -> float | None:
    """What the user says that a p of 0 is under."""
    if bound is None:
        return None
    if not isinstance(bound, numbers.Real) or not 0 < float(bound) < 1:
        raise InputError(f"{setting('zeros_under')} must lie between 0 and 1; got {bound!r}")
    return float(bound)


def read_zeros(read: PValues, *, resampled: bool = False, bound: float | None = None) -> Zeros:
    """``resampled`` p come from permutations. A ``bound`` is the user's word for what 0 means."""
    zeros = np.isneginf(read.log)
    if not zeros.any():
        return Zeros(read)
    if bound is not None:
        return Zeros(_as_bound(read, zeros, bound, "as you said"))
    log_p = read.log[np.isfinite(read.log)]
    count, tests = int(zeros.sum()), int(zeros.sum()) + len(log_p)
    if tests < _FEWEST_TESTS:  # There is nothing to judge by.
        return Zeros(read)
    if not len(log_p):
        return Zeros(read, zeros)
    p = np.exp(log_p)
    tail = np.sort(np.partition(log_p, min(_NEIGHBOURS, len(p) - 1))[: _NEIGHBOURS + 1])
    least = math.exp(tail[0])
    distinct = np.unique(p)[:_LEAST_VALUES]
    grid = _grid_step(distinct, tests)
    step = grid or _last_decimal(p)
    has_gap = 2 * (step or 0) < least < 1
    if has_gap and (resampled or _stops_abruptly(tail, count, p) or _are_fractions(distinct)):
        why = "the other p-values stop there"
        return Zeros(_as_bound(read, zeros, least, why) if least >= FINEST else read)
    if step:
        # On a grid 0 is a value like any other, though hardly that of most tests.
        is_ordinary = (grid or resampled) and 2 * count < tests
        if is_ordinary or _runs_down(tail, count, step):
            return Zeros(_raised_by(read, zeros, step) if step >= FINEST else read)
    elif least * tests < _SIGNIFICANT:
        near = (limit for limit in _LIMITS if limit / 3 < least < limit**_NEAR)
        if _runs_down(tail, count, next(near, _LIMITS[-1])):
            remark = f"p = 0 was read as an underflow ({count:,} in all; the next is {least:.2g})"
            return Zeros(read._replace(remarks=(*read.remarks, remark)))
    return Zeros(read, zeros)


def _as_bound(read: PValues, zeros: np.ndarray, bound: float, why: str) -> PValues:
    log_p = np.where(zeros, math.log(bound), read.log)
    return _noted(read, log_p, zeros, bound, f"p = 0 was read as {bound:.3g}: {why}")


def _raised_by(read: PValues, zeros: np.ndarray, step: float) -> PValues:
    """b / B is too small a p; (b + 1) / (B + 1) is exact (Phipson and Smyth 2010)."""
    remark = (
        f"the p-values lie on a grid of {step:.3g}, as permutations or rounding give, so 0 "
        f"means only under {step:.3g}; every p was raised by one step"
    )
    return _noted(read, np.log((np.exp(read.log) + step) / (1 + step)), zeros, step, remark)


def _noted(
    read: PValues, log_p: np.ndarray, zeros: np.ndarray, bound: float, remark: str
) -> PValues:
    note = f"p = 0 was read as under {bound:.3g}", zeros
    return PValues(log_p, (*read.remarks, remark), (*read.notes, note))


def _stops_abruptly(tail: np.ndarray, zeros: int, p: np.ndarray) -> bool:
    """Whether the least log p are as close together as they would be with the zeros beyond them.

    In an exponential tail, a gap times the count of values beyond it is exponential too (Renyi
    1953), with a mean of 1 for uniform p and more for signals. So the gaps of a whole tail widen
    towards its end, and those of one that is cut off do not.
    """
    gaps, beyond = np.diff(tail), np.arange(1, len(tail))
    if len(gaps) < 2 or tail[0] < math.log(_LIMITS[-1]):
        return False
    low, high = unrounded(np.append(np.exp(tail), thinned(p, _LEAST_VALUES)))
    gaps[0] += math.log(high[0] / low[0]) + 1e-6  # Rounding ties p-values too.

    def log_likelihoods(counts: np.ndarray) -> np.ndarray:
        total = np.cumsum(counts * gaps)
        rate = np.minimum(beyond / total, 1)
        return np.cumsum(np.log(counts)) + beyond * np.log(rate) - rate * total

    evidence = log_likelihoods(beyond + zeros) - log_likelihoods(beyond)
    return bool(evidence[1:].max() > _FLOOR_EVIDENCE)


def _are_fractions(distinct: np.ndarray) -> bool:
    """Whether the least p are b / B, for a B that may differ, to more digits than luck explains."""
    if distinct[0] < FINEST:
        return False
    values, most = distinct[:_FRACTIONS], math.ceil(_DENOMINATORS / distinct[0])
    slack = np.maximum(unrounded(distinct).high[:_FRACTIONS] - values, _FLOAT32 * values)
    nearest = [float(Fraction(value).limit_denominator(most)) for value in values]
    by_luck = np.minimum(2 * slack * 3 * (most / np.pi) ** 2, 1)  # By the density of fractions.
    return bool((np.abs(nearest - values) <= slack).all() and by_luck.prod() < _CHANCE)


def _runs_down(tail: np.ndarray, zeros: int, limit: float) -> bool:
    """Whether a tail that reaches these least log p could put so many tests under the limit."""
    share_under = np.minimum(tail / math.log(limit), 1) ** _TAIL_INDEX
    return bool(special.bdtrc(zeros - 1, zeros + np.arange(len(tail)), share_under).min() > _CHANCE)


def _last_decimal(p: np.ndarray) -> float | None:
    """The unit of the last decimal, if p are printed to a fixed count of them."""
    values = np.append(thinned(p, _LEAST_VALUES), p.min())
    for step in 10.0 ** -np.arange(2, 13):
        multiples = values / step
        if np.abs(multiples - multiples.round()).max() < 0.01 and multiples[-1] > 0.5:
            return float(step) if _need_last_digit(multiples) else None
    return None


def _need_last_digit(multiples: np.ndarray) -> bool:
    """Printed to a few figures, p are multiples of a step too, which only the least need."""
    return bool(np.mean(multiples.round() % 10 > 0) > 0.7)


def _grid_step(others: np.ndarray, tests: int) -> float | None:
    """The widest step of which the least distinct p are all multiples."""
    values = np.append(0.0, others)
    if len(values) < 3 or (gaps := np.diff(values)).min() < FINEST / 2:
        return None
    # A printed gap is rough, and the whole span over its count of steps is not.
    spanned = np.ptp(values) / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    steps = np.r_[gaps.min() / np.arange(1, 4), gaps[0], spanned, 10.0 ** -np.arange(1, 8)]
    for step in np.sort(steps[steps >= FINEST])[::-1]:
        multiples = values / step
        # A step such as 1 / 999 is itself printed to a few figures.
        slack = np.minimum(0.01 + 1e-3 * multiples, 0.2) * (step < 2 * gaps.min())
        if (np.abs(multiples - multiples.round()) <= slack).all() and multiples[1] > 0.5:
            is_telling = step <= _COARSE_GRID or tests >= _COARSE_GRID_TESTS
            return float(step) if is_telling and _need_last_digit(multiples[1:]) else None
    return None
