"""Check that the centre of the histogram of z fits the null."""

import numpy as np
from scipy import special

from neurt_jax import steps
from neurt_jax.analysis.checks.limits import SIGMAS
from neurt_jax.analysis.inputs.statistics import p_values
from neurt_jax.errors import InputError
from neurt_jax.options import Blank, options
from neurt_jax.steps.densities.null import Alternative

Peak = tuple[float, float]
"""The mean and sd of the normal curve that fits the centre of standardised z."""

MEDIAN_SIZE = float(special.ndtri(0.75))
"""Of a null z."""
_QUARTILE_ERROR = 1.25  # Of a median or a robust sd, in sds, times the root of the count of tests.
_MOSTLY_SIGNAL = 0.2  # An estimated null share under this is suspect.
_NULL_SHIFT = 0.25  # Misplacing the null by this many sds visibly changes the FDR.
_NULL_WIDTH = 1.15  # This and the tests of width were tuned on benchmarks/checks.py.
# A narrower empirical null is refused, and one is offered only from the second of these.
_NARROWEST, _OFFERED = 0.7, 0.8
# Tuned on splits of real samples. Signals widen the peak too, so its width must count for much
# before it is believed. A shift is believed sooner, if the discoveries lean the same way.
_INFLATION, _SHIFT_INFLATION, _LEAN = 5.0, 1.35, 0.2

CROWDED = "nearly every test looks like a signal, so the null may be wrong"
_OFF_CENTRE = "the null does not fit: the centre of the z histogram lies"


def bulk(z: np.ndarray, unsigned: bool = False) -> Peak:
    """The median, and the robust sd: that of a normal curve with the same quartiles."""
    if unsigned:
        return 0.0, float(np.median(np.abs(z))) / MEDIAN_SIZE
    lower, median, upper = np.quantile(z, [0.25, 0.5, 0.75]).tolist()
    return median, (upper - lower) / 2 / MEDIAN_SIZE


def describe(of_z: Peak, unsigned: bool) -> str:
    """A ``bulk``, in words."""
    if unsigned:
        return f"robust sd {of_z[1]:.2f} about 0, from its median size"
    return f"median {of_z[0]:z.2f} and robust sd {of_z[1]:.2f}"


def is_like_null(found: Peak, null: Peak = (0.0, 1.0), tests: float = np.inf) -> bool:
    """Whether a centre and a spread are near enough the null's to leave the FDR as it is."""
    by_chance = SIGMAS * _QUARTILE_ERROR / tests**0.5
    is_centred = abs(found[0] - null[0]) <= max(_NULL_SHIFT, by_chance * null[1])
    return is_centred and found[1] <= null[1] * max(_NULL_WIDTH, 1 + by_chance)


def misfit(z: np.ndarray, alternative: Alternative) -> str | None:
    """How standardised z fails to look like a null with some signals beside it, if it does."""
    if 2 * np.mean(p_values(z, alternative) > 0.5) < _MOSTLY_SIGNAL:
        return CROWDED
    # Within (-1, 1) signals are few, so the slope there belongs to the null.
    centre = z[np.abs(z) < 1]
    if alternative == "two-sided" and centre.var() > 0:
        slope, error = centre.mean() / centre.var(), (len(centre) * centre.var()) ** -0.5
        if abs(slope) > max(_NULL_SHIFT, SIGMAS * error):
            return (
                f"{_OFF_CENTRE} {'above' if slope > 0 else 'below'} the null's mean, as it also "
                "does when many weak signals lie on one side"
            )
    if _too_wide(z, alternative):
        return "the null does not fit: the central peak of z is wider than the null"
    return None


def null_advice(
    peak: Peak | None = None, finding: str = "", *, unsigned: bool = False, omics: bool = False
) -> str:
    """What to do about a null that does not fit. An empirical one is offered if ``peak`` allows."""
    advice = [
        "If the samples share noise, remove it before testing (with sva, RUV or principal "
        "components) and test again"
        if omics
        else "If the tests share noise, or their standard errors miss some (as when observations "
        "are clustered), allow for that and test again"
    ]
    if finding == CROWDED:
        count = options(total_tests=Blank("N"))
        advice.append(f"If each row is the best of many tests, count them all ({count})")
    if finding.startswith(_OFF_CENTRE):
        advice.append(
            "If p is right and only the signs are skewed, as with few cases or sparse counts, "
            f"leave the sign out ({options(unsigned=True)})"
        )
    if peak is not None and peak[1] >= _OFFERED:
        empirical = options(null="empirical")
        advice.append(f"If the nulls are not N(0, 1), use the empirical null ({empirical})")
    else:
        null_option = options(null=(0 if unsigned else Blank("MEAN"), Blank("SD")))
        advice.append(f"If the null is known not to be N(0, 1), give it ({null_option})")
    return ". ".join(advice)


def reaches_tail(
    peak: Peak, thresholds: np.ndarray, counts: np.ndarray, alternative: Alternative
) -> bool:
    """Whether nulls shaped like the ``peak`` would be much of what was found.

    ``thresholds`` holds the p at which each test is rejected, and ``found`` the discoveries' z.
    """
    mean, sd = peak
    signs = {"greater": [1], "less": [-1]}.get(alternative, [-1, 1])
    edges = -special.ndtri(np.clip(thresholds, 1e-300, 1) / len(signs))

    def rejected(mean: float, sd: float) -> float:
        return sum(special.ndtr((sign * mean - edges) / sd).sum() for sign in signs)

    if not np.isfinite(mean + sd) or rejected(mean, sd) > _INFLATION * rejected(0, 1):
        return True
    leaning = np.sign(mean) * np.sign(counts).mean() > _LEAN
    return bool(leaning and rejected(mean, min(sd, 1)) > _SHIFT_INFLATION * rejected(0, 1))


def refuse_narrow_null(sd: float) -> None:
    """Refuse an empirical null of this sd, if it would turn ordinary nulls into discoveries."""
    if sd < _NARROWEST:
        raise InputError(
            f"the empirical null has sd {sd:.2f}, far narrower than N(0, 1). Such a peak is mostly "
            "made by tests that cannot give a small p, such as rare genes, and the other nulls "
            "would pass for signals beside it. Use the theoretical null; or, if z is on another "
            f"scale, give its null ({options(null=(Blank('MEAN'), Blank('SD')))})"
        )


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


def null_moments(null_shifts: steps.Mixture | None) -> tuple[float, float]:
    """The mean and sd of standardised z under the learnt null."""
    if null_shifts is None:
        return 0.0, 1.0
    shifts, mass = np.asarray(null_shifts.shifts), np.asarray(null_shifts.mass)
    return float(mass @ shifts), float(np.sqrt(1 + mass @ (shifts - mass @ shifts) ** 2))
