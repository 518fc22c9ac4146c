"""Find tests that have the same covariates and share their noise, as a gene's rows may.

In different folds, they would teach the network each other's noise. Shared noise makes their z lie
closer together than nulls do. A category that marks signals never does that.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.dependence import neighbour_correlation
from neurt_jax.analysis.checks.limits import MAX_CHECKED, MIN_TESTS, SIGMAS
from neurt_jax.analysis.checks.null import MEDIAN_SIZE
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.inputs.encoding import Covariates
from neurt_jax.analysis.inputs.groups import LARGEST_GROUP, RUNS
from neurt_jax.analysis.inputs.statistics import p_values
from neurt_jax.analysis.ordering import hash_rows

_LEAST_LABELS = 10  # Fewer could not fill the folds evenly.
_FIRST_ROWS = 20_000
_PAIRS_OF_A_TEST = 4
_MIDDLE = 1.5  # Pairs whose standardised sum is beyond this may well hold a signal.
_LEAST_EXCESS = 0.04  # In the share of close pairs. A correlation under 0.2 gives less.


def _labellings(covariates: Covariates, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each covariate whose values often repeat, with its features; and then all those together."""
    owners = np.array(covariates.owners)
    first = np.sort(covariates.matrix[rows[:_FIRST_ROWS]], 0)
    distinct = 1 + (first[1:] != first[:-1]).sum(0)
    repeats = (distinct > 1) & (distinct <= len(first) - MIN_TESTS)
    names = dict.fromkeys(owners[repeats].tolist())
    for name in names:
        if distinct[features := np.flatnonzero(repeats & (owners == name))].sum() >= _LEAST_LABELS:
            yield name, features
    if len(names) > 1:
        yield "identical covariates", np.flatnonzero(repeats)


def _excess_of_close_pairs(labels: np.ndarray, z: np.ndarray, unsigned: bool) -> float:
    """Over what independent nulls give, in standard errors; 0 unless it is enough to matter."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    is_repeated = (counts > 1) & (counts <= LARGEST_GROUP * len(z))
    # Tests with one covariate and few possible p are alike too, but then their p are conservative.
    rows = np.flatnonzero(is_repeated[labels])
    if is_repeated.sum() < _LEAST_LABELS or is_conservative(p_values(z[rows], "unsigned")):
        return 0.0
    shuffled = z[rows]
    order = np.argsort(labels[rows], kind="stable")
    labels, z = labels[rows][order], shuffled[order]
    lags = range(1, _PAIRS_OF_A_TEST + 1)
    within = [np.c_[z[lag:], z[:-lag]][labels[lag:] == labels[:-lag]] for lag in lags]
    between = [np.c_[shuffled[lag:], shuffled[:-lag]] for lag in lags]
    close = _are_close(np.concatenate(within), unsigned)
    if len(close) < MIN_TESTS:
        return 0.0
    # The sum and the difference of two nulls are independent, and |z| hides which is which.
    of_nulls = 1 - (1 - 0.5 / special.erf(_MIDDLE / 2**0.5)) ** 2 if unsigned else 0.5
    # The null itself may be narrow.
    expected = max(of_nulls, _are_close(np.concatenate(between), unsigned).mean())
    excess = close.mean() - expected
    return (
        excess * (len(close) / (expected * (1 - expected) + 1e-9)) ** 0.5 * (excess > _LEAST_EXCESS)
    )


def _are_close(pairs: np.ndarray, unsigned: bool) -> np.ndarray:
    first, second = np.abs(pairs.T) if unsigned else pairs.T
    is_central = np.abs(first + second) < 2**0.5 * _MIDDLE
    return np.abs(first - second)[is_central] < 2**0.5 * MEDIAN_SIZE


def noise_sharing(
    covariates: Covariates, rows: np.ndarray, z: np.ndarray, unsigned: bool
) -> tuple[str, np.ndarray] | None:
    """The name of what such tests have in common, and each test's label.

    ``rows`` are a sample of the tests in a random order, and ``z`` is theirs.
    """
    found, clearest = None, SIGMAS
    for name, features in _labellings(covariates, rows):
        labels = hash_rows(covariates.matrix[np.ix_(rows, features)])
        if (excess := _excess_of_close_pairs(labels, z, unsigned)) > clearest:
            found, clearest = (name, features), excess
    return found and (found[0], hash_rows(covariates.matrix[:, found[1]]))


def correlated_runs(z: np.ndarray) -> tuple[str, np.ndarray] | None:
    """The same for neighbouring rows, whose covariates are often alike. ``z`` is in their order."""
    if not neighbour_correlation(z[:MAX_CHECKED]):
        return None
    return "runs of neighbouring rows", np.arange(len(z)) * RUNS // len(z)
