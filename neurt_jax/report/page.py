"""One self-contained HTML page about a result, or about several."""

import base64
import functools
import importlib.metadata
import io
import json
import platform
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurt_jax import plots
from neurt_jax.analysis import explain, patterns, summary
from neurt_jax.analysis.covariates import covariate_tests
from neurt_jax.analysis.records import Analysis, has_fit, has_prior
from neurt_jax.analysis.sizes import has_effects
from neurt_jax.procedures.learning import Progress
from neurt_jax.report.findings import listings, short
from neurt_jax.report.methods import paragraph
from neurt_jax.storage.saving import describe_config
from neurt_jax.tables.parts import Part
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


def render(
    parts: Analysis | Sequence[Part],
    title: str,
    *,
    command: str = "",
    remarks: Sequence[str] = (),
    progress: Progress | None = None,
) -> str:
    """The page, with no script and no link to anything outside it."""
    parts = [Part(None, None, parts)] if isinstance(parts, Analysis) else parts
    analysed = [part for part in parts if part.result is not None]
    sections, room = [], _PICTURE_BYTES
    for number, part in enumerate(analysed[:_LISTED_PARTS]):
        pictured = number < _PICTURED_PARTS and room > 0
        sections.append(
            _section(part, _ROWS if len(parts) == 1 else _ROWS_OF_A_PART, pictured, progress)
        )
        room -= sum(len(picture) for *_, picture in sections[-1]["figures"])
    versions = {"neurt_jax": __version__, "Python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _PACKAGES}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("neurt_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"short": short, "headline": summary.headline, "facts": summary.facts}
    first = sections[0]["result"]
    return environment.get_template("page.html.jinja").render(
        title=title,
        parts=parts,
        sections=sections,
        unlisted=len(analysed) - len(sections),
        first=first,
        remarks=remarks[:_LISTED_PARTS],
        command=command,
        device=jax.default_backend(),
        versions=versions,
        settings={k: json.dumps(v, default=str) for k, v in describe_config(first.config).items()},
    )


def _section(part: Part, rows: int, pictured: bool, progress: Progress | None) -> dict[str, Any]:
    result = part.result
    assert result is not None
    testable = pictured and has_prior(result) and len(result.covariates.names) <= _TESTED_FEATURES
    tests = covariate_tests(result, progress) if testable else []
    text, references = paragraph(result, tested_covariates=testable)
    return {
        "label": part.label,
        "result": result,
        "listings": listings(part, rows, explained=pictured),
        "figures": _figures(part, result, testable) if pictured else [],
        "tests": sorted(tests, key=lambda test: test.pvalue)[:_COVARIATE_ROWS],
        "untested": has_prior(result) and not testable,
        "coefficients": explain.coefficients(result) if pictured and has_prior(result) else {},
        "patterns": patterns.frequent(result) if pictured else [],
        "methods": text,
        "references": references,
    }


def _figures(part: Part, result: Analysis, tested_covariates: bool) -> list[tuple[str, str, str]]:
    fitted, covariates = has_fit(result), bool(result.covariates.names)
    possible = {
        "volcano": has_effects(result),
        "manhattan": part.chromosome is not None and part.position is not None,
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
    if "manhattan" in drawers:
        places = {"chromosome": part.chromosome, "position": part.position}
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
