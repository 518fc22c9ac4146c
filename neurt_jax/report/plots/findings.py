"""Plots of what was found."""

import re

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from neurt_jax.analysis import sizes, summary
from neurt_jax.analysis.inputs.cells import parse_numbers
from neurt_jax.analysis.inputs.columns import ColumnLike, one_column
from neurt_jax.analysis.records import Analysis
from neurt_jax.errors import InputError
from neurt_jax.report.plots.common import (
    BLUE,
    GREY,
    ORANGE,
    axes,
    heights,
    legend_above,
    plain_label,
    scatter,
)

_LABELLED_SHARE = 0.03  # Of the axis: narrower chromosomes get no label.


def discoveries(result: Analysis, ax: Axes | None = None) -> Axes:
    """Discoveries against alpha, beside Benjamini-Hochberg's."""
    ax = axes(ax)
    alphas = np.linspace(0, max(0.25, min(1.5 * result.alpha, 0.99)), 200)
    rule_name = summary.rule(result)
    curves = [("BH", result.bh_qvalue, GREY), (rule_name, result.qvalue, BLUE)]
    for label, qvalue, colour in curves[:1] if rule_name == "BH" else curves:
        ax.plot(
            alphas,
            np.searchsorted(np.sort(qvalue, axis=None), alphas, "right"),
            c=colour,
            label=label,
        )
    ax.plot(result.alpha, result.rejected.sum(), "o", c=ORANGE, label=f"alpha = {result.alpha:g}")
    ax.set(xlabel=f"alpha, the {result.error_rate}", ylabel="discoveries", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def qq(result: Analysis, ax: Axes | None = None) -> Axes:
    """Observed against expected -log10 p."""
    ax, observed = axes(ax), np.sort(heights(result))[::-1]
    expected = -np.log10((np.arange(len(observed)) + 0.5) / (result.total_tests or len(observed)))
    ax.plot([0, expected[0]], [0, expected[0]], "k--", lw=1)
    scatter(ax, expected, observed, BLUE)
    _fit_heights(ax, observed)
    ax.set(xlabel="expected -log10 p", ylabel="observed -log10 p")
    return ax


def _fit_heights(ax: Axes, height: np.ndarray) -> None:
    """A few huge values must not flatten the rest."""
    if height.max() > 30:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(0, 1.1 * max(height.max(), 1))


def volcano(result: Analysis, ax: Axes | None = None) -> Axes:
    """Each effect's posterior mean against -log10 p. It needs signed statistics and a model."""
    mean, height = np.asarray(sizes.effects(result).mean)[result.tested], heights(result)
    ax, rejected = axes(ax), result.rejected[result.tested]
    scatter(ax, mean[~rejected], height[~rejected], GREY, "other tests")
    scatter(ax, mean[rejected], height[rejected], ORANGE, "discoveries")
    _fit_heights(ax, height)
    unit = ", in units of z" if result.se is None else ""
    ax.set(xlabel=f"shrunken effect{unit}", ylabel="-log10 p")
    legend_above(ax)
    return ax


def _natural(name: str) -> list[tuple[int, int, str]]:
    """Sorts chr2 before chr10, and numbers before letters."""
    return [
        (0, int(part), "") if part.isdecimal() else (1, 0, part)
        for part in re.findall(r"\d{1,9}|\D+", name)
    ]


def manhattan(
    result: Analysis, ax: Axes | None = None, *, chromosome: ColumnLike, position: ColumnLike
) -> Axes:
    """-log10 p along the genome, given a ``chromosome`` and a ``position`` for each input row."""
    labels, places = one_column("chromosome", chromosome), one_column("position", position)
    if {len(labels), len(places)} != {result.z.size}:
        raise InputError(f"chromosome and position must each have {result.z.size:,} rows")
    tested = result.tested.ravel()
    labels = labels.filter(tested).cast(pl.String).str.strip_suffix(".0").fill_null("?")
    labels = labels.str.replace("(?i)^chr", "")
    names = sorted(labels.unique(), key=_natural)
    number = labels.cast(pl.Enum(names)).to_physical().to_numpy().astype(int)
    place = parse_numbers(places).values[tested]
    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.fmin.at(low, number, place)
    np.fmax.at(high, number, place)
    width = np.maximum(high - low, 0)
    width += 0.005 * width.sum() + 1
    start = np.cumsum(width) - width
    ax, rejected, height = axes(ax), result.rejected[result.tested], heights(result)
    along = start[number] + place - low[number]
    for members, colour in ((number % 2 == 0, GREY), (number % 2 == 1, "#c8c8c8")):
        scatter(ax, along[members & ~rejected], height[members & ~rejected], colour)
    scatter(ax, along[rejected], height[rejected], ORANGE, "discoveries")
    wide = np.flatnonzero(width > _LABELLED_SHARE * width.sum())
    ax.set_xticks((start + width / 2)[wide], [plain_label(names[i]) for i in wide], size=7)
    _fit_heights(ax, height)
    ax.set(xlabel="chromosome", ylabel="-log10 p")
    legend_above(ax)
    return ax
