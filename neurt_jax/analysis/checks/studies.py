"""Find covariates that are another test's statistic, and share noise with this one.

A covariate that is ``known`` to be a study's statistic is taken for one. Any other must look like
one, and show more, since weak signals too can make a covariate follow z.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from neurt_jax import steps
from neurt_jax.analysis.checks.corrections import TINY
from neurt_jax.analysis.checks.limits import MIN_TESTS, SIGMAS
from neurt_jax.analysis.checks.null import MEDIAN_SIZE, bulk
from neurt_jax.steps.densities.other_study import CENTRE, as_widening, dependence_of_sizes

# These were tuned on the cases of benchmarks/shared_noise.py and hard.py, with other seeds.
_FAR, _TAIL_SHARE = 3.0, 0.01  # A study with signals has this share of its |z| beyond that.
_FEW_VALUES = 15  # A statistic has more, even if it is rounded.
# A correlation under the first does no harm. Weak signals alone can give up to the second.
_LEAST_CORRELATION, _CLEAR_CORRELATION = 0.15, 0.3
_SAME_SIGNS, _WHOLE_SLOPE = 0.95, 0.95
_P_BINS, _UNEVEN = np.linspace(0.2, 1, 5), 0.3
# Of the squares of two small z. These come of null correlations of about 0.3 and 0.45.
_LEAST_DEPENDENCE, _CLEAR_DEPENDENCE = 0.04, 0.1
_MIXED_DEPENDENCE, _LARGEST_RESIDUAL = 0.08, 4.0
_KNOWN_SIGMAS, _NARROW_SIGMAS = 3.0, 2.0
_NULL_SQUARE, _NULL_SQUARE_SD = 0.774, 0.904  # Of a null z under `CENTRE`.


def noise_in(values: np.ndarray, z: np.ndarray, known: bool) -> steps.SharedNoise | None:
    """What a signed statistic shares with z; None if it is no such thing, or none shows."""
    if known:
        # A file of top hits has no nulls to measure it on.
        has_nulls = (
            min(np.mean((side > 0) & (side < 1)) for side in (values, -values)) > _TAIL_SHARE
        )
        return (
            steps.SharedNoise(*map(float, steps.shared_noise(z, values, xp=np)))
            if has_nulls
            else None
        )
    median, sd = bulk(values)
    if not abs(median) < sd * MEDIAN_SIZE:
        return None
    other_z = values / sd
    is_bell = np.mean(np.abs(other_z) > CENTRE) > _TAIL_SHARE
    least = _LEAST_CORRELATION if _has_signals(other_z) else _CLEAR_CORRELATION
    if not (is_bell and _weaker_slope(other_z, z) > least / 2):
        return None
    correlation, slope, widening = map(float, steps.shared_noise(z, other_z, xp=np))
    both = (np.abs(z) < CENTRE) & (np.abs(other_z) < CENTRE)
    is_clear = abs(correlation) > least and _sigmas(z[both], other_z[both]) > SIGMAS
    return steps.SharedNoise(correlation, slope * sd, widening) if is_clear else None


def _has_signals(other_z: np.ndarray) -> bool:
    return bool(np.mean(np.abs(other_z) > _FAR) > _TAIL_SHARE)


def _weaker_slope(other_z: np.ndarray, z: np.ndarray) -> float:
    """Shared noise gives one slope on both sides of 0. Signals on one side give it only there."""
    bands = np.digitize(z, [-CENTRE, -CENTRE / 4, CENTRE / 4, CENTRE])
    if (counts := np.bincount(bands, minlength=5)[1:4]).min() == 0:
        return 0.0
    rise, run = (
        np.diff(np.bincount(bands, values, 5)[1:4] / counts)
        for values in (other_z.clip(-_FAR, _FAR), z)
    )
    return float(np.min(rise / run * np.sign(rise.sum())))


def _sigmas(response: np.ndarray, covariate: np.ndarray) -> float:
    """The size of a slope in standard errors. Tests with one value may depend on each other."""
    values, cluster = np.unique(covariate, return_inverse=True)
    if len(values) < _FEW_VALUES:
        return 0.0
    covariate = covariate - covariate.mean()
    residual = response - response.mean()
    score = covariate @ residual
    residual -= covariate * score / (covariate @ covariate)
    return abs(score) / max(float(np.linalg.norm(np.bincount(cluster, covariate * residual))), 1e-9)


def is_this_test(values: np.ndarray, z: np.ndarray, noise: steps.SharedNoise, known: bool) -> bool:
    """Whether a covariate is rather this test's own effect, or its z with noise added."""
    products = values * z * noise.slope
    has_same_signs = np.sum(products > 0) > _SAME_SIGNS * np.sum(products != 0)
    return bool(has_same_signs or (abs(noise.slope) > _WHOLE_SLOPE and not known))


