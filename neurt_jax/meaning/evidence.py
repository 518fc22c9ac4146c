"""Gather all that a table shows of its tests. Nothing is decided here."""

from typing import NamedTuple

import numpy as np

from neurt_jax.checks.filtered import has_hole, lacks_large_p
from neurt_jax.checks.relation import Relation, falls_both_ways, has_hump
from neurt_jax.checks.signs import Bearing, is_skewed
from neurt_jax.inputs.piles import Piles, at_boundary, read_piles
from neurt_jax.inputs.statistics import from_log_p
from neurt_jax.inputs.thinning import thinned
from neurt_jax.meaning import adjusted, names, selection, signs, stacks
from neurt_jax.meaning.adjusted import Testimony
from neurt_jax.meaning.selection import Overlaps
from neurt_jax.meaning.source import Source
from neurt_jax.meaning.stacks import Stack
from neurt_jax.meaning.view import View
from neurt_jax.meaning.wishes import Wishes

_ONE_SIGN, _ONE_SIGN_TESTS = 0.995, 100
_SKEW_ROWS = 200_000


class OfSigns(NamedTuple):
    """What the effects and statistics beside the p show."""

    effect: str | None
    se: str | None
    values: np.ndarray | None
    """Of the effect, or of whatever else gives the sign."""
    relation: Relation | None = None
    witness: str | None = None
    """The column that showed the relation."""
    gaps: int = 0
    """How many tests have no sign."""
    one_sign: bool = False
    both_ways: bool = False
    """Whether p falls as an effect of either sign grows."""
    bearing: Bearing | None = None
    borne_by: str = ""
    skewed: bool = False


class OfFamily(NamedTuple):
    """What shows the rows to be only some of the tests, or several families."""

    testimony: Testimony | None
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
    piles: Piles
    signs: OfSigns
    family: OfFamily


def gather(view: View, source: Source, wishes: Wishes) -> Evidence:
    """Placeholders are found first, so that they mislead nothing else."""
    log_p, layout = source.p.log, view.layout
    view = view.without(np.isnan(log_p if source.z is None else source.z))
    effect, se = signs.columns(
        view, source.name, wishes._replace(effect=wishes.effect or source.effect)
    )
    stack = stacks.by_layout(view) or stacks.by_ids(view)
    testimony = None
    if source.signs is None and names.role(source.name) != "adjusted":
        testimony = adjusted.testify(view, source.name, log_p, stack.columns if stack else ())
    if testimony and testimony.placeholders:
        view = view.without(testimony.placeholders[1])
    claimed = log_p if source.z is None else np.zeros(len(log_p))
    contradictions = signs.contradictions(view, claimed, effect)
    view = view.without(contradictions)
    log_p = np.where(view.kept, log_p, np.nan)
    piles = read_piles(source.p._replace(log=log_p), resampled=layout.resampled)
    p = np.exp(piles.p.log[view.kept])
    sized = effect if effect and names.role(effect) == "effect" else None
    family = OfFamily(
        testimony,
        stack,
        len(view.parts(stack.columns)) if stack else 1,
        weak_absent=bool(len(p)) and lacks_large_p(p) and not has_hump(p),
        hole=sized is not None and has_hole(view.signs(sized, view.sample)),
        overlaps=selection.missing_terms(view, log_p),
        best_of=selection.best_of_each(view, log_p),
    )
    of_signs = _of_signs(view, source, log_p, effect, se, wishes)
    return Evidence(view, source, contradictions, piles, of_signs, family)


def _of_signs(
    view: View,
    source: Source,
    log_p: np.ndarray,
    effect: str | None,
    se: str | None,
    wishes: Wishes,
) -> OfSigns:
    if source.z is not None:
        effect = effect if wishes.effect else None
        se = se if wishes.se else view.finder.first(view.layout.se)
        return OfSigns(effect, se, view.signs(effect) if effect else None)
    if source.signs is not None:
        return OfSigns(None, None, source.signs, "two-sided")
    relation, witness = signs.relation(view, source.name, log_p, effect, se)
    p = np.exp(log_p[view.sample])
    if relation == "halved" and at_boundary(p) is not None:
        relation = "loose"
    both_ways = bool(effect) and falls_both_ways(p, view.signs(effect or "", view.sample))
    found = OfSigns(effect or witness, se, None, relation, witness, both_ways=both_ways)
    if found.effect is None:
        return found
    # A column that is only guessed at may hold text, and then gives no sign.
    vouched = wishes.effect or view.layout.name or relation not in (None, "unrelated")
    values = view.signs(found.effect, strict=bool(vouched))
    own = values[view.kept]
    commoner = max(np.sum(own >= 0), np.sum(own <= 0))
    found = found._replace(
        values=values,
        gaps=int(np.isnan(own).sum()),
        one_sign=len(own) >= _ONE_SIGN_TESTS and commoner > _ONE_SIGN * len(own),
    )
    if relation in ("less", "greater", "conservative"):
        return found
    two_sided = log_p + np.log(2) * (relation == "halved")
    # A statistic that gives the sign is over its standard error already.
    se = None if names.present(names.Z_NAMES + names.T_NAMES, [found.effect or ""]) else se
    bearing, borne_by = signs.bearing(view, source.name, two_sided, found.effect or "", se)
    rows = thinned(np.flatnonzero(view.kept), _SKEW_ROWS)
    z = from_log_p(np.minimum(two_sided[rows], 0), "two-sided", values[rows]).z
    return found._replace(bearing=bearing, borne_by=borne_by, skewed=is_skewed(z))
