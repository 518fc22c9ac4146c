"""Pick a table's statistic, controls, families and groups, by the user's flags and its layout."""

import numpy as np
import polars as pl

from neurt_jax.analysis.checks.relation import relate
from neurt_jax.analysis.inputs.controls import Marked, marked_by_value, marked_true
from neurt_jax.analysis.inputs.groups import Membership, number_families
from neurt_jax.analysis.inputs.standard_errors import found_errors, given_errors
from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option, options, setting
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema import loci, names, parts, programs, rows, signs, units
from neurt_jax.tables.schema.decide import Judge
from neurt_jax.tables.schema.evidence import gather
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.layouts import UNKNOWN, Layout
from neurt_jax.tables.schema.source import find_source
from neurt_jax.tables.schema.user_choices import UserChoices
from neurt_jax.tables.schema.view import View


class Chooser:
    """Chooses among the columns of one table, and keeps a list of what it chose."""

    def __init__(self, table: Table, layout: str | None = None) -> None:
        self.finder = Finder(table)
        columns = self.finder.names
        if layout is None:
            self.layout = next(filter(self._bears_out, programs.fitting(columns)), UNKNOWN)
        else:
            self.layout = programs.named_layout(layout, columns)
            if not self._bears_out(self.layout):
                raise InputError(
                    f"the columns are not those of {self.layout.name}, as when one is missing; "
                    f"leave out {option('layout')}, or name them with {option('p')} and the like"
                )
        self.said = [f"{self.layout.name} layout"] if self.layout.name else []
        self.se: str | None = None
        """The column of standard errors that goes with the statistic."""
        self.family: str | None = None
        """The column that names the families."""
        self.used: set[str] = set()

    def _bears_out(self, layout: Layout) -> bool:
        if not layout.headerless:
            return True
        view = View(self.finder, layout, UserChoices(), np.ones(self.finder.frame.height, bool))
        columns = layout.p, layout.stat, layout.covariate, layout.se, layout.effect
        if len(present := [*filter(None, map(self.finder.first, columns))]) < len(columns):
            return False
        p, stat, mean, se, effect = map(view.glance, present)
        relation = relate(signs.without_zero_effects(p, effect), stat)
        return relation == "two-sided" and not ((mean < 0) | (se < 0) | (p > 1)).any()

    def statistic(self, choices: UserChoices, test: str | None = None) -> Statistic:
        """The tests, with the record of how they were read."""
        finder, layout = self.finder, self.layout
        exclusions = rows.other_tests(finder, layout, test), rows.not_run(finder, layout)
        left_out = [o for o in (*exclusions, rows.outliers(finder, layout)) if o and o.rows.any()]
        kept = np.ones(finder.frame.height, bool)
        for out in left_out:
            kept &= ~out.rows
        view = View(finder, layout, choices, kept)
        self._evidence = gather(view, source := find_source(view))
        statistic = (judge := Judge(self._evidence)).statistic(left_out)
        self.se = None if statistic.why_no_effects else self._evidence.signs.se
        self.said.append(judge.using)
        self.used.add(source.name)
        return statistic

    def with_errors(
        self, statistic: Statistic, *, sized: bool
    ) -> tuple[Statistic, np.ndarray | None]:
        """The tests, with bad standard errors noted; and if ``sized``, those errors."""
        se, evidence = None, self._evidence
        del self._evidence  # Its columns would stay in memory throughout the fit.
        source, choices = evidence.source, evidence.view.choices
        if self.se and (choices.se or source.name == evidence.estimate):
            statistic, se = given_errors(statistic, self.finder.numbers(self.se), self.se)
        elif self.se:
            statistic, se = found_errors(statistic, self.finder.glance(self.se))
        if not sized:
            return statistic, None
        se = None if se is None or (np.isnan(se).all() and not choices.se) else se
        statistic, se, said = units.errors_and_t(evidence, statistic, se)
        if se is not None:
            self.said.append(said or f"standard errors {quote(self.se)}")
        elif choices.effects and (source.z is None or evidence.estimate):
            warning = (
                f"effects and {setting('min_effect')} are in units of z, and not the table's own, "
                f"as no column gives standard errors; name them with {option('se')}"
            )
            statistic = statistic._replace(warnings=(*statistic.warnings, warning))
        return statistic, se

    def find_errors_for_null(self) -> None:
        """Controls can show a bias only beside standard errors, so a lone such column is used."""
        if self.se is None and len(found := names.with_role("se", self.finder.names)) == 1:
            self.se = found[0]
        elif self.se is None and found:
            self.said.append(f"none of the standard errors {listing(found)} (see {option('se')})")

    def controls(self, text: str | None, least: int = 0) -> Marked | None:
        """The rows that "COLUMN" or "COLUMN=VALUE" marks, if there are at ``least`` so many.

        A name may itself hold an equals sign.
        """
        if text is None:
            return None
        splits = [(text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == "="]
        if text in self.finder.names or not splits:
            column = self.finder.column(text)
            example = options(controls=f"{column.name}=VALUE")
            marked = marked_true(column, f"or say which value marks a control, with {example}")
        else:
            name, value = next((s for s in splits if s[0] in self.finder.names), splits[0])
            marked = marked_by_value(column := self.finder.column(name), value)
        if marked.rows.sum() < least:
            return None
        self.used.add(column.name)
        self.said.append(f"controls {quote(marked.name)}")
        return marked

    def families(
        self, name: str | None, width: int | str | None, *, from_text: bool
    ) -> Membership | None:
        """By the labels in a column, or as loci of this width."""
        if name is not None:
            self.family = (column := self.finder.column(name)).name
            self.used.add(column.name)
            self.said.append(f"families {quote(column.name)}")
            return number_families(parts.whole_if_all_are(column) if from_text else column)
        if width is None:
            return None
        chromosome, position = rows.position_columns(self.finder, self.layout)
        if not (chromosome and position):
            raise InputError(
                f"{option('loci')} needs a column of chromosomes and one of positions, such as "
                f"'chr' and 'pos', and the columns are {listing(self.finder.names)}"
            )
        self.link_places()
        self.said.append(f"loci by {quote(chromosome)} and {quote(position)}")
        places = self.finder.column(chromosome), position, self.finder.numbers(position)
        return loci.windows(*places, loci.read_width(width))

    def link_places(self) -> None:
        """Neighbouring loci are linked, whichever program wrote the table."""
        chromosome, position = rows.position_columns(self.finder, self.layout)
        if chromosome and position:
            self.layout = self.layout._replace(chromosome=(chromosome,), position=(position,))

    def groups(self, name: str | None, families: Membership | None = None) -> pl.Series | None:
        """The column that was named, none for an empty name, or else the layout's own."""
        if name is None:
            return rows.default_groups(self.finder, self.layout, families)
        return self.finder.column(name) if name.strip() else None
