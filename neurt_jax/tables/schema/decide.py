"""The one place that decides what a table means, and records why."""

import math
from collections.abc import Sequence

import numpy as np

from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.analysis.frames import FILE_COLUMN
from neurt_jax.analysis.inputs.decisions import Count, Decision, Doubtful, Family
from neurt_jax.analysis.inputs.point_masses import unfolded
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic, from_log_p, from_z
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import Blank, option, options
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.adjusted import RANKED_EXCESS
from neurt_jax.tables.schema.evidence import Evidence
from neurt_jax.tables.schema.programs import OMICS
from neurt_jax.tables.schema.rows import LeftOut

_MAX_UNSIGNED = 0.01  # If more effects than this share are missing, signs are not used.
_SIGNED = ("two-sided", "conservative", "loose", "halved")
# Fewer absent rows than this may be tests without a p, unless the ranks show otherwise.
_EXCESS = 1.1
_FEW = 10
_AGREEMENT = 0.03
_SKEWED = "the null is skewed: small p lean to one sign, and large p to the other"


class Judge:
    """Each method settles one question, and adds to the record."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.view, self.source = evidence, evidence.view, evidence.source
        self.signs, self.layout, self.choices = evidence.signs, self.view.layout, self.view.choices
        self.side: Alternative = self.choices.alternative or "two-sided"
        self.point_masses, self.tests = evidence.point_masses, int(self.view.kept.sum())
        self.record: list[Decision] = []
        self.warnings = [*filter(None, [self.source.warning])]
        self.using = self.why_no_effects = ""
        # Shared noise can give a t statistic the same look, and is for the null's check to name.
        self.skew_is_seen = self.signs.skewed and self.layout.sign != "symmetric"
        expected = f"{self.layout.name}'s null may be skewed" * (self.layout.sign == "skewed")
        self.why_skewed = _SKEWED if self.skew_is_seen else expected

    def statistic(self, left_out: Sequence[LeftOut]) -> Statistic:
        """The table's tests, whose ``reading`` is the record."""
        source, cross_check, relation = self.source, self.evidence.cross_check, self.signs.relation
        self._note("statistic", source.label, source.why, bool(source.warning) or source.assumed)
        if cross_check:
            verdict, why = cross_check.verdict()
            self._note("check", verdict, why, verdict != "confirmed")
        if source.z is None:
            statistic = self._from_p()._replace(why_no_effects=self.why_no_effects)
            statistic = self.point_masses.onto(statistic, sized=self.signs.bearing == "tests")
        else:
            statistic = self._from_z(source.z)
        # A later decision on a topic, such as that z is folded, replaces an earlier one.
        replaced = {decision.topic for decision in statistic.reading}
        self.record = [*(d for d in self.record if d.topic not in replaced), *statistic.reading]
        for out in (*left_out, *self.evidence.no_tests):
            what = f"{out.rows.sum():,} untested, as {out.reason}"
            self._note("rows", what, out.why, bool(out.warning))
            self.warnings += filter(None, [out.warning])
            remarks = (*statistic.remarks, *filter(None, [out.remark]))
            statistic = statistic.without(out.reason, out.rows)._replace(remarks=remarks)
        family, is_layouts = self._family(self._stack()), self.layout.owns(source.name)
        return statistic._replace(
            raw=is_layouts or bool(cross_check) or relation not in (None, "unrelated", "loose"),
            conservative=relation == "conservative" or (is_layouts and self.layout.conservative),
            linked=self.layout.is_genetic,
            skewed=bool(self.why_skewed),
            omics=self.layout.name in OMICS,
            guessed=self.choices.p is None,
            student=source.student,
            family=family,
            reading=tuple(self.record),
            warnings=(*statistic.warnings, *self.warnings),
        )

    def _note(self, topic: str, what: str, why: str, doubt: bool = False) -> None:
        self.record.append((Doubtful if doubt else Decision)(topic, what, why))

    def _from_z(self, z: np.ndarray) -> Statistic:
        source, choices, effect = self.source, self.choices, self.signs.effect
        if names.present(self.layout.stat, [source.name]):
            self.side = choices.alternative or self.layout.side
        self.using = f"{'one-sided ' if self.side in ONE_SIDED else ''}{source.label}"
        self.using += f"; the sign of {quote(effect)}" if effect else ""
        side = self.side if self._may_use_sign(effect or source.name) else "unsigned"
        tests = from_z(np.where(self.view.kept, z, np.nan), side, self.signs.values, choices.seed)
        return tests if choices.signed else unfolded(tests, top_hits=bool(choices.total_tests))

    def _from_p(self) -> Statistic:
        name, relation, shown_by = self.source.name, self.signs.relation, quote(self.signs.shown_by)
        sides, why = names.present(self.layout.sides, self.view.finder.names), self.source.why
        if name in sides and len(sides) == 2 and self.source.signs is None:
            return self._one_sided("less" if name == sides[0] else "greater", why)
        if self.layout.side in ONE_SIDED and names.present(self.layout.p, [name]):
            return self._one_sided(self.layout.side, f"{self.layout.name} tests that side")
        if relation == "less" or relation == "greater":
            return self._one_sided(relation, f"{shown_by} shows it")
        label, signs, log_p = self.source.label, self._usable_signs(), self.point_masses.p.log
        two_sided = signs is not None or self.choices.effect or relation in _SIGNED
        if self.side in ONE_SIDED and self.choices.p and not two_sided:
            return self._one_sided(self.side, "you said so")
        if relation == "halved":
            log_p, label = np.minimum(log_p + math.log(2), 0), f"{label} (doubled, being one tail)"
            self._note("side", "p was doubled", f"it is the nearer tail of {shown_by}", doubt=True)
        if relation == "conservative":
            why = f"{shown_by} shows a test against a threshold"
            self._note("side", "two-sided and conservative", why)
        label = f"{'conservative ' if relation == 'conservative' else ''}two-sided {label}"
        if signs is None and self.side in ONE_SIDED:
            raise InputError(
                f"{options(alternative=self.side)} needs a direction, and nothing gives the p in "
                f"{quote(name)} one. If they are two-sided, name a signed column with "
                f"{option('effect')}; if they are one-sided already, say so with {options(p=name)}"
            )
        if signs is None or not self._may_use_sign(self.signs.effect or name):
            self.using = f"unsigned {label}"
            return from_log_p(log_p, "unsigned", name=name)
        self.using = f"z from {label}"
        self.using += f" and the sign of {quote(self.signs.effect)}" if self.signs.effect else ""
        if self.side in ONE_SIDED and self.skew_is_seen:
            # The tested side may hold all of the null's small p, so they cannot be halved.
            self._note("side", "p is not halved", "the null is skewed")
            towards = signs > 0 if self.side == "greater" else signs < 0
            return from_log_p(log_p * towards, self.side, name=name)
        return from_log_p(log_p, self.side, signs, name, self.choices.seed)

    def _one_sided(self, side: Alternative, why: str) -> Statistic:
        if (wanted := self.choices.alternative) not in (None, "unsigned", side):
            raise InputError(
                f"the {self.source.label} are one-sided ({side}), so they cannot serve "
                f"{options(alternative=wanted)}; leave that out, or name a statistic with "
                f"{option('z')}"
            )
        self.using = f"one-sided {self.source.label} ({side})"
        self.record = [decision for decision in self.record if decision.topic != "sign"]
        self._note("side", f"one-sided, {side}", why)
        return from_log_p(self.point_masses.p.log, side, name=self.source.name)

    def _usable_signs(self) -> np.ndarray | None:
        """The signs, if a column can be trusted to give them."""
        of_signs, named, one_sided = self.signs, self.choices.effect, self.side in ONE_SIDED
        effect, has_gaps = quote(of_signs.effect), of_signs.gaps > _MAX_UNSIGNED * self.tests
        # Where a side is asked of a named p, it may be one-sided already, unless shown otherwise.
        trusted = of_signs.both_ways if one_sided and self.choices.p else self.layout.name
        tied = of_signs.shown_by or trusted or self.layout.owns(self.source.name)
        is_shifted = of_signs.bearing == "shifted" and not one_sided
        if has_gaps and named:
            raise InputError(
                f"column {effect} has no value for {of_signs.gaps:,} of the {self.tests:,} tests, "
                f"so it cannot give their signs; leave out {option('effect')}"
            )
        if of_signs.values is None:
            why = "no column gives one"
        elif not (named or (tied and (of_signs.relation != "unrelated" or is_shifted))):
            why = f"nothing shows that p tests {effect}; {option('effect')} would say so"
        elif has_gaps:
            why = f"{effect} has no value for {of_signs.gaps:,} tests"
        elif of_signs.one_sign and not one_sided:
            # Such effects were selected by their sign, or have none. Their p are still uniform.
            why = f"{effect} has only one sign"
        else:
            return of_signs.values
        self._note("sign", "unsigned", why, doubt=of_signs.values is not None)
        return None

    def _is_joint(self, name: str) -> bool:
        """Whether p is no test of this effect against 0. Records any cause for giving no sizes."""
        bearing, effect, by = self.signs.bearing, quote(name), quote(self.signs.borne_by)
        is_known = self.layout.sign == "joint" and self.source.z is None
        if bearing == "shifted":
            why = f"p is not a test of {effect} against 0: it is near 1 where that is far from 0"
        elif bearing == "joint" or is_known:
            shown = f"{by} shows" if bearing == "joint" else f"in {self.layout.name}"
            why = f"p tests more than {effect} alone, as {shown}"
        elif bearing == "apart":
            why = f"p is not a test of {effect}{f' over {by}' * (by != effect)}, which may be "
            why += "shrunken or from another model"
        else:
            return False
        self.why_no_effects = why
        self._note("effects", "none", why)
        return bearing != "apart" or is_known

    def _may_use_sign(self, name: str) -> bool:
        """Whether signs go to the fit."""
        choices, skewed, is_joint = self.choices, self.why_skewed, self._is_joint(name)
        if is_joint and self.side in ONE_SIDED:
            raise InputError(
                f"{self.why_no_effects}, so it has no side; leave out {option('alternative')}"
            )
        needed = choices.signed or choices.effects or self.side in ONE_SIDED
        if self.side == "unsigned":
            why = "that was asked for"
        elif is_joint and not choices.signed:
            why = self.why_no_effects
        elif skewed and not (needed or (choices.effect and not self.skew_is_seen)):
            why = skewed
        else:
            self._note_sign(name)
            return True
        self._note("sign", "unsigned", why, doubt=why == _SKEWED)
        return False

    def _note_sign(self, name: str) -> None:
        skewed, why = self.why_skewed, "nothing shows a skewed null"
        if skewed and self.choices.decides_by_sign:
            text = f"{skewed}, and this rule lets the sign choose discoveries, so its FDR may "
            text += f"exceed alpha; use {options(rule='weighted')}"
            if self.skew_is_seen and self.choices.effects:
                raise InputError(f"effects need the sign, but {text}")
            self.warnings.append(text)
        if self.signs.bearing == "tests":
            why = f"p tests it over {quote(self.signs.borne_by)}, and {why}"
        if self.source.signs is None:
            why = f"it was asked for, though {skewed}" if skewed else why
            self._note("sign", f"from {quote(name)}", why)
        else:
            self._note("sign", "that of the smaller side", self.source.why)

    def _stack(self) -> tuple[str, ...]:
        """The columns that tell stacked analyses apart, if each has a count of its own."""
        check, stack, by = self.evidence.cross_check, self.evidence.stack, self.choices.by
        # One adjustment over all the rows shows that they were meant as one family.
        is_pooled = check and check.ranked and not check.parts
        lacks_rows = check and check.match and check.match.tests > self.tests
        is_cut = self.evidence.weak_absent or lacks_rows
        is_of_files = stack and stack.columns == (FILE_COLUMN,)
        if check and check.parts:
            columns, why = check.parts, f"{quote(check.column)} was computed within each"
        elif (
            stack and (stack.firm or is_cut) and (self.layout.parts or is_of_files or not is_pooled)
        ):
            columns, why = stack.columns, stack.why
        else:
            return ()
        if self._are_small(columns, is_cut=bool(is_cut)):
            return ()
        self._note("analyses", f"stacked, by {listing(columns)}", why, doubt=True)
        self.warnings.append(
            f"the table looks like stacked analyses, by {listing(columns)}: {why}. The FDR holds "
            f"for all together, not for each; {'use' if by else 'add'} "
            + options(by=",".join((*by, *columns)))
            + f", or {options(borrow=True)} to let each learn from the others too"
            * (columns == (FILE_COLUMN,) and not by)
        )
        return () if is_pooled else (*by, *columns)

    def _are_small(self, columns: tuple[str, ...], *, is_cut: bool) -> bool:
        """Many analyses of a few tests each give a joint list whose FDR is far over alpha."""
        check, parts = self.evidence.cross_check, self.view.parts(columns)
        if is_cut and not (check and check.each):  # Their true sizes are not known.
            return False
        size = max(len(parts[len(parts) // 2]), (check and check.each) or 0)
        return size < (MIN_TESTS if len(parts) > _FEW else _FEW)

    def _family(self, by: tuple[str, ...]) -> Family:
        """Whether the rows are all of the tests, and if not, how many there were."""
        evidence, tests, overlaps = self.evidence, self.tests, self.evidence.overlaps
        if evidence.best_of and self.choices.total_tests is None:
            raise InputError(
                f"each {quote(evidence.best_of)} has one row, and nearly every p is small, so each "
                f"is the minimum of many tests; give every test that was run ({self.layout.export})"
                f", or the count of all pairs with {options(total_tests=Blank('N'))}"
            )
        family, here = Family(by=",".join(by), export=self.layout.export), f"{tests:,} are here"
        count, each, ranked = self._count(stacked=bool(by))
        picked = evidence.weak_absent or evidence.hole or self.signs.one_sign
        if overlaps and (overlaps.terms or math.inf) > RANKED_EXCESS * tests:
            terms = max(overlaps.terms or 0, count.tests if count else 0)
            count, about = Count(terms, "estimate") if terms else None, f", of about {terms:,}"
            finding = f"tests are missing: {overlaps.why}, and {here}{about if terms else ''}"
        elif count and (ranked or (picked and count.tests > _EXCESS * tests)):
            shown = "at least " * (count.kind == "bound") + f"{count.tests:,} tests"
            finding = f"the table is filtered: its adjusted p-values show {shown}, and {here}"
        elif evidence.hole and evidence.weak_absent:
            count, effect = None, quote(self.signs.effect)
            finding = f"the table is filtered: it has no small {effect}, and few large p"
        else:
            if count:
                why = "were adjusted for, but nothing shows that the rest were left out as weak"
                self._note("tests", f"the {tests:,} that are here", f"{count.tests:,} {why}", True)
            return family
        self._note("tests", "only some are here", finding, doubt=True)
        return family._replace(finding=finding, total=count, each=each)

    def _count(self, *, stacked: bool) -> tuple[Count | None, int | None, bool]:
        """The tests adjusted for, if more than are here; those of one part; and whether ranked."""
        check, stack = self.evidence.cross_check, self.evidence.stack
        if check is None or check.match is None:
            return None, None, False
        total, each = check.match.tests, check.each or check.match.tests
        if stacked and stack and not check.parts:
            total *= len(self.view.parts(stack.columns))  # The count is each analysis's own.
        heights = [rows for rows in (len(self.view.kept), self.choices.whole) if rows > self.tests]
        innocent = any(abs(total - rows) <= _AGREEMENT * rows for rows in heights)
        if innocent or total <= RANKED_EXCESS * self.tests:
            return None, None, False
        return Count(total, "bound" if check.bound else "exact"), each, check.ranked
