"""The one place that decides what a table means, and records why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.inputs.decisions import Count, Decision, Family
from neurt_jax.inputs.piles import unfolded
from neurt_jax.inputs.statistics import ONE_SIDED, Statistic, from_log_p, from_z
from neurt_jax.meaning import names, wording
from neurt_jax.meaning.evidence import Evidence
from neurt_jax.meaning.rows import LeftOut
from neurt_jax.meaning.wishes import Wishes
from neurt_jax.options import option
from neurt_jax.steps.densities.null import Alternative

_MAX_UNSIGNED = 0.01  # If more effects than this share are missing, signs are not used.
_SIGNED = ("two-sided", "conservative", "loose", "halved")
# Fewer absent rows than the second may be tests without a p, unless the ranks show otherwise.
_RANKED_EXCESS, _EXCESS = 1.02, 1.1
_AGREEMENT = 0.03


class Reading(NamedTuple):
    """A table's tests, whose ``reading`` is the record, and the columns that went into them."""

    statistic: Statistic
    using: str
    effect: str | None
    se: str | None


def decide(evidence: Evidence, wishes: Wishes, left_out: Sequence[LeftOut]) -> Reading:
    """What the evidence and the user's wishes come to."""
    return _Judge(evidence, wishes).reading(left_out)


class _Judge:
    """Each method settles one question, and adds to the record."""

    def __init__(self, evidence: Evidence, wishes: Wishes) -> None:
        self.view, self.source, self.contradictions, self.piles, self.signs, self.family = evidence
        self.layout, self.wishes = self.view.layout, wishes
        self.side: Alternative = wishes.alternative or "two-sided"
        self.tests = int(self.view.kept.sum())
        self.record = [Decision("statistic", self.source.label, self.source.why)]
        self.warnings: list[str] = []
        self.using = self.why_no_effects = ""
        self.effect: str | None = None

    def reading(self, left_out: Sequence[LeftOut]) -> Reading:
        testimony, relation = self.family.testimony, self.signs.relation
        if testimony:
            self.record.append(wording.confirmation(testimony))
        statistic = self._tests()
        for out in (*left_out, *self._placeholders()):
            statistic = self._without(statistic, out)
        family, own = self._family(self._stack()), self.layout.owns(self.source.name)
        statistic = statistic._replace(
            raw=own or bool(testimony) or relation not in (None, "unrelated", "loose"),
            conservative=relation == "conservative" or (own and self.layout.conservative),
            linked=self.layout.is_genetic,
            family=family,
            reading=tuple(self.record),
            warnings=tuple(self.warnings),
        )
        se = None if statistic.why_no_effects else self.signs.se
        return Reading(statistic, self.using, self.effect, se)

    def _tests(self) -> Statistic:
        if self.source.z is None:
            statistic = self._from_p()._replace(why_no_effects=self.why_no_effects)
            statistic = self.piles.onto(statistic, sized=self.signs.bearing == "tests")
        else:
            statistic = self._from_z(self.source.z)
        # A later decision on a topic, such as that z is folded, replaces an earlier one.
        replaced = {own.topic for own in statistic.reading}
        self.record = [own for own in self.record if own.topic not in replaced]
        self.record += statistic.reading
        return statistic

    def _without(self, statistic: Statistic, out: LeftOut) -> Statistic:
        what = f"{out.rows.sum():,} untested, as {out.reason}"
        self.record.append(Decision("rows", what, out.why))
        self.warnings += filter(None, [out.warning])
        remarks = (*statistic.remarks, *filter(None, [out.remark]))
        return statistic.without(out.reason, out.rows)._replace(remarks=remarks)

    def _placeholders(self) -> list[LeftOut]:
        testimony, found = self.family.testimony, []
        if testimony and testimony.placeholders:
            why = f"{quote(testimony.column)} was computed without them, so they are placeholders"
            found.append(LeftOut(*testimony.placeholders, why))
        if self.contradictions.any():
            found.append(wording.contradiction(self.contradictions, self.signs.effect))
        return found

    def _from_z(self, z: np.ndarray) -> Statistic:
        source, wishes = self.source, self.wishes
        own = self.layout.side if names.present(self.layout.stat, [source.name]) else "two-sided"
        self.side, self.effect = wishes.alternative or own, self.signs.effect
        self.using = f"{'one-sided ' if self.side in ONE_SIDED else ''}{source.label}"
        self.using += f"; the sign of {quote(self.effect)}" if self.effect else ""
        side = self.side if self._may_steer(self.effect or source.name) else "unsigned"
        statistic = from_z(
            np.where(self.view.kept, z, np.nan), side, self.signs.values, wishes.seed
        )
        if wishes.signed:
            return statistic
        return unfolded(statistic, top_hits=bool(wishes.total_tests))

    def _from_p(self) -> Statistic:
        name, relation, log_p = self.source.name, self.signs.relation, self.piles.p.log
        sides, why = names.present(self.layout.sides, self.view.finder.names), self.source.why
        if name in sides and len(sides) == 2 and self.source.signs is None:
            return self._one_sided("less" if name == sides[0] else "greater", why)
        if self.layout.side in ONE_SIDED and names.present(self.layout.p, [name]):
            return self._one_sided(self.layout.side, f"{self.layout.name} tests that side")
        if relation in ONE_SIDED:
            side: Alternative = "less" if relation == "less" else "greater"
            return self._one_sided(side, f"{quote(self.signs.witness)} shows it")
        label, signs = self.source.label, self._usable_signs()
        two_sided = signs is not None or self.wishes.effect or relation in _SIGNED
        if self.side in ONE_SIDED and self.wishes.p and not two_sided:
            return self._one_sided(self.side, "you said so")
        if relation == "halved":
            log_p, label = np.minimum(log_p + math.log(2), 0), f"{label} (doubled, being one tail)"
        if relation in ("halved", "conservative"):
            self.record.append(wording.of_relation(relation, self.signs.witness))
        label = f"{'conservative ' if relation == 'conservative' else ''}two-sided {label}"
        if signs is None and self.side in ONE_SIDED:
            raise wording.needs_direction(self.side, name)
        if signs is None or not self._may_steer(self.signs.effect or name):
            self.using = f"unsigned {label}"
            return from_log_p(log_p, "unsigned", name=name)
        self.effect = self.signs.effect
        self.using = f"z from {label}"
        self.using += f" and the sign of {quote(self.effect)}" if self.effect else ""
        if self.side in ONE_SIDED and self._skew_is_seen():
            # The tested side may hold all of the null's small p, so they cannot be halved.
            self.record.append(Decision("side", "p is not halved", "the null is skewed"))
            towards = signs > 0 if self.side == "greater" else signs < 0
            return from_log_p(log_p * towards, self.side, name=name)
        return from_log_p(log_p, self.side, signs, name, self.wishes.seed)

    def _one_sided(self, side: Alternative, why: str) -> Statistic:
        if self.wishes.alternative not in (None, "unsigned", side):
            raise wording.other_side(self.source.label, side, self.wishes.alternative)
        self.using = f"one-sided {self.source.label} ({side})"
        self.record = [own for own in self.record if own.topic != "sign"]
        self.record.append(Decision("side", f"one-sided, {side}", why))
        return from_log_p(self.piles.p.log, side, name=self.source.name)

    def _usable_signs(self) -> np.ndarray | None:
        """The signs, if a column can be trusted to give them."""
        found, named, one_sided = self.signs, self.wishes.effect, self.side in ONE_SIDED
        # Where a side is asked of a named p, it may be one-sided already, unless shown otherwise.
        trusted = found.both_ways if one_sided and self.wishes.p else self.layout.name
        tied = found.witness or trusted or self.layout.owns(self.source.name)
        if found.gaps > _MAX_UNSIGNED * self.tests and named:
            raise wording.lacks_signs(found.effect, found.gaps, self.tests)
        if found.values is None:
            why = "no column gives one"
        elif not (named or (tied and found.relation != "unrelated")):
            why = f"nothing shows that p tests {quote(found.effect)}"
            why += f"; {option('effect')} would say so"
        elif found.gaps > _MAX_UNSIGNED * self.tests:
            why = f"{quote(found.effect)} has no value for {found.gaps:,} tests"
        elif found.one_sign and not one_sided:
            # Such effects were selected by their sign, or have none. Their p are still uniform.
            why = f"{quote(found.effect)} has only one sign"
        else:
            return found.values
        self.record.append(Decision("sign", "unsigned", why))
        return None

    def _skew_is_seen(self) -> bool:
        # Shared noise can give a t statistic the same look, and is for the null's check to name.
        return self.signs.skewed and self.layout.sign != "symmetric"

    def _may_steer(self, name: str) -> bool:
        """Whether signs go to the fit. Whether p tells an effect's size is settled on the way."""
        wishes, seen, found = self.wishes, self._skew_is_seen(), self.signs
        joint = found.bearing == "joint" or (self.layout.sign == "joint" and self.source.z is None)
        if joint or found.bearing == "apart":
            self.why_no_effects = wording.why_no_effects(name, found, self.layout, joint=joint)
            self.record.append(Decision("effects", "none", self.why_no_effects))
        if joint and self.side in ONE_SIDED:
            raise InputError(
                f"{self.why_no_effects}, so it has no side; leave out {option('alternative')}"
            )
        skewed = wording.why_skewed(self.layout, seen=seen)
        needed = wishes.signed or wishes.effects or self.side in ONE_SIDED
        if self.side == "unsigned":
            why = "that was asked for"
        elif joint and not wishes.signed:
            why = f"p is not a test of {quote(name)} alone"
        elif skewed and not (needed or (wishes.effect and not seen)):
            why = skewed
        else:
            if skewed and wishes.steered:
                self.warnings.append(
                    wording.steered_by_skew(skewed, refuse=seen and wishes.effects)
                )
            self.record.append(wording.of_sign(name, found, self.source, skewed))
            return True
        self.record.append(Decision("sign", "unsigned", why))
        return False

    def _is_pooled(self) -> bool:
        """One adjustment over all the rows shows that they were meant as one family."""
        testimony = self.family.testimony
        return bool(testimony and testimony.ranked and not testimony.parts)

    def _stack(self) -> tuple[str, ...]:
        """The columns that tell stacked analyses apart, if each has a count of its own."""
        testimony, stack = self.family.testimony, self.family.stack
        match = testimony.match if testimony else None
        if testimony and testimony.parts:
            columns, why = testimony.parts, f"{quote(testimony.column)} was computed within each"
        elif stack is None:
            return ()
        else:
            cut = self.family.weak_absent or (match and match.tests > self.tests)
            if (self._is_pooled() and not self.layout.parts) or not (stack.firm or cut):
                return ()
            columns, why = stack.columns, stack.why
        self.record.append(Decision("analyses", f"stacked, by {listing(columns)}", why))
        self.warnings.append(wording.stacked(columns, why, self.wishes.by))
        return () if self._is_pooled() else (*self.wishes.by, *columns)

    def _family(self, by: tuple[str, ...]) -> Family:
        """Whether the rows are all of the tests, and if not, how many there were."""
        found, tests = self.family, self.tests
        if found.best_of and self.wishes.total_tests is None:
            raise wording.best_of_many(found.best_of, self.layout)
        family = Family(by=",".join(by), export=self.layout.export)
        count, each, ranked = self._count(stacked=bool(by))
        picked = found.weak_absent or found.hole or self.signs.one_sign
        if found.overlaps and (found.overlaps.terms or math.inf) > _RANKED_EXCESS * tests:
            terms = max(found.overlaps.terms or 0, count.tests if count else 0)
            count = Count(terms, "estimate") if terms else None
            family = family._replace(finding=wording.lacks_terms(found.overlaps, terms, tests))
        elif count and (ranked or (picked and count.tests > _EXCESS * tests)):
            family = family._replace(finding=wording.filtered(count, tests))
        elif found.hole and found.weak_absent:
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
        testimony = self.family.testimony
        if testimony is None or testimony.match is None:
            return None, None, False
        total, each = testimony.match.tests, testimony.each or testimony.match.tests
        if stacked and not testimony.parts:
            total *= self.family.parts  # The count is each analysis's own.
        innocent = any(
            abs(total - rows) <= _AGREEMENT * rows and rows > self.tests
            for rows in (len(self.view.kept), self.wishes.whole)
        )
        if innocent or total <= _RANKED_EXCESS * self.tests:
            return None, None, False
        return Count(total, "bound" if testimony.bound else "exact"), each, testimony.ranked
