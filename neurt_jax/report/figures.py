"""The report's plots, with their captions. The first is the one that the page opens with."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurt_jax.analysis.records import Analysis, has_fit, has_prior
from neurt_jax.analysis.sizes import has_effects
from neurt_jax.report import plots

# Text stays text, so that the browser finds a font for any script.
_STYLE = matplotlib.RcParams(
    {"svg.fonttype": "none", "svg.hashsalt": "neurt", "text.usetex": False, "font.size": 10}
)
_CAPTIONS = {
    "boundary": (
        "The discoveries, and what the covariates changed",
        "Each point is a test, placed by the most important covariate. Where signals are more "
        "likely, a larger p-value is enough; where they are less likely, a smaller one is needed.",
    ),
    "discoveries": (
        "Discoveries at each alpha",
        "The dot is this run. BH is the Benjamini-Hochberg procedure, which uses no covariates.",
    ),
    "controls": (
        "Negative controls",
        "If the assumed null is right, they follow the diagonal. After calibration they lie a "
        "little inside it, since the null is uncertain.",
    ),
    "volcano": ("Volcano plot", "Shrunken effects against the strength of the evidence."),
    "manhattan": ("Manhattan plot", "Evidence along the genome."),
    "qq": ("QQ plot", "Null tests follow the diagonal. An early departure suggests a wrong null."),
    "densities": (
        "Statistics and fitted densities",
        "The dashed line should follow the histogram.",
    ),
    "learnt_null": (
        "The null as fitted by the model",
        "The model counts effects that are too small to tell from zero as null.",
    ),
    "strata": ("P-values by covariate", "A good covariate changes the peak near 0, not the rest."),
    "weights": ("Weights", "Each p-value is divided by its weight, so weights over 1 help a test."),
    "covariate_tests": (
        "Covariate tests",
        "A bar past the dashed line marks a covariate that says something that the others do not.",
    ),
    "importance": (
        "Covariate importance",
        "A longer bar is a more useful covariate. The lines are two standard errors.",
    ),
    "training": (
        "Training",
        "Each line is one network, labelled with the folds that it did not train on. The dot marks "
        "the stage of training that was kept.",
    ),
}


class Plot(NamedTuple):
    """One of them."""

    title: str
    caption: str
    svg: str
    """In base64: inside an image, nothing in it can run."""


def figures(result: Analysis, *, tested_covariates: bool) -> list[Plot]:
    """Those that this result has."""
    fitted = has_fit(result)
    possible = {
        "boundary": has_prior(result),
        "controls": result.controls is not None and result.controls.rows is not None,
        "volcano": has_effects(result),
        "manhattan": result.origin.places is not None,
        "densities": fitted,
        "learnt_null": result.model is not None and fitted and result.model.null_shifts is not None,
        "strata": bool(result.covariates.names),
        "weights": has_prior(result) and result.weight is not None,
        "covariate_tests": tested_covariates,
        "importance": has_prior(result),
        "training": fitted and result.training is not None,
    }
    drawers = {name: getattr(plots, name) for name in _CAPTIONS if possible.get(name, True)}
    if result.origin.places is not None:
        places = dict(zip(("chromosome", "position"), result.origin.places, strict=True))
        drawers["manhattan"] = functools.partial(drawers["manhattan"], **places)
    return [Plot(*_CAPTIONS[name], _svg(draw, result)) for name, draw in drawers.items()]


def _svg(plot: Callable[[Analysis, Axes], Axes], result: Analysis) -> str:
    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(5.6, 3.6), layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(picture.getvalue()).decode()
