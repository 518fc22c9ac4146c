"""Gather all that a table shows of its tests. Nothing is decided here."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.checks.filtered import has_hole, lacks_large_p
from neurt_jax.analysis.checks.relation import Relation, falls_both_ways, has_hump, relate
from neurt_jax.analysis.checks.signs import Bearing, is_skewed
from neurt_jax.analysis.inputs.point_masses import PointMasses, at_boundary, read_point_masses
from neurt_jax.analysis.inputs.statistics import from_log_p, p_values
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.tables.schema import adjusted, names, selection, signs, stacks
from neurt_jax.tables.schema.adjusted import CrossCheck
from neurt_jax.tables.schema.selection import Overlaps
from neurt_jax.tables.schema.source import Source
from neurt_jax.tables.schema.stacks import Stack
from neurt_jax.tables.schema.user_choices import UserChoices
from neurt_jax.tables.schema.view import View

_ONE_SIGN, _ONE_SIGN_TESTS = 0.995, 100
_SKEW_ROWS = 200_000


class OfSigns(NamedTuple):
    """What the effects and statistics beside the p show."""

    effect: str | None
    se: str | None
    values: np.ndarray | None
    """Of the effect, or of whatever else gives the sign."""
    relation: Relation | None = None
    statistic_column: str | None = None
    """The column that showed the relation."""
    gaps: int = 0
    """How many tests have no sign."""
    one_sign: bool = False
    both_ways: bool = False
    """Whether p falls as an effect of either sign grows."""
    bearing: Bearing | None = None
    borne_by: str = ""
    skewed: bool = False
    estimate: str | None = None
    """The effect, if it has units of its own."""


class OfFamily(NamedTuple):
    """What shows the rows to be only some of the tests, or several families."""

    cross_check: CrossCheck | None
    stack: Stack | None
    parts: int
    """How many analyses the stack has."""
    weak_absent: bool
    hole: bool
    """Whether there are no small effects."""
    overlaps: Overlaps | None
    best_of: str | None


class Evidence(NamedTuple):
    """``view`` holds only the rows that are tests."""

    view: View
    source: Source
    contradictions: np.ndarray
    point_masses: PointMasses
    signs: OfSigns
    family: OfFamily


def gather(view: View, source: Source, choices: UserChoices) -> Evidence:
    """Placeholders are found first, so that they mislead nothing else."""
    log_p = source.p.log
    view = view.without(np.isnan(log_p if source.z is None else source.z))
    effect, se = signs.columns(
        view, source.name, choices._replace(effect=choices.effect or source.effect)
    )
    stack = stacks.by_layout(view) or stacks.by_ids(view)
    cross_check = None
    if source.signs is None and names.role(source.name) != "adjusted":
        cross_check = adjusted.check_against_adjusted(
            view, source.name, log_p, stack.columns if stack else ()
        )
    if cross_check and cross_check.placeholders:
        view = view.without(cross_check.placeholders[1])
    claimed = log_p if source.z is None else np.zeros(len(log_p))
    contradictions = signs.contradictions(view, source.name, claimed, effect, se)
    view = view.without(contradictions)
    log_p = np.where(view.kept, log_p, np.nan)
    point_masses = read_point_masses(source.p._replace(log=log_p), resampled=view.layout.resampled)
    p = np.exp(point_masses.p.log[view.kept])
    sized = effect if effect and names.role(effect) == "effect" else None
    family = OfFamily(
        cross_check,
        stack,
        len(view.parts(stack.columns)) if stack else 1,
        weak_absent=bool(len(p)) and lacks_large_p(p) and not has_hump(p),
        hole=sized is not None and has_hole(view.signs(sized, view.sample)),
        overlaps=selection.missing_terms(view, log_p),
        best_of=selection.best_of_each(view, log_p),
    )
    has_units = sized or names.present(names.RATIO_NAMES, [effect or ""]) or (choices.effect and se)
    of_signs = _of_signs(view, source, log_p, effect, se, choices)
    of_signs = of_signs._replace(estimate=effect if has_units else None)
    return Evidence(view, source, contradictions, point_masses, of_signs, family)


def _of_signs(
    view: View,
    source: Source,
    log_p: np.ndarray,
    effect: str | None,
    se: str | None,
    choices: UserChoices,
) -> OfSigns:
    if source.z is not None:
        se = se or view.finder.first(view.layout.se)
        if effect and se and not choices.se:  # It must be the error of this statistic's effect.
            t = view.signs(effect, view.sample) / np.where(
                view.glance(se) > 0, view.glance(se), np.nan
            )
            se = (
                se
                if relate(p_values(source.z[view.sample], "two-sided"), t) == "two-sided"
                else None
            )
        effect = effect if choices.effect else None
        return OfSigns(effect, se, view.signs(effect) if effect else None)
    if source.signs is not None:
        return OfSigns(None, None, source.signs, "two-sided")
    p = np.exp(log_p[view.sample])
    relation, statistic_column = signs.relation(view, source.name, p, effect, se)
    if relation == "halved" and at_boundary(p) is not None:
        relation = "loose"
    both_ways = bool(effect) and falls_both_ways(p, view.signs(effect or "", view.sample))
    of_signs = OfSigns(
        effect or statistic_column, se, None, relation, statistic_column, both_ways=both_ways
    )
    if of_signs.effect is None:
        return of_signs
    # A column that is only guessed at may hold text, and then gives no sign.
    vouched = choices.effect or view.layout.name or relation not in (None, "unrelated")
    values = view.signs(of_signs.effect, strict=bool(vouched))
    kept_values = values[view.kept]
    commoner = max(np.sum(kept_values >= 0), np.sum(kept_values <= 0))
    of_signs = of_signs._replace(
        values=values,
        gaps=int(np.isnan(kept_values).sum()),
        one_sign=len(kept_values) >= _ONE_SIGN_TESTS and commoner > _ONE_SIGN * len(kept_values),
    )
    if relation in ("less", "greater", "conservative"):
        return of_signs
    two_sided = log_p + np.log(2) * (relation == "halved")
    # A statistic that gives the sign is over its standard error already.
    se = None if names.present(names.STATISTIC_NAMES, [of_signs.effect or ""]) else se
    bearing, borne_by = signs.bearing(view, source.name, two_sided, of_signs.effect or "", se)
    rows = thinned(np.flatnonzero(view.kept), _SKEW_ROWS)
    z = from_log_p(np.minimum(two_sided[rows], 0), "two-sided", values[rows]).z
    return of_signs._replace(bearing=bearing, borne_by=borne_by, skewed=is_skewed(z))
