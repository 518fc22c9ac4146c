"""One self-contained HTML page about a result, or about several."""

import importlib.metadata
import json
import os
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from neurt_jax.analysis import summary
from neurt_jax.analysis.covariates import covariate_tests
from neurt_jax.analysis.records import Analysis, has_prior
from neurt_jax.files import check_target, write_text
from neurt_jax.report.figures import figures
from neurt_jax.report.findings import about_covariates, listings
from neurt_jax.report.methods import paragraph
from neurt_jax.report.templates import template
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.runtime.config_description import describe_config
from neurt_jax.version import __version__

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy", "polars")
# The page stays under 3 MB: the first parts get pictures, more get tables, and all get a row.
_PICTURE_BYTES, _PICTURED_PARTS, _LISTED_PARTS = 1_400_000, 6, 60
_ROWS, _ROWS_OF_A_PART = 20, 10
_TESTED_FEATURES = 300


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
        bytes_left -= sum(len(plot.svg) for plot in sections[-1]["figures"])
    first = analysed[0] if analysed else first
    run = {"seed": first.seed, "alpha": first.alpha, "rule": first.rule}
    run |= {"device": jax.default_backend(), "Python": platform.python_version()}
    run |= {"neurt_jax": __version__} | {p: importlib.metadata.version(p) for p in _PACKAGES}
    return template("page").render(
        title=first.origin.path.name if first.origin.path else "",
        results=results,
        sections=sections,
        unlisted=len(analysed) - len(sections),
        remarks=summary.origin_remarks(results)[:_LISTED_PARTS],
        command=first.origin.call if command is None else command,
        run=run,
        settings={k: json.dumps(v, default=str) for k, v in describe_config(first.config).items()},
    )


def _section(
    result: Analysis, rows: int, pictured: bool, progress: ProgressCallback | None
) -> dict[str, Any]:
    testable = pictured and has_prior(result) and len(result.covariates.names) <= _TESTED_FEATURES
    tests = covariate_tests(result, progress) if testable else None
    text, references = paragraph(result, tested_covariates=testable)
    return {
        "result": result,
        "listings": listings(result, rows, explained=pictured),
        "figures": figures(result, tested_covariates=testable) if pictured else [],
        "about_covariates": about_covariates(result, tests) if pictured else [],
        "methods": text,
        "references": references,
    }
