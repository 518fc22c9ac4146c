"""The plot of the discoveries against a covariate, which shows what the covariates changed."""

import numpy as np
from matplotlib.axes import Axes

from neurt_jax.analysis.gain import found_without_covariates, rejected_without_covariates
from neurt_jax.analysis.records import Analysis, has_prior
from neurt_jax.report.plots.common import BLUE, ORANGE, axes, chosen_covariate, plain_label, scatter

_LEAST_TOP = 6  # The boundary lies among the weakest discoveries, so the strongest are capped.
_FEW_VALUES, _MOST_LABELS, _JITTER = 8, 12, 0.35
_LEVEL_LETTERS = 40  # Labels with more letters than this in all would overlap unless tilted.


def boundary(result: Analysis, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """Each test's p against a covariate, with the discoveries that the covariates gained and lost.

    The comparison is with the same correction without covariates, or else with BH.
    """
    features = chosen_covariate(result, covariate)
    ax, tested = axes(ax), result.tested
    x, rejected = _draw_x_axis(ax, result, features), result.rejected[tested]
    if found_without_covariates(result) is None:
        other, by_other = "with BH", result.bh_qvalue[tested] <= result.alpha
        both, gained, lost = "found by BH too", "not found by BH", "found only by BH"
    else:
        other, by_other = "without covariates", rejected_without_covariates(result)[tested]
        both, gained, lost = "found either way", "gained by covariates", "lost by covariates"
    height = -np.log10(np.maximum(result.claim_p[tested], 1e-300))
    top = max(_LEAST_TOP, 2 * np.quantile(height[rejected], 0.25) if rejected.any() else 0)
    height = np.minimum(height, top)
    scatter(ax, x[~rejected & ~by_other], height[~rejected & ~by_other], "#cccccc")
    for members, colour, label in (
        (rejected & by_other, BLUE, both),
        (rejected & ~by_other, ORANGE, gained),
        (~rejected & by_other, "black", lost),
    ):
        scatter(ax, x[members], height[members], colour, f"{label} ({members.sum():,})")
    if by_other.any():
        ax.axhline(height[by_other].min(), c="k", ls="--", lw=1, label=f"threshold {other}")
    ax.set(ylabel=f"-log10 p, capped at {top:.0f}", ylim=(0, 1.03 * top))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), markerscale=3)
    return ax


def _draw_x_axis(ax: Axes, result: Analysis, features: list[int]) -> np.ndarray:
    """Label and scale the axis, and give each test's place on it: NaN if it has none."""
    covariates, first = result.covariates, features[0]
    owner, matrix = covariates.owners[first], covariates.matrix
    column = next(c for part in covariates.encoding for c in part if c.owner == owner)
    is_whole = len(features) == covariates.owners.count(owner)
    name, values = plain_label(owner if is_whole else covariates.names[first]), matrix[:, first]
    if is_whole and column.array and has_prior(result):
        name, values = "prior probability of a signal", result.prior_mean[result.tested]
    elif is_whole and column.levels is not None:
        labels = [*column.levels, "missing"][: len(features)]
        indicators = matrix[:, features]  # All 0 for a category that a saved model never saw.
        codes = np.where(indicators.any(1), indicators.argmax(1), np.nan)
        return _as_categories(ax, name, codes, labels)
    elif is_whole and not column.array:
        values = values * np.float64(column.unit) + column.offset
        name += ", in days since 1970" * bool(column.date_format)
        if column.flags_missing:
            values[matrix[:, features[-1]] > 0] = np.nan
            name += f" ({np.isnan(values).sum():,} tests without it are not shown)"
    known = values[~np.isnan(values)]
    if len(levels := np.unique(known)) <= _FEW_VALUES:
        codes = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
        return _as_categories(ax, name, codes, [f"{level:.3g}" for level in levels])
    if known.min() >= 0 and known.max() > 15 * np.median(known) > 0:
        ax.set_xscale("symlog", linthresh=float(np.quantile(known[known > 0], 0.02)))
        ax.set_xlim(0.8 * known.min(), 1.3 * known.max())
    ax.set_xlabel(name)
    return values


def _as_categories(ax: Axes, name: str, codes: np.ndarray, labels: list[str]) -> np.ndarray:
    shown = labels if len(labels) <= _MOST_LABELS else []
    angle, anchor = (30, "right") if sum(map(len, shown)) > _LEVEL_LETTERS else (0, "center")
    ax.set_xticks(range(len(shown)), [*map(plain_label, shown)], rotation=angle, ha=anchor)
    ax.set_xlabel(name)
    return codes + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(codes))