def has_mixed_signs(values: np.ndarray, z: np.ndarray, noise: steps.SharedNoise) -> bool:
    """Whether the residual grows with z, as when some tests count the other allele."""
    both = (np.abs(z) < CENTRE) & (np.abs(values) < CENTRE * bulk(values)[1])
    if both.sum() < MIN_TESTS:
        return False
    residual = values[both] - noise.slope * z[both]
    median, sd = bulk(residual)
    square, size = z[both] ** 2, np.minimum(np.abs(residual - median), _LARGEST_RESIDUAL * sd) ** 2
    is_clear = _sigmas(size, square) > SIGMAS
    return bool(is_clear and np.corrcoef(square, size)[0, 1] > _MIXED_DEPENDENCE)


def as_size(values: np.ndarray, is_p: bool) -> np.ndarray:
    """The |z| of two-sided p-values, or of z."""
    return -special.ndtri(values.clip(TINY, 1) / 2) if is_p else np.abs(values)


def _readings(values: np.ndarray, is_p: bool) -> Iterator[np.ndarray]:
    """The |z|, if the values are p or z; a chi-square; or -log10 p."""
    yield as_size(values, is_p)
    if values.min() >= 0:
        yield np.sqrt(values)
        yield as_size(10.0 ** -values.clip(max=300), True)


def _has_null_bulk(size: np.ndarray) -> bool:
    counts = np.histogram(2 * special.ndtr(-size), _P_BINS)[0]
    slack = _UNEVEN * counts.mean() + 2 * counts.mean() ** 0.5
    return bool(counts.sum() > len(size) / 4 and np.abs(counts - counts.mean()).max() < slack)


def noise_in_size(size: np.ndarray, z: np.ndarray, known: bool) -> steps.SharedNoise | None:
    """All that can be taken out without signs: a widening, which a small correlation gives too."""
    if not (known or (_has_null_bulk(size) and _has_signals(size))):
        return None
    dependence, _ = dependence_of_sizes(z, size, True, np)
    return steps.SharedNoise(0.0, 0.0, float(as_widening(dependence, np)))


def sizes_share_noise(values: np.ndarray, z: np.ndarray, known: bool, is_p: bool = False) -> bool:
    """Whether a statistic's size clearly follows that of z, among tests that look null in both.

    Weak signals do that too, so two of three more signs are needed: the covariate is plainly a
    study; the dependence is strong; and z is narrower than a null where the covariate is small.
    """
    size = next(filter(_has_null_bulk, _readings(values, is_p)), None)
    if size is None and not known:
        return False
    size = as_size(values, is_p) if size is None else size
    dependence, error = dependence_of_sizes(z, size, True, np)
    if dependence < _LEAST_DEPENDENCE or error > MIN_TESTS**-0.5:
        return False
    both = (np.abs(z) < CENTRE) & (size < CENTRE)
    if _sigmas(z[both] ** 2, size[both] ** 2) < (_KNOWN_SIGMAS if known else SIGMAS):
        return False
    shortfall = _NULL_SQUARE - z[both & (size < MEDIAN_SIZE)] ** 2
    is_narrow = shortfall.sum() > _NARROW_SIGMAS * _NULL_SQUARE_SD * len(shortfall) ** 0.5
    return sum([known or _has_signals(size), dependence > _CLEAR_DEPENDENCE, is_narrow]) >= 2
