"""Which covariates matter: conditional randomisation on held-out tests (Tansey et al. 2018)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.records import Analysis, has_fit, remembered, why_no_model
from neurt_jax.analysis.rescoring import Rescorer, subsample
from neurt_jax.errors import InputError
from neurt_jax.runtime.compiling import ProgressCallback

MAX_FEATURES = 2000
_WORK, _TESTS = 600_000, (2000, 20_000)  # Tests times covariates, and the range of tests.
_CELL = 16  # A test swaps values only among at most this many that are most like it.
# The least p is then under 0.05 over the count of covariates, so BH can reject even one.
_REDRAWS_PER_COVARIATE, _LEAST_REDRAWS = 20, 399
_ENOUGH = 10  # Redraws stop once this many have done as well (Besag and Clifford 1991).
_GROUP_REDRAWS, _FLIPPED_GROUPS = 24, 500
_TIE = 1e-6


class CovariateTest(NamedTuple):
    """A test of whether a covariate says anything of z that the others do not."""

    name: str
    pvalue: float
    qvalue: float
    """By Benjamini-Hochberg, over the covariates."""


def _predictor(scaled: np.ndarray, owners: np.ndarray) -> Callable[[str], np.ndarray]:
    """A function that predicts a covariate's features from the others and their squares."""
    varied = np.array([len(np.unique(column)) > 2 for column in scaled.T])
    design = np.hstack([scaled, scaled[:, varied] ** 2]).astype(float)
    design = (design - design.mean(0)) / (design.std(0) + 1e-9)
    names = np.concatenate([owners, owners[varied]])
    # One inverse serves every regression. The ridge grows with the columns, against overfitting.
    precision = np.linalg.inv(design.T @ design + len(names) * np.eye(len(names)))

    def predict(name: str) -> np.ndarray:
        columns = np.flatnonzero(names == name)
        residual = (
            design @ precision[:, columns] @ np.linalg.inv(precision[np.ix_(columns, columns)])
        )
        return (design[:, columns] - residual)[:, : np.sum(owners == name)]

    return predict


def _cells(predicted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Number the tests by cells of like predictions, halving along the widest direction."""
    cell, parts = np.zeros(len(predicted), int), [rng.permutation(len(predicted))]
    while parts:
        rows = parts.pop()
        if len(rows) <= _CELL:
            cell[rows] = rows[0]
            continue
        values = predicted[rows].round(9)
        rows = rows[np.argsort(values[:, values.var(0).argmax()], kind="stable")]
        parts += np.array_split(rows, 2)
    return cell


def _gain(
    rescore: Rescorer,
    name: str,
    cell: np.ndarray,
    order: np.ndarray,
    weight: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """What each test loses when a covariate is shuffled within cells. ``order`` sorts the cells."""
    donors = np.empty(len(cell), int)
    donors[order] = np.argsort(cell + rng.random(len(cell)))
    return weight * (rescore.whole - rescore(name, donors))


def _by_redraws(gain: Callable[[], np.ndarray], redraws: int) -> float:
    """The share of redraws that do as well as the covariate itself."""
    as_good = 0
    for done in range(1, redraws + 1):
        as_good += gain().sum() <= _TIE
        if as_good == _ENOUGH:
            return _ENOUGH / done
    return (1 + as_good) / (1 + redraws)


def _by_groups(
    gain: Callable[[], np.ndarray], groups: np.ndarray, redraws: int, rng: np.random.Generator
) -> float:
    """Tests in a group gain or lose together, so whole groups trade places with their redraws."""
    mean = np.mean([gain() for _ in range(_GROUP_REDRAWS)], axis=0)
    sums = np.bincount(groups % _FLIPPED_GROUPS, mean)
    flipped = rng.choice([-1.0, 1.0], (redraws, len(sums))) @ sums
    return (1 + np.sum(flipped >= sums.sum() - _TIE)) / (1 + redraws)


@remembered
def covariate_tests(
    result: Analysis, progress: ProgressCallback | None = None
) -> list[CovariateTest]:
    """A p and a q-value for each covariate, in the order in which they were given."""
    if not has_fit(result):
        raise InputError(f"covariate tests need a fitted model, and {why_no_model(result)}")
    if not result.covariates.names:
        return []
    owners, rng = result.covariates.owners, np.random.default_rng(result.seed)
    if len(owners) > MAX_FEATURES:
        raise InputError(
            f"covariate tests take at most {MAX_FEATURES:,} features; there are {len(owners):,}"
        )
    names = [*dict.fromkeys(owners)]
    rows, weight = subsample(result, int(np.clip(_WORK // len(names), *_TESTS)), rng)
    rescore, pvalues = Rescorer(result, rows, rows), []
    predict = _predictor(rescore.scaled, rescore.owners)
    redraws = max(_REDRAWS_PER_COVARIATE * len(names), _LEAST_REDRAWS)
    for name in names:
        cell = _cells(predict(name), rng)
        gain = functools.partial(_gain, rescore, name, cell, np.argsort(cell), weight, rng)
        if result.groups is None:
            pvalues.append(_by_redraws(gain, redraws))
        else:
            pvalues.append(_by_groups(gain, result.groups.numbers[rows], redraws, rng))
        if progress is not None:
            progress(len(pvalues) / len(names))
    return [*map(CovariateTest, names, map(float, pvalues), adjusted(np.array(pvalues)).tolist())]
