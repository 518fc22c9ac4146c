"""The HTML templates, and a result as a short table for a notebook. Every value is escaped."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from neurt_jax.analysis import about_families, gain, summary
from neurt_jax.analysis.inputs.decisions import is_in_doubt
from neurt_jax.analysis.records import Analysis
from neurt_jax.report.findings import short

if TYPE_CHECKING:
    import jinja2


def template(name: str) -> "jinja2.Template":
    """One of this folder's."""
    import jinja2  # Most runs show no page.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("neurt_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    words = "headline", "headline_of_tests", "joint_headline", "answer", "details", "rule"
    environment.filters |= {name: getattr(summary, name) for name in words}
    counts = "found_by_bh", "found_without_covariates"
    environment.filters |= {name: getattr(gain, name) for name in counts}
    environment.filters |= {
        "family_facts": about_families.facts,
        "of_families": about_families.counts,
    }
    environment.filters |= {"short": short, "commas": "{:,}".format, "is_in_doubt": is_in_doubt}
    return environment.get_template(f"{name}.html.jinja")


def for_notebook(results: Sequence[Analysis]) -> str:
    """The answer and any warnings, of one analysis or of several."""
    return template("notebook").render(results=results)
