"""The one place that decides what a table means, and records why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.inputs.decisions import Count, Decision, Family
from neurt_jax.analysis.inputs.point_masses import unfolded
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic, from_log_p, from_z
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.tables.schema import names, wording
from neurt_jax.tables.schema.evidence import Evidence
from neurt_jax.tables.schema.programs import OMICS
from neurt_jax.tables.schema.rows import LeftOut
from neurt_jax.tables.schema.user_choices import UserChoices

_MAX_UNSIGNED = 0.01  # If more effects than this share are missing, signs are not used.
_SIGNED = ("two-sided", "conservative", "loose", "halved")
# Fewer absent rows than the second may be tests without a p, unless the ranks show otherwise.
_RANKED_EXCESS, _EXCESS = 1.02, 1.1
_AGREEMENT = 0.03


class Reading(NamedTuple):
    """A table's tests, whose ``reading`` is the record, and the columns that went into them."""

    statistic: Statistic
    using: str
    se: str | None


def decide(evidence: Evidence, choices: UserChoices, left_out: Sequence[LeftOut]) -> Reading:
    """What the evidence and the user's choices come to."""
    return _Judge(evidence, choices).reading(left_out)


class _Judge:
    """Each method settles one question, and adds to the record."""

    def __init__(self, evidence: Evidence, choices: UserChoices) -> None:
        self.view, self.source, self.contradictions, self.point_masses, self.signs, self.family = (
            evidence
        )
        self.layout, self.choices = self.view.layout, choices
        self.side: Alternative = choices.alternative or "two-sided"
        self.tests = int(self.view.kept.sum())
        self.record = [Decision("statistic", self.source.label, self.source.why)]
        self.warnings = [*filter(None, [self.source.warning])]
        self.using = self.why_no_effects = ""

    def reading(self, left_out: Sequence[LeftOut]) -> Reading:
        cross_check, relation = self.family.cross_check, self.signs.relation
        if cross_check:
            self.record.append(wording.confirmation(cross_check))
        statistic = self._tests()
        for out in (*left_out, *self._placeholders()):
            statistic = self._without(statistic, out)
        family, is_layouts_own = self._family(self._stack()), self.layout.owns(self.source.name)
        statistic = statistic._replace(
            raw=is_layouts_own or bool(cross_check) or relation not in (None, "unrelated", "loose"),
            conservative=relation == "conservative"
            or (is_layouts_own and self.layout.conservative),
            linked=self.layout.is_genetic,
            skewed=bool(wording.why_skewed(self.layout, is_seen=self._skew_is_seen())),
            omics=self.layout.name in OMICS,
            guessed=self.choices.p is None,
            student=self.source.student,
            family=family,
            reading=tuple(self.record),
            warnings=tuple(self.warnings),
        )
        return Reading(statistic, self.using, None if statistic.why_no_effects else self.signs.se)

    def _tests(self) -> Statistic:
        if self.source.z is None:
            statistic = self._from_p()._replace(why_no_effects=self.why_no_effects)
            statistic = self.point_masses.onto(statistic, sized=self.signs.bearing == "tests")
        else:
            statistic = self._from_z(self.source.z)
        # A later decision on a topic, such as that z is folded, replaces an earlier one.
        replaced = {decision.topic for decision in statistic.reading}
        self.record = [decision for decision in self.record if decision.topic not in replaced]
        self.record += statistic.reading
        return statistic

    def _without(self, statistic: Statistic, out: LeftOut) -> Statistic:
        what = f"{out.rows.sum():,} untested, as {out.reason}"
        self.record.append(Decision("rows", what, out.why))
        self.warnings += filter(None, [out.warning])
        remarks = (*statistic.remarks, *filter(None, [out.remark]))
        return statistic.without(out.reason, out.rows)._replace(remarks=remarks)

    def _placeholders(self) -> list[LeftOut]:
        cross_check, placeholders = self.family.cross_check, []
        if cross_check and cross_check.placeholders:
            why = f"they were left out of {quote(cross_check.column)}, so they are no tests"
            placeholders.append(LeftOut(*cross_check.placeholders, why))
        if self.contradictions.any():
            placeholders.append(wording.contradiction(self.contradictions, self.signs.effect))
        return placeholders

    def _from_z(self, z: np.ndarray) -> Statistic:
        source, choices = self.source, self.choices
        layout_side = (
            self.layout.side if names.present(self.layout.stat, [source.name]) else "two-sided"
        )
        self.side, effect = choices.alternative or layout_side, self.signs.effect
        self.using = f"{'one-sided ' if self.side in ONE_SIDED else ''}{source.label}"
        self.using += f"; the sign of {quote(effect)}" if effect else ""
        side = self.side if self._may_steer(effect or source.name) else "unsigned"
        statistic = from_z(
            np.where(self.view.kept, z, np.nan), side, self.signs.values, choices.seed
        )
        if choices.signed:
            return statistic
        return unfolded(statistic, top_hits=bool(choices.total_tests))

    def _from_p(self) -> Statistic:
        name, relation, log_p = self.source.name, self.signs.relation, self.point_masses.p.log
        sides, why = names.present(self.layout.sides, self.view.finder.names), self.source.why
        if name in sides and len(sides) == 2 and self.source.signs is None:
            return self._one_sided("less" if name == sides[0] else "greater", why)
        if self.layout.side in ONE_SIDED and names.present(self.layout.p, [name]):
            return self._one_sided(self.layout.side, f"{self.layout.name} tests that side")
        if relation in ONE_SIDED:
            side: Alternative = "less" if relation == "less" else "greater"
            return self._one_sided(side, f"{quote(self.signs.statistic_column)} shows it")
        label, signs = self.source.label, self._usable_signs()
        two_sided = signs is not None or self.choices.effect or relation in _SIGNED
        if self.side in ONE_SIDED and self.choices.p and not two_sided:
            return self._one_sided(self.side, "you said so")
        if relation == "halved":
            log_p, label = np.minimum(log_p + math.log(2), 0), f"{label} (doubled, being one tail)"
        if relation in ("halved", "conservative"):
            self.record.append(wording.of_relation(relation, self.signs.statistic_column))
        label = f"{'conservative ' if relation == 'conservative' else ''}two-sided {label}"
        if signs is None and self.side in ONE_SIDED:
            raise wording.needs_direction(self.side, name)
        if signs is None or not self._may_steer(self.signs.effect or name):
            self.using = f"unsigned {label}"
            return from_log_p(log_p, "unsigned", name=name)
        self.using = f"z from {label}"
        self.using += f" and the sign of {quote(self.signs.effect)}" if self.signs.effect else ""
        if self.side in ONE_SIDED and self._skew_is_seen():
            # The tested side may hold all of the null's small p, so they cannot be halved.
            self.record.append(Decision("side", "p is not halved", "the null is skewed"))
            towards = signs > 0 if self.side == "greater" else signs < 0
            return from_log_p(log_p * towards, self.side, name=name)
        return from_log_p(log_p, self.side, signs, name, self.choices.seed)

    def _one_sided(self, side: Alternative, why: str) -> Statistic:
        if self.choices.alternative not in (None, "unsigned", side):
            raise wording.other_side(self.source.label, side, self.choices.alternative)
        self.using = f"one-sided {self.source.label} ({side})"
        self.record = [decision for decision in self.record if decision.topic != "sign"]
        self.record.append(Decision("side", f"one-sided, {side}", why))
        return from_log_p(self.point_masses.p.log, side, name=self.source.name)

    def _usable_signs(self) -> np.ndarray | None:
        """The signs, if a column can be trusted to give them."""
        of_signs, named, one_sided = self.signs, self.choices.effect, self.side in ONE_SIDED
        # Where a side is asked of a named p, it may be one-sided already, unless shown otherwise.
        trusted = of_signs.both_ways if one_sided and self.choices.p else self.layout.name
        tied = of_signs.statistic_column or trusted or self.layout.owns(self.source.name)
        if of_signs.gaps > _MAX_UNSIGNED * self.tests and named:
            raise wording.lacks_signs(of_signs.effect, of_signs.gaps, self.tests)
        if of_signs.values is None:
            why = "no column gives one"
        elif not (named or (tied and of_signs.relation != "unrelated")):
            why = f"nothing shows that p tests {quote(of_signs.effect)}"
            why += f"; {option('effect')} would say so"
        elif of_signs.gaps > _MAX_UNSIGNED * self.tests:
            why = f"{quote(of_signs.effect)} has no value for {of_signs.gaps:,} tests"
        elif of_signs.one_sign and not one_sided:
            # Such effects were selected by their sign, or have none. Their p are still uniform.
            why = f"{quote(of_signs.effect)} has only one sign"
        else:
            return of_signs.values
        self.record.append(Decision("sign", "unsigned", why))
        return None

    def _skew_is_seen(self) -> bool:
        # Shared noise can give a t statistic the same look, and is for the null's check to name.
        return self.signs.skewed and self.layout.sign != "symmetric"

    def _may_steer(self, name: str) -> bool:
        """Whether signs go to the fit. Whether p tells an effect's size is settled on the way."""
        choices, is_seen, of_signs = self.choices, self._skew_is_seen(), self.signs
        joint = of_signs.bearing in ("joint", "shifted") or (
            self.layout.sign == "joint" and self.source.z is None
        )
        if joint or of_signs.bearing == "apart":
            self.why_no_effects = wording.why_no_effects(name, of_signs, self.layout, joint=joint)
            self.record.append(Decision("effects", "none", self.why_no_effects))
        if joint and self.side in ONE_SIDED:
            raise InputError(
                f"{self.why_no_effects}, so it has no side; leave out {option('alternative')}"
            )
        skewed = wording.why_skewed(self.layout, is_seen=is_seen)
        needed = choices.signed or choices.effects or self.side in ONE_SIDED
        if self.side == "unsigned":
            why = "that was asked for"
        elif joint and not choices.signed:
            why = self.why_no_effects
        elif skewed and not (needed or (choices.effect and not is_seen)):
            why = skewed
        else:
            if skewed and choices.steered:
                self.warnings.append(
                    wording.steered_by_skew(skewed, refuse=is_seen and choices.effects)
                )
            self.record.append(wording.of_sign(name, of_signs, self.source, skewed))
            return True
        self.record.append(Decision("sign", "unsigned", why))
        return False

    def _is_pooled(self) -> bool:
        """One adjustment over all the rows shows that they were meant as one family."""
        cross_check = self.family.cross_check
        return bool(cross_check and cross_check.ranked and not cross_check.parts)

    def _stack(self) -> tuple[str, ...]:
        """The columns that tell stacked analyses apart, if each has a count of its own."""
        cross_check, stack = self.family.cross_check, self.family.stack
        match = cross_check.match if cross_check else None
        if cross_check and cross_check.parts:
            columns, why = (
                cross_check.parts,
                f"{quote(cross_check.column)} was computed within each",
            )
        elif stack is None:
            return ()
        else:
            cut = self.family.weak_absent or (match and match.tests > self.tests)
            if (self._is_pooled() and not self.layout.parts) or not (stack.firm or cut):
                return ()
            columns, why = stack.columns, stack.why
        self.record.append(Decision("analyses", f"stacked, by {listing(columns)}", why))
        self.warnings.append(wording.stacked(columns, why, self.choices.by))
        return () if self._is_pooled() else (*self.choices.by, *columns)

    def _family(self, by: tuple[str, ...]) -> Family:
        """Whether the rows are all of the tests, and if not, how many there were."""
        evidence, tests = self.family, self.tests
        if evidence.best_of and self.choices.total_tests is None:
            raise wording.best_of_many(evidence.best_of, self.layout)
        family = Family(by=",".join(by), export=self.layout.export)
        count, each, ranked = self._count(stacked=bool(by))
        picked = evidence.weak_absent or evidence.hole or self.signs.one_sign
        if evidence.overlaps and (evidence.overlaps.terms or math.inf) > _RANKED_EXCESS * tests:
            terms = max(evidence.overlaps.terms or 0, count.tests if count else 0)
            count = Count(terms, "estimate") if terms else None
            family = family._replace(finding=wording.lacks_terms(evidence.overlaps, terms, tests))
        elif count and (ranked or (picked and count.tests > _EXCESS * tests)):
            family = family._replace(finding=wording.filtered(count, tests))
        elif evidence.hole and evidence.weak_absent:
            count = None
            family = family._replace(finding=wording.lacks_small(self.signs.effect))
        elif count:
            self.record.append(wording.not_chosen(count, tests))
        if family.finding:
            self.record.append(Decision("tests", "only some are here", family.finding))
            return family._replace(total=count, each=each)
        return family

    def _count(self, *, stacked: bool) -> tuple[Count | None, int | None, bool]:
        """The tests adjusted for, if more than are here; those of one part; and whether ranked."""
        cross_check = self.family.cross_check
        if cross_check is None or cross_check.match is None:
            return None, None, False
        total, each = cross_check.match.tests, cross_check.each or cross_check.match.tests
        if stacked and not cross_check.parts:
            total *= self.family.parts  # The count is each analysis's own.
        innocent = any(
            abs(total - rows) <= _AGREEMENT * rows and rows > self.tests
            for rows in (len(self.view.kept), self.choices.whole)
        )
        if innocent or total <= _RANKED_EXCESS * self.tests:
            return None, None, False
        return Count(total, "bound" if cross_check.bound else "exact"), each, cross_check.ranked
