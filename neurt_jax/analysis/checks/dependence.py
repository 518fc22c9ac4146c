"""Find neighbouring rows that share their noise, as linked variants do."""

import numpy as np

from neurt_jax.analysis.checks.limits import SIGMAS, use_weighted
from neurt_jax.options import option

_CENTRE = 2.5  # Larger |z| are left out: signals may well sit side by side.
_CORRELATION = 0.2  # No independent scenario of benchmarks/checks.py reaches it.
_FAR_SHARE, _FARTHEST = 40, 1000  # Rows this far apart, n / 40 at most, are no neighbours.
_SORTED_SHARE = 0.85
_MIN_PAIRS = 50
_MAX_TESTS = 1_000_000


def _correlation(values: np.ndarray, kept: np.ndarray, lag: int) -> float:
    both = kept[lag:] & kept[:-lag]
    first, second = values[lag:][both], values[:-lag][both]
    if both.sum() < _MIN_PAIRS or not first.std() * second.std():
        return np.nan
    return float(np.corrcoef(first, second)[0, 1])


def neighbour_correlation(z: np.ndarray) -> float:
    """How much more neighbours' standardised z correlate than distant rows'; 0 if unclear.

    A table sorted by p or by effect correlates at every distance, which does not count. Alleles
    are coded at random, so sizes are tried as well as signed values.
    """
    z = z[:_MAX_TESTS]
    kept, correlations = np.abs(z) < _CENTRE, [0.0]
    far = int(np.clip(len(z) // _FAR_SHARE, 2, _FARTHEST))
    for values in (z, np.abs(z)):
        steps = np.sign(np.diff(values))
        turns = np.sum(np.diff(steps[steps != 0]) != 0)
        # Sizes of sorted z fall and then rise, and stacked tables start again.
        if (
            max(np.mean(steps >= 0), np.mean(steps <= 0), 1 - turns / max(np.sum(steps != 0), 1))
            > _SORTED_SHARE
        ):
            return 0.0
        correlations.append(_correlation(values, kept, 1) - max(_correlation(values, kept, far), 0))
    largest = float(np.nanmax(correlations))
    return largest if largest > max(_CORRELATION, SIGMAS * (2 / len(z)) ** 0.5) else 0.0


def check_dependence(z: np.ndarray, weighted: bool = True) -> list[str]:
    """Warn of dependent tests that were given no groups."""
    if not (correlation := neighbour_correlation(z)):
        return []
    rule = "" if weighted else f", and {use_weighted()}"
    return [
        f"neighbouring rows' z are correlated ({correlation:.2f}), so the tests are not "
        "independent and the FDR may exceed alpha. Say which belong together "
        f"({option('groups')}, such as the chromosome){rule}"
    ]
