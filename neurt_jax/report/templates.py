"""The HTML templates. Every value is escaped, so a user's text stays text."""

from typing import TYPE_CHECKING

from neurt_jax.analysis import summary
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
    words = summary.headline, summary.facts, summary.answer, summary.found_by_bh
    environment.filters |= {function.__name__: function for function in words}
    environment.filters |= {"joint_headline": summary.joint_headline, "details": summary.details}
    environment.filters |= {"short": short, "commas": "{:,}".format, "rule": summary.rule}
    return environment.get_template(f"{name}.html.jinja")
