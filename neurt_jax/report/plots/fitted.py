"""Plots of the fitted model."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from neurt_jax.analysis.checks.null import null_moments
from neurt_jax.analysis.records import Analysis
from neurt_jax.errors import InputError
from neurt_jax.report.plots.common import BLUE, ORANGE, axes, legend_above, model_of, scatter

_LINEAR_Z = 5


def densities(result: Analysis, ax: Axes | None = None) -> Axes:
    """The histogram of z, with the fitted null f0, alternative f1 and their mixture."""
    model, ax = jax.device_get(model_of(result)), axes(ax)
    z, unsigned = result.z[result.tested], result.config.unsigned
    z = np.abs(z) if unsigned else z
    mean, sd = map(float, model.null)
    reach = np.clip(np.quantile(np.abs(z - mean), 0.995), 4 * sd, 10 * sd)
    grid = np.linspace(0 if unsigned else mean - reach, mean + reach, 400)
    counts, edges = np.histogram(z, min(80, int(2 * len(z) ** 0.5)), (grid[0], grid[-1]))
    ax.stairs(counts / len(z) / np.diff(edges), edges, fill=True, color="#dddddd")

    def normal(shift: float | np.ndarray | jax.Array) -> np.ndarray:
        height = (1 + unsigned) / (sd * (2 * np.pi) ** 0.5)
        return height * np.exp(-(((grid[:, None] - mean) / sd - shift) ** 2) / 2)

    # Calibration moves part of f1 to the null, and leaves their sum as it was.
    share, overlap = result.prior_mean[result.tested].mean(), model.overlap * model.config.calibrate
    learnt = model.null_shifts
    f0 = normal(0)[:, 0] if learnt is None else normal(learnt.shifts) @ learnt.mass
    f1 = (normal(model.mixture.shifts) @ model.mixture.mass - overlap * f0) / (1 - overlap)
    null, signal = (1 - share) * f0, share * np.maximum(f1, 0)
    ax.plot(grid, null, c=BLUE, label=f"null f0 ({1 - share:.0%})")
    ax.plot(grid, signal, c=ORANGE, label=f"signals f1 ({share:.0%})")
    ax.plot(grid, null + signal, "k--", lw=1, label="both")
    ax.set(xlabel="|z|" if unsigned else "z", ylabel="density")
    ax.legend(frameon=False)
    return ax


def learnt_null(result: Analysis, ax: Axes | None = None) -> Axes:
    """The null density of z as the model fitted it, beside the stated one."""
    model = jax.device_get(model_of(result))
    if model.null_shifts is None:
        raise InputError("this plot needs a learnt null, which this rule or model does not have")
    ax, (mean, sd), grid = axes(ax), map(float, model.null), np.linspace(-4, 4, 200)
    curves = np.exp(-((grid[:, None] - np.pad(model.null_shifts.shifts, (1, 0))) ** 2) / 2)
    curves /= sd * (2 * np.pi) ** 0.5
    shift, width = null_moments(model.null_shifts)
    label = f"fitted: mean {mean + sd * shift:z.2f}, sd {sd * width:.2f}"
    ax.plot(mean + sd * grid, curves[:, 1:] @ model.null_shifts.mass, c=BLUE, lw=2, label=label)
    ax.plot(
        mean + sd * grid, curves[:, 0], "k--", lw=1, label=f"stated: mean {mean:.2f}, sd {sd:.2f}"
    )
    ax.set(xlabel="z", ylabel="density", ylim=(0, 0.52 / sd))
    ax.legend(frameon=False, loc="upper left")
    return ax


def controls(result: Analysis, ax: Axes | None = None) -> Axes:
    """The quantiles of the controls' z against those of N(0, 1), before and after calibration."""
    record = result.controls
    if record is None or record.rows is None or record.calibrated_z is None:
        raise InputError("this plot needs negative controls, and none were given")
    ax, unsigned = axes(ax), result.config.unsigned
    levels = (np.arange(len(record.rows)) + 0.5) / len(record.rows)
    expected = special.ndtri((1 + levels) / 2 if unsigned else levels)
    ax.plot(expected[[0, -1]], expected[[0, -1]], "k--", lw=1, label="N(0, 1)")
    given = record.given_z[record.rows], ORANGE, "uncalibrated"
    for z, colour, label in (given, (record.calibrated_z, BLUE, "calibrated")):
        scatter(ax, expected, np.sort(np.abs(z) if unsigned else z), colour, label)
    if np.abs(given[0]).max() > _LINEAR_Z * 2:  # A few huge values must not flatten the rest.
        ax.set_yscale("symlog", linthresh=_LINEAR_Z)
        ax.yaxis.set_major_formatter("{x:g}")
    name = "|z|" if unsigned else "z"
    ax.set(xlabel=f"expected {name}", ylabel=f"{name} of the controls")
    legend_above(ax)
    return ax


def training(result: Analysis, ax: Axes | None = None) -> Axes:
    """Each network's held-out loss as it trains, with a dot at the checkpoint that was kept."""
    if result.training is None:
        raise InputError("this plot needs a network, and none was trained")
    ax, record = axes(ax), jax.device_get(result.training)
    folds = np.arange(len(record.best_penalty))
    losses = np.asarray(record.held_out_loss)[:, folds, record.best_penalty].T
    for fold, loss in enumerate(losses):
        best = int(record.best_epoch[fold, record.best_penalty[fold]])
        ax.plot(loss - loss[0], "-o", markevery=[best], lw=1, label=f"fold {fold + 1}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="checkpoint", ylabel="change in held-out loss per test")
    ax.legend(frameon=False, title="network of")
    return ax
