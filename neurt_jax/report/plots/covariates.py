"""Plots of what the covariates did."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from neurt_jax.analysis import covariates as testing
from neurt_jax.analysis import explain
from neurt_jax.analysis.checks.ranks import ranks
from neurt_jax.analysis.records import Analysis, has_prior
from neurt_jax.errors import InputError
from neurt_jax.report.plots.common import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    axes,
    chosen_covariate,
    plain_label,
)

_BINS = 20


def _feature(result: Analysis, covariate: str | None) -> tuple[str, np.ndarray]:
    """The name and values of the covariate's first feature."""
    position = chosen_covariate(result, covariate)[0]
    return plain_label(result.covariates.names[position]), result.covariates.matrix[:, position]


def strata(result: Analysis, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """Histograms of p by thirds of a covariate: a good one changes the peak, not the flat tail."""
    name, values = _feature(result, covariate)
    ax, p = axes(ax), result.p[result.tested]
    levels = np.unique(values)
    cuts = levels[:-1] if len(levels) <= 3 else np.unique(np.quantile(values, [1 / 3, 2 / 3]))
    stratum = np.searchsorted(cuts, values)
    for number, colour in zip(np.unique(stratum), (BLUE, GREEN, ORANGE), strict=False):
        members = stratum == number
        low, high = values[members].min(), values[members].max()
        span = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        density, edges = np.histogram(p[members], 20, (0, 1), density=True)
        ax.stairs(density, edges, color=colour, lw=1.5, label=f"{span} ({members.sum():,} tests)")
    ax.set(xlabel="p", ylabel="density")
    ax.legend(title=name, frameon=False)
    return ax


def importance(result: Analysis, ax: Axes | None = None, *, most: int = 15) -> Axes:
    """The ``most`` important covariates, with two standard errors."""
    if not (ranked := explain.importance(result)[:most]):
        raise InputError("this plot needs a model with covariates")
    ax = axes(ax)
    names, gains, errors = zip(*ranked, strict=True)
    ax.barh(range(len(names)), gains, 0.6, xerr=2 * np.array(errors), color=BLUE)
    ax.set_yticks(range(len(names)), [plain_label(name) for name in names])
    ax.set(xlabel="held-out log likelihood lost when shuffled", ylim=(max(len(names), 4), -1))
    return ax


def weights(
    result: Analysis, ax: Axes | None = None, *, covariate: str | None = None, most: int = 3
) -> Axes:
    """The weighted rule's mean weight, by the rank of each of the ``most`` important covariates."""
    if result.weight is None or not has_prior(result):
        raise InputError("this plot needs the weighted rule, with covariates")
    ax, weight = axes(ax), result.weight[result.tested]
    names = [covariate] if covariate else [item.name for item in explain.importance(result)[:most]]
    for name, colour in zip(names, itertools.cycle((BLUE, ORANGE, GREEN)), strict=False):
        label, values = _feature(result, name)
        rank = ranks(values)
        bins = (rank * _BINS).astype(int)
        count = np.bincount(bins)
        x, y = (np.bincount(bins, v)[count > 0] / count[count > 0] for v in (100 * rank, weight))
        ax.plot(x, y, "-o", ms=3, c=colour, label=label)
    ax.axhline(1, c=GREY, ls="--", lw=1)
    ax.set(
        xlabel="percentile of the covariate", ylabel="mean weight", xlim=(0, 100), ylim=(0, None)
    )
    ax.legend(frameon=False)
    return ax


def covariate_tests(result: Analysis, ax: Axes | None = None, *, most: int = 15) -> Axes:
    """The q-values of the ``most`` significant covariates, with a line at alpha."""
    if not (tests := sorted(testing.covariate_tests(result), key=lambda test: test.pvalue)[:most]):
        raise InputError("this plot needs a model with covariates")
    ax, q = axes(ax), np.array([test.qvalue for test in tests])
    ax.barh(range(len(q)), -np.log10(q), 0.6, color=np.where(q <= result.alpha, BLUE, GREY))
    ax.axvline(-np.log10(result.alpha), c="k", ls="--", lw=1)
    ax.set_yticks(range(len(q)), [plain_label(test.name) for test in tests])
    ax.set(xlabel="-log10 q", ylim=(max(len(q), 4), -1))
    return ax
