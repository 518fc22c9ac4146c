"""The standard errors that put effects in a table's own units."""

import numpy as np

from neurt_jax.analysis.checks.signs import is_square
from neurt_jax.analysis.inputs.rounding import unrounded
from neurt_jax.analysis.inputs.standard_errors import beside_estimates
from neurt_jax.analysis.inputs.statistics import Statistic, p_values
from neurt_jax.errors import quote
from neurt_jax.tables.schema import names, signs
from neurt_jax.tables.schema.evidence import Evidence

_SAME_SIGN = 0.95


def errors_and_t(
    evidence: Evidence, statistic: Statistic, se: np.ndarray | None
) -> tuple[Statistic, np.ndarray | None, str]:
    """The tests with their t; ``se``, or without it the effect over t; and where that came from."""
    view, source, effect = evidence.view, evidence.source, evidence.estimate
    if effect is None or statistic.why_no_effects or statistic.alternative == "unsigned":
        return statistic, se, ""
    estimate = view.signs(effect, strict=False)
    if se is not None:
        return *beside_estimates(statistic, estimate, se=se), ""
    if source.z is not None:
        ratios = {source.name: source.student.t if source.student else source.z}
    else:
        ratios, p = {}, unrounded(p_values(statistic.z[view.sample], "two-sided"))
        for name in signs.statistics(view, source.name, names.STATISTIC_NAMES + names.SQUARE_NAMES):
            # An F or a chi-square of one coefficient is the square of its t.
            for power in (1, 2):
                squares = np.abs(view.glance(name)) ** (2 / power)
                known = np.isfinite(squares)
                if known.any() and is_square(p.at(known), unrounded(squares[known])):
                    t = view.finder.glance(name)
                    ratios[name] = t if power == 1 else np.copysign(np.abs(t) ** 0.5, estimate)
    for name, t in ratios.items():
        if np.sum(t * estimate > 0) > _SAME_SIGN * np.sum(np.abs(t * estimate) > 0):
            said = f"standard errors from {quote(effect)} and {quote(name)}"
            return *beside_estimates(statistic, estimate, t=t), said
    return statistic, None, ""
