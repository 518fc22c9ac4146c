"""Find p-values that were already corrected for multiplicity."""

import numpy as np

from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.errors import InputError, quote
from neurt_jax.options import options

_ADJUSTED_NAMES = (
    *("adj", "pcorr", "corrected", "fdr", "qval", "fwer"),
    *("bonf", "holm", "sidak", "tukey", "dunnett", "scheffe"),
)
_FEWEST = 3
_LEAST_FACTOR, _MOST_GROWTH = 1.5, 1.3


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


def is_multiple(p: np.ndarray, raw: np.ndarray, *, levelling: bool) -> bool:
    """Whether p is raw p times a factor over 1; and if ``levelling``, one that stops growing.

    An adjustment's stops at the group's size. A correction for inflation's does not, nor a t's.
    """
    known = (p > 0) & (raw > 0)
    factor, raw = p[known] / raw[known], raw[known]
    weak, strong = factor[(raw > 0.01) & (raw < 0.05)], factor[raw < 0.002]
    if len(weak) < _FEWEST or np.mean(factor > 0.95) < 0.98 or np.median(weak) < _LEAST_FACTOR:
        return False
    level = np.quantile(weak, 0.8)  # Under BH or Holm, only some p get the whole factor.
    return not levelling or bool(
        len(strong) >= _FEWEST and np.median(strong) < _MOST_GROWTH * level
    )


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
