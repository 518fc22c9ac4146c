"""Side information that shares its noise with the tests, for several benchmarks."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from common import data_file, mean_and_error
from scipy import stats
from splits import CASES

from neurt_jax.studies import fdp_and_power

TESTS, CONTRASTS = 3000, 3
_SHARED = 0.8  # The chance that a feature's effect shows in any one condition.


class Conditions(NamedTuple):
    """A column for each condition."""

    z: np.ndarray
    signal: np.ndarray


def _signals(rng: np.random.Generator, shape: tuple[int, int], share: float) -> np.ndarray:
    return (rng.random((shape[0], 1)) < share) & (rng.random(shape) < _SHARED)


def conditions(rng: np.random.Generator, correlation: float) -> Conditions:
    """Four, with most effects in common. The first's noise is so correlated with the others'."""
    covariance = np.full((4, 4), abs(correlation))
    covariance[0] = covariance[:, 0] = correlation
    np.fill_diagonal(covariance, 1)
    signal = _signals(rng, (TESTS, 4), 0.1)
    noise = rng.multivariate_normal(np.zeros(4), covariance, TESTS, method="cholesky")
    return Conditions(noise + signal * rng.normal(0, 3, (TESTS, 1)), signal)


def real_contrasts(name: str, size: int) -> Callable[[np.random.Generator], Conditions] | None:
    """Real samples of one condition, dealt into three treated groups and one control group."""
    if not (path := data_file(CASES[name].file)):
        return None
    samples = np.load(path)["y"].astype(float)

    def draw(rng: np.random.Generator) -> Conditions:
        dealt = rng.choice(samples.shape[1], (1 + CONTRASTS, size), replace=False)
        control, treated = samples[:, dealt[:1]], samples[:, dealt[1:]]
        signal = _signals(rng, (len(samples), CONTRASTS), 0.12)
        treated += (signal * rng.normal(0, CASES[name].spread, (len(samples), 1)))[..., None]
        test = stats.ttest_ind(treated, control, axis=2)
        return Conditions(
            np.nan_to_num(np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2)), signal
        )

    return draw


def bh(z: np.ndarray) -> np.ndarray:
    """SciPy's discoveries at 0.1, down each column."""
    return stats.false_discovery_control(2 * stats.norm.sf(np.abs(z)), axis=0) <= 0.1


def scored(rejected: np.ndarray, signal: np.ndarray) -> list[float]:
    """The FDP and the power."""
    return [*map(float, fdp_and_power(rejected, signal))]


def cell(runs: Iterable[list[float]]) -> str:
    """The FDR, with its standard error, and the power."""
    fdp, power = np.transpose([*runs])
    return f"{mean_and_error(fdp)} / {power.mean():.3f}"
