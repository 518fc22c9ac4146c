"""Gather all that a table shows of its tests. Nothing is decided here."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.checks.filtered import has_hole, lacks_large_p
from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.analysis.checks.relation import Relation, falls_both_ways, has_hump, relate
from neurt_jax.analysis.checks.signs import Bearing, is_skewed
from neurt_jax.analysis.inputs.point_masses import PointMasses, at_boundary, read_point_masses
from neurt_jax.analysis.inputs.statistics import from_log_p, p_values
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.analysis.inputs.zeros import Zeros, read_zeros
from neurt_jax.errors import quote
from neurt_jax.tables.schema import adjusted, names, selection, signs, stacks
from neurt_jax.tables.schema.rows import LeftOut
from neurt_jax.tables.schema.source import Source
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
    shown_by: str | None = None
    gaps: int = 0
    """How many tests have no sign."""
    one_sign: bool = False
    both_ways: bool = False
    """Whether p falls as an effect of either sign grows."""
    bearing: Bearing | None = None
    borne_by: str = ""
    skewed: bool = False


class Evidence(NamedTuple):
    """``view`` holds only the rows that are tests."""

    view: View
    source: Source
    no_tests: list[LeftOut]
    point_masses: PointMasses
    signs: OfSigns
    estimate: str | None
    """The effect, if it has units of its own."""
    cross_check: adjusted.CrossCheck | None
    stack: stacks.Stack | None
    weak_absent: bool
    hole: bool
    """Whether there are no small effects."""
    overlaps: selection.Overlaps | None
    best_of: str | None


def gather(view: View, source: Source) -> Evidence:
    """Placeholders are found first, so that they mislead nothing else."""
    log_p, no_tests, check = source.p.log, [], None
    view = view.without(np.isnan(log_p if source.z is None else source.z))
    effect, se = signs.columns(view, source.name, source.effect)
    stack = stacks.by_file(view) or stacks.by_layout(view) or stacks.by_ids(view)
    parts = stack.columns if stack else ()
    if names.role(source.name) != "adjusted":
        check = adjusted.cross_check(view, *(source.adjusted or (source.name, log_p)), parts)
    if check and check.placeholders:
        why = f"they were left out of {quote(check.column)}, so they are no tests"
        no_tests.append(LeftOut(*check.placeholders, why))
        view = view.without(check.placeholders[1])
    view, zeros, doubted = _read_certain_rows(view, source, effect, se)
    no_tests += doubted
    log_p = np.where(view.kept, log_p, np.nan)
    point_masses = read_point_masses(zeros)
    of_signs = _of_signs(view, source, log_p, effect, se)
    if of_signs.relation == "halved" and check and check.match and check.match.tests > check.shown:
        doubled = adjusted.cross_check(view, source.name, np.minimum(log_p + np.log(2), 0), parts)
        check = doubled if doubled and doubled.is_of_these_rows else check
    p = np.exp(point_masses.p.log)
    sized = effect if effect and names.role(effect) == "effect" else None
    is_ratio = names.present(names.RATIO_NAMES, [effect or ""])
    return Evidence(
        view,
        source,
        no_tests,
        point_masses,
        of_signs,
        effect if sized or is_ratio or (view.choices.effect and se) else None,
        check,
        stack,
        weak_absent=any(_lacks_weak(p[rows]) for rows in [view.kept, *_large_parts(view, check)]),
        hole=sized is not None and has_hole(view.signs(sized, view.sample)),
        overlaps=selection.missing_terms(view, log_p),
        best_of=selection.best_of_each(view, log_p),
    )


def _read_certain_rows(
    view: View, source: Source, effect: str | None, se: str | None
) -> tuple[View, Zeros, list[LeftOut]]:
    """Judge each p of 0, or nearly, by its own row, and failing that by the other p-values."""
    log_p, no_tests = source.p.log, []
    claimed = log_p if source.z is None else np.zeros(len(log_p))
    is_weak, is_strong = signs.of_certain_rows(view, source.name, claimed, effect, se)
    if is_weak.any():
        warning = f"{is_weak.sum():,} rows have p = 0, or nearly, though their effect is weak or "
        warning += "missing. They contradict themselves and were left untested; write NA where "
        warning += "no test was run"
        reason, view = "p contradicts the effect", view.without(is_weak)
        no_tests.append(LeftOut(reason, is_weak, "no test gives that", warning=warning))
    read = source.p._replace(log=np.where(view.kept, log_p, np.nan))
    zeros = read_zeros(read, resampled=view.layout.resampled, bound=view.choices.zeros_under)
    if zeros.unexplained is None or source.z is not None:
        return view, Zeros(zeros.p), no_tests
    doubted = zeros.unexplained & ~is_strong
    if se and (divided := doubted & (view.finder.glance(se) == 0)).any():
        no_tests.append(LeftOut("the standard error is 0", divided, "p came of dividing by it"))
    return view.without(doubted), Zeros(zeros.p, doubted if doubted.any() else None), no_tests


def _lacks_weak(p: np.ndarray) -> bool:
    return bool(len(p)) and lacks_large_p(p) and not has_hump(p)


def _large_parts(view: View, check: adjusted.CrossCheck | None) -> list[np.ndarray]:
    """The rows of each stacked analysis, which must be judged here as it would be alone."""
    parts = view.parts(check.parts) if check and check.parts and not check.is_of_these_rows else []
    return [rows for rows in parts if len(rows) >= MIN_TESTS]


def _of_signs(
    view: View, source: Source, log_p: np.ndarray, effect: str | None, se: str | None
) -> OfSigns:
    if source.z is not None:
        se = se or view.finder.first(view.layout.se)
        if effect and se and not view.choices.se:  # It must be the error of this z's effect.
            p = p_values(source.z[view.sample], "two-sided")
            se = se if relate(p, view.ratio(effect, se, view.sample)) == "two-sided" else None
        effect = effect if view.choices.effect else None
        return OfSigns(effect, se, view.signs(effect) if effect else None)
    if source.signs is not None:
        return OfSigns(None, None, source.signs, "two-sided")
    p = np.exp(log_p[view.sample])
    relation, shown_by = signs.relation(view, source.name, p, effect, se)
    relation = "loose" if relation == "halved" and at_boundary(p) is not None else relation
    both_ways = effect is not None and falls_both_ways(p, view.signs(effect, view.sample))
    if (effect := effect or shown_by) is None:
        return OfSigns(None, se, None, relation)
    # A column that is only guessed at may hold text, and then gives no sign.
    vouched = view.choices.effect or view.layout.name or relation not in (None, "unrelated")
    kept = (values := view.signs(effect, strict=bool(vouched)))[view.kept]
    commoner, gaps = max(np.sum(kept >= 0), np.sum(kept <= 0)), int(np.isnan(kept).sum())
    one_sign = len(kept) >= _ONE_SIGN_TESTS and commoner > _ONE_SIGN * len(kept)
    of_signs = OfSigns(effect, se, values, relation, shown_by, gaps, one_sign, both_ways)
    if relation in ("less", "greater", "conservative"):
        return of_signs
    two_sided = log_p + np.log(2) * (relation == "halved")
    # A statistic that gives the sign is over its standard error already.
    se = None if names.present(names.STATISTIC_NAMES, [effect]) else se
    bearing, borne_by = signs.bearing(view, source.name, two_sided, effect, se)
    rows = thinned(np.flatnonzero(view.kept), _SKEW_ROWS)
    z = from_log_p(np.minimum(two_sided[rows], 0), "two-sided", values[rows]).z
    return of_signs._replace(bearing=bearing, borne_by=borne_by, skewed=is_skewed(z))
