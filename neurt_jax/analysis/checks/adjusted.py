"""Find p-values that were already corrected for multiplicity."""

import numpy as np

from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.errors import InputError, quote
from neurt_jax.options import options

_ADJUSTED_NAMES = (
    *("adj", "pcorr", "corrected", "fdr", "qval", "fwer"),
    *("bonf", "holm", "sidak", "tukey", "dunnett", "scheffe"),
)
_FEWEST = 5
_LEAST_FACTOR, _MOST_GROWTH = 1.4, 10


def check_unadjusted(
    name: str, p: np.ndarray, *, raw: bool = False, guessed: bool = False
) -> list[str]:
    """Warn of p-values that were already corrected, unless other columns show them ``raw``.

    A column that was only ``guessed`` to hold the raw ones is refused.
    """
    plain = "".join(filter(str.isalnum, name.lower())).replace("unadj", "").replace("uncorr", "")
    if any(word in plain for word in _ADJUSTED_NAMES) or plain == "q":
        sign, guessed = "the column's name says so", False
    elif not raw and len(p) >= MIN_TESTS and _has_adjusted_ties(p):
        sign = "they have the long runs of ties that adjustment leaves"
    else:
        return []
    text = f"the p-values look already adjusted for multiple testing ({sign}); give the raw ones"
    if guessed:
        raise InputError(
            f"{text}, or compare those in {quote(name)} with alpha as they stand. If they are "
            f"raw, say so with {options(p=name)}"
        )
    return [text]


def is_bounded_multiple(p: np.ndarray, raw: np.ndarray) -> bool:
    """Whether p is raw p times a factor that is clearly over 1, and no more than a group's size.

    A test against a threshold, or a z that is really a t, gives a factor that grows without bound.
    """
    known = (p > 0) & (raw > 0)
    factor, raw = p[known] / raw[known], raw[known]
    small, middling = raw < 0.05, (raw > 0.05) & (raw < 0.3)
    if min(small.sum(), middling.sum()) < _FEWEST or np.mean(factor > 0.95) < 0.98:
        return False
    typical, of_small = (
        np.median(factor[middling]),
        np.median(factor[small & (p[known] < 1)].tolist() or 0),
    )
    return bool(typical > _LEAST_FACTOR and _LEAST_FACTOR < of_small < _MOST_GROWTH * typical)


def _has_adjusted_ties(p: np.ndarray) -> bool:
    values, counts = np.unique(p[p > 0.05], return_counts=True)
    if not counts.size:
        return False
    if values[-1] > 1 - 1e-9:
        # Bonferroni and Holm cap most values at 1. Discrete tests would tie below it too.
        below = counts[:-1]
        return bool(
            counts[-1] > max(5 * below.sum(), 0.5 * len(p)) and below.sum() <= 1.1 * below.size
        )
    # BH ties nearly everything, in runs of erratic length. Rounding ties in even runs, discrete
    # tests reach 1, and low counts leave a few point masses among untied values.
    if counts.size < 4:
        return bool(values[0] > 0.5 and counts.sum() > 0.5 * len(p))
    pairs = counts[1:] + counts[:-1]
    # About 1 for Poisson counts that drift slowly. The bounds were tuned on benchmarks/checks.py.
    dispersion = np.mean(np.diff(counts) ** 2 / (pairs + 0.01 * pairs**2))
    return bool(dispersion > 1.7 and counts[counts > 1].sum() > 0.65 * counts.sum())
