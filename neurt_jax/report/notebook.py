"""A result as a short table, for a notebook. It fits and draws nothing."""

from collections.abc import Sequence

from neurt_jax.analysis.records import Analysis
from neurt_jax.report.templates import template


def render(results: Sequence[Analysis]) -> str:
    """The answer and any warnings, of one analysis or of several."""
    return template("notebook").render(results=results)
