"""One self-contained HTML page about a result, or about several."""

import base64
import functools
import importlib.metadata
import io
import json
import os
import platform
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurt_jax.analysis import explain, patterns, summary
from neurt_jax.analysis.covariates import covariate_tests
from neurt_jax.analysis.records import Analysis, has_fit, has_prior
from neurt_jax.analysis.sizes import has_effects
from neurt_jax.files import check_target, write_text
from neurt_jax.report import plots
from neurt_jax.report.findings import listings
from neurt_jax.report.methods import paragraph
from neurt_jax.report.templates import template
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.runtime.config_description import describe_config
from neurt_jax.version import __version__

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy", "polars")
# Text stays text, so that the browser finds a font for any script.
_STYLE = matplotlib.RcParams(
    {"svg.fonttype": "none", "svg.hashsalt": "neurt", "text.usetex": False, "font.size": 10}
)
# The page stays under 3 MB: the first parts get pictures, more get tables, and all get a row.
_PICTURE_BYTES, _PICTURED_PARTS, _LISTED_PARTS = 1_400_000, 6, 60
_ROWS, _ROWS_OF_A_PART = 20, 10
_TESTED_FEATURES, _COVARIATE_ROWS = 300, 50
_CAPTIONS = {
    "controls": (
        "Negative controls",
        "If the assumed null is right, they follow the diagonal. After calibration they lie a "
        "little inside it, since the null is uncertain.",
    ),
    "volcano": ("Volcano plot", "Shrunken effects against the strength of the evidence."),
    "manhattan": ("Manhattan plot", "Evidence along the genome."),
    "qq": ("QQ plot", "Null tests follow the diagonal. An early departure suggests a wrong null."),
    "discoveries": ("Discoveries against alpha", "One fit serves every alpha."),
    "densities": (
        "Statistics and fitted densities",
        "The dashed line should follow the histogram.",
    ),
    "learnt_null": ("The learnt null", "Shifts too small to be signals count as null."),
    "strata": ("P-values by covariate", "A good covariate changes the peak near 0, not the rest."),
    "boundary": ("Decision boundary", "Where signals are likelier, weaker evidence is enough."),
    "weights": ("Weights", "Each p is divided by its weight. Every fold has weights of its own."),
    "covariate_tests": ("Covariate tests", "Does each say anything that the others do not?"),
    "importance": ("Covariate importance", "A bar within its error of zero means no gain."),
    "training": ("Training", "One line for each fold; the dot marks the network that was kept."),
}


def write(path: str | os.PathLike[str], results: Sequence[Analysis]) -> Path:
    """Write the page, and never over the table that it is of."""
    target = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for "~$a.html")
    check_target(target, results[0].origin.inputs)
    write_text(target, render(results))
    return target


def render(
    results: Sequence[Analysis],
    *,
    command: str | None = None,
    progress: ProgressCallback | None = None,
) -> str:
    """The page, with no script and no link to anything outside it."""
    analysed, first = [result for result in results if result.tested.any()], results[0]
    sections, bytes_left = [], _PICTURE_BYTES
    for number, result in enumerate(analysed[:_LISTED_PARTS]):
        pictured = number < _PICTURED_PARTS and bytes_left > 0
        rows = _ROWS if len(results) == 1 else _ROWS_OF_A_PART
        sections.append(_section(result, rows, pictured, progress))
        bytes_left -= sum(len(picture) for *_, picture in sections[-1]["figures"])
    versions = {"neurt_jax": __version__, "Python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _PACKAGES}
    first = analysed[0] if analysed else first
    return template("page").render(
        title=first.origin.path.name if first.origin.path else "",
        results=results,
        sections=sections,
        unlisted=len(analysed) - len(sections),
        first=first,
        remarks=summary.origin_remarks(results)[:_LISTED_PARTS],
        command=first.origin.call if command is None else command,
        device=jax.default_backend(),
        versions=versions,
        settings={k: json.dumps(v, default=str) for k, v in describe_config(first.config).items()},
    )


def _section(
    result: Analysis, rows: int, pictured: bool, progress: ProgressCallback | None
) -> dict[str, Any]:
    testable = pictured and has_prior(result) and len(result.covariates.names) <= _TESTED_FEATURES
    tests = covariate_tests(result, progress) if testable else []
    text, references = paragraph(result, tested_covariates=testable)
    return {
        "result": result,
        "listings": listings(result, rows, explained=pictured),
        "figures": _figures(result, testable) if pictured else [],
        "tests": sorted(tests, key=lambda test: test.pvalue)[:_COVARIATE_ROWS],
        "untested": has_prior(result) and not testable,
        "coefficients": explain.coefficients(result) if pictured and has_prior(result) else {},
        "patterns": patterns.frequent(result) if pictured else [],
        "methods": text,
        "references": references,
    }


def _figures(result: Analysis, tested_covariates: bool) -> list[tuple[str, str, str]]:
    fitted, covariates = has_fit(result), bool(result.covariates.names)
    possible = {
        "controls": result.controls is not None and result.controls.rows is not None,
        "volcano": has_effects(result),
        "manhattan": result.origin.places is not None,
        "densities": fitted,
        "learnt_null": result.model is not None and fitted and result.model.null_shifts is not None,
        "strata": covariates,
        "boundary": covariates,
        "weights": has_prior(result) and result.weight is not None,
        "covariate_tests": tested_covariates,
        "importance": has_prior(result),
        "training": fitted and result.training is not None,
    }
    drawers = {name: getattr(plots, name) for name in _CAPTIONS if possible.get(name, True)}
    if result.origin.places is not None:
        places = dict(zip(("chromosome", "position"), result.origin.places, strict=True))
        drawers["manhattan"] = functools.partial(drawers["manhattan"], **places)
    return [(*_CAPTIONS[name], _picture(draw, result)) for name, draw in drawers.items()]


def _picture(plot: Callable[[Analysis, Axes], Axes], result: Analysis) -> str:
    """An SVG as base64: inside an image, nothing in it can run."""
    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(5.6, 3.6), layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(picture, format="svg", dpi=120, metadata={"Date": None})
    return base64.b64encode(picture.getvalue()).decode()
