"""What the plots share."""

import numpy as np
from matplotlib.axes import Axes

from neurt_jax.analysis import explain
from neurt_jax.analysis.records import Analysis, why_no_model
from neurt_jax.errors import InputError, unknown_column
from neurt_jax.procedures.model import Model

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#999999"
_CELLS = 300  # Points that share a cell of a grid this fine are drawn once.
_LABEL_LENGTH = 32


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, which given axes do not need.

        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes) -> None:
    """A legend outside the axes, where points may lie anywhere within them."""
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), markerscale=3)


def plain_label(name: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    text = text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 3] + "..."
    return text.replace("$", r"\$")


def model_of(result: Analysis) -> Model:
    """The result's model, which a plot needs."""
    if result.model is None:
        raise InputError(f"this plot needs a model, and {why_no_model(result)}")
    return result.model


def chosen_covariate(result: Analysis, name: str | None) -> list[int]:
    """The positions of a covariate's features; by default, of the most important covariate's."""
    covariates = result.covariates
    if not covariates.names:
        raise InputError("this plot needs a covariate, and the result has none")
    if name is None:
        ranked = explain.importance(result) if len(set(covariates.owners)) > 1 else []
        name = ranked[0].name if ranked else covariates.owners[0]
    known = covariates.owners if name in covariates.owners else covariates.names
    if name not in known:
        raise unknown_column(name, covariates.names)
    return [position for position, other in enumerate(known) if other == name]


def heights(result: Analysis) -> np.ndarray:
    """-log10 p of the tested rows."""
    return -np.log10(np.maximum(result.p[result.tested], 1e-300))


def scatter(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str | None = None) -> None:
    """Draw points, leaving out only those that others would hide. Millions then cost little."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known].astype(float), y[known].astype(float)
    if len(x) > _CELLS:
        places = ax.xaxis.get_transform().transform(x), y
        across, up = (((v - v.min()) / (np.ptp(v) or 1) * (_CELLS - 1)).astype(int) for v in places)
        shown = np.full(_CELLS**2, -1)
        shown[across * _CELLS + up] = np.arange(len(x))
        x, y = x[shown[shown >= 0]], y[shown[shown >= 0]]
    ax.scatter(x, y, s=6, c=colour, lw=0, label=label, rasterized=True)
