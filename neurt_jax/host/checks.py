"""Checks on the statistics and on the null. Each message says what to do."""

import numpy as np
from scipy import special

from neurt_jax.host.errors import InputError
from neurt_jax.host.statistics import p_values
from neurt_jax.steps.null import Alternative

MIN_TESTS = 100
"""With fewer tests, densities cannot be estimated and BH is used."""
_CHANCE = 1e-4  # How rarely a check may fire on ordinary data by luck.
_SIGMAS = float(-special.ndtri(_CHANCE))
_TOP_ROWS = 10  # What edgeR and limma print unless asked for more.
_MOSTLY_SIGNAL = 0.2  # An estimated null share under this is suspect.
_NULL_SHIFT = 0.25  # Misplacing the null by this many sds visibly changes the FDR.
_NULL_WIDTH = 1.15
_ADJUSTED_NAMES = ("padj", "fdr", "adj", "qval", "bonf", "fwer", "holm")


def check_unfiltered(p: np.ndarray) -> list[str]:
    """Refuse a table of top hits, and warn of one that may be."""
    n, largest = len(p), float(p.max())
    if largest > 0.9 or n < 5:
        return []
    # A cut leaves a cliff at the weakest test; a table of real signals thins out there.
    edge, tenth, median = np.quantile(-special.ndtri(np.maximum(p, 1e-300) / 2), [0, 0.1, 0.5])
    # The density just under the largest p should have carried on past it.
    absent = np.sum(p > largest / 2) * (1 - largest) / max(largest / 2, 1e-300)
    cut = tenth - edge < 0.5 * (median - tenth) and absent > -2 * np.log(_CHANCE)
    advice = "FDR cannot be estimated from the top hits alone; give every test that was run"
    if n >= _TOP_ROWS and (largest <= 0.05 or (cut and largest <= 0.5)):
        raise InputError(
            f"the table looks filtered: its {n:,} tests have no p-value above {largest:.3g}. "
            f"{advice}"
        )
    if cut or largest <= 0.05:
        return [f"the table may be filtered: no p-value is above {largest:.3g}. {advice}"]
    return []


def check_unadjusted(name: str, p: np.ndarray) -> list[str]:
    """Warn of p-values that were already corrected for multiplicity."""
    plain = "".join(filter(str.isalnum, name.lower())).replace("unadj", "")
    if any(word in plain for word in _ADJUSTED_NAMES) or plain == "q":
        sign = "the column's name says so"
    elif len(p) >= MIN_TESTS and _has_adjusted_ties(p):
        sign = "they have the long runs of ties that adjustment leaves"
    else:
        return []
    return [f"the p-values look already adjusted for multiple testing ({sign}); give the raw ones"]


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
    # tests reach 1, and low counts leave a few piles among untied values.
    if counts.size < 4:
        return bool(values[0] > 0.5 and counts.sum() > 0.5 * len(p))
    pairs = counts[1:] + counts[:-1]
    # About 1 or less for Poisson counts whose mean drifts slowly.
    dispersion = np.mean(np.diff(counts) ** 2 / (pairs + 0.01 * pairs**2))
    return bool(dispersion > 1.7 and counts[counts > 1].sum() > 0.65 * counts.sum())


def check_null(z: np.ndarray, alternative: Alternative) -> list[str]:
    """Warn, once, if standardised z does not look like a null with some signals beside it."""
    advice = "If the nulls are not N(0, 1), use the empirical null (--null empirical)"
    if 2 * np.mean(p_values(z, alternative) > 0.5) < _MOSTLY_SIGNAL:
        return [f"nearly every test looks like a signal, so the null may be wrong. {advice}"]
    # Within (-1, 1) signals are few, so the slope there belongs to the null.
    centre = z[np.abs(z) < 1]
    if alternative == "two-sided" and centre.var() > 0:
        slope, error = centre.mean() / centre.var(), (len(centre) * centre.var()) ** -0.5
        if abs(slope) > max(_NULL_SHIFT, _SIGMAS * error):
            return [
                "the null does not fit: the centre of the z histogram lies "
                f"{'above' if slope > 0 else 'below'} the null's mean, as it also does when "
                f"many weak signals lie on one side. {advice}"
            ]
    if _too_wide(z, alternative):
        return [f"the null does not fit: the central peak of z is wider than the null. {advice}"]
    return []


def _too_wide(z: np.ndarray, alternative: Alternative) -> bool:
    if alternative in ("less", "greater"):
        # Signals cannot explain an excess on the side that is not tested.
        wrong_side = z[z > 0] if alternative == "less" else -z[z < 0]
        far = special.erfc(1.5 / _NULL_WIDTH / 2**0.5)
        return bool(special.bdtrc(int((wrong_side > 1.5).sum()), len(wrong_side), far) < 0.01)
    size = np.abs(z)
    near, far = (special.erf(edge / _NULL_WIDTH / 2**0.5) for edge in (0.6, 1.6))
    too_flat = special.bdtr(int((size < 0.6).sum()), int((size < 1.6).sum()), near / far) < 0.01
    # Abundant signals flatten the centre too, but then the whole is no longer one bell.
    levels = np.array([0.25, 0.5, 0.75, 0.97])
    low, middle, high, tail = np.quantile(size, levels) / special.ndtri((1 + levels) / 2)
    one_bell = max(middle, high) < 1.16 * low and tail > 0.94 * high
    wide_throughout = tail < 1.1 * middle and middle > _NULL_WIDTH + 3 / len(z) ** 0.5
    return bool(one_bell and (too_flat or wide_throughout))


def check_estimated_null(mean: float, sd: float) -> list[str]:
    """Warn of an empirical null so far from N(0, 1) that it has probably fitted the signals."""
    if abs(mean) < 1.5 and 0.4 < sd < 2:
        return []
    return [
        f"the empirical null (mean {mean:.2f}, sd {sd:.2f}) is far from N(0, 1). If most tests "
        "are signals it has absorbed them: use the theoretical null, or give its mean and sd"
    ]
