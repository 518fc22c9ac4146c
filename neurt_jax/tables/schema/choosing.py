"""Pick a table's tests, covariates and groups, from the user's flags and the table's layout."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from neurt_jax.analysis.checks.relation import relate
from neurt_jax.analysis.inputs.cells import is_opaque, tidy
from neurt_jax.analysis.inputs.controls import Marked, marked_by_value, marked_true
from neurt_jax.analysis.inputs.groups import Membership, number_families
from neurt_jax.analysis.inputs.standard_errors import found_errors, given_errors
from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.errors import InputError, bad_rows, listing, quote
from neurt_jax.options import option, options
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema import loci, names, parts, programs, rows
from neurt_jax.tables.schema.decide import decide
from neurt_jax.tables.schema.evidence import gather
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.layouts import MINOR_ALLELE_FREQUENCY, UNKNOWN, Layout
from neurt_jax.tables.schema.source import find_source
from neurt_jax.tables.schema.user_choices import UserChoices
from neurt_jax.tables.schema.view import View

_CLEAR_Z = 2.0
_FIRST_ROWS = 1000


class Chooser:
    """Chooses among the columns of one table, and keeps a list of what it chose."""

    def __init__(self, table: Table, layout: str | None = None) -> None:
        self.finder = Finder(table)
        columns = self.finder.names
        if layout is None:
            self.layout = next(filter(self._bears_out, programs.fitting(columns)), UNKNOWN)
        else:
            self.layout = programs.named_layout(layout, columns)
        self.said = [f"{self.layout.name} layout"] if self.layout.name else []
        self.effect: str | None = None
        """The column that gave the sign."""
        self.se: str | None = None
        """The column of standard errors that goes with the statistic."""
        self.family: str | None = None
        """The column that names the families."""
        self._used: set[str] = set()

    def column(self, name: str) -> pl.Series:
        """A column by name, or the minor allele frequency that a layout derives."""
        if name == MINOR_ALLELE_FREQUENCY and not self.finder.matches(name):
            for derived in self._default_covariate():
                return derived
        return self.finder.column(name)

    def _bears_out(self, layout: Layout) -> bool:
        if not layout.headerless:
            return True
        view = View(self.finder, layout, np.ones(self.finder.frame.height, bool))
        columns = layout.p, layout.stat, layout.covariate, layout.se
        if len(present := [*filter(None, map(self.finder.first, columns))]) < len(columns):
            return False
        p, stat, mean, se = map(view.glance, present)
        return relate(p, stat) == "two-sided" and not ((mean < 0) | (se < 0) | (p > 1)).any()

    def statistic(self, choices: UserChoices, test: str | None = None) -> Statistic:
        """The tests, with the record of how they were read."""
        finder, layout = self.finder, self.layout
        exclusions = rows.other_tests(finder, layout, test), rows.not_run(finder, layout)
        left_out = [o for o in (*exclusions, rows.outliers(finder, layout)) if o and o.rows.any()]
        kept = np.ones(finder.frame.height, bool)
        for out in left_out:
            kept &= ~out.rows
        view = View(finder, layout, kept)
        source = find_source(view, choices)
        statistic, using, self.effect, self.se = decide(
            gather(view, source, choices), choices, left_out
        )
        self.said.append(using)
        self._used.add(source.name)
        return statistic

    def vouched(self) -> tuple[str, ...]:
        """The covariates that the layout knows to be valid."""
        return (*names.present(self.layout.covariate, self.finder.names), MINOR_ALLELE_FREQUENCY)

    def with_errors(
        self, statistic: Statistic, *, named: bool, sized: bool
    ) -> tuple[Statistic, np.ndarray | None, np.ndarray | None]:
        """The tests, with bad standard errors noted; and if ``sized``, the effect per unit of z
        and the standard errors as they are."""
        if self.se is None:
            return statistic, None, None
        if named:
            statistic, se = given_errors(statistic, self.finder.numbers(self.se), self.se)
        else:
            statistic, se = found_errors(statistic, self.finder.glance(self.se))
        if not sized or (not named and np.isnan(se).all()):
            return statistic, None, None
        self.said.append(f"standard errors {quote(self.se)}")
        if self.effect is None or names.role(self.effect) != "effect":
            return statistic, se, se
        # A z made from p falls short of effect / se for a t with few degrees of freedom, or a p
        # that underflows. Large effects must not shrink for that.
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = np.abs(self.finder.numbers(self.effect) / statistic.z)
        short = (np.abs(statistic.z) > _CLEAR_Z) & (implied > se) & np.isfinite(implied)
        return statistic, np.where(short, implied, se), se

    def find_errors_for_null(self) -> None:
        """Controls can show a bias only beside standard errors, so a lone such column is used."""
        if self.se is None and len(found := names.with_role("se", self.finder.names)) == 1:
            self.se = found[0]
        elif self.se is None and found:
            self.said.append(f"none of the standard errors {listing(found)} (see {option('se')})")

    def controls(self, text: str | None) -> Marked | None:
        """The rows that "COLUMN" or "COLUMN=VALUE" marks. A name may itself hold an equals sign."""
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
        self._used.add(column.name)
        self.said.append(f"controls {quote(marked.name)}")
        return marked

    def families(
        self, name: str | None, width: int | str | None, *, from_text: bool
    ) -> Membership | None:
        """By the labels in a column, or as loci of this width."""
        if name is not None:
            self.family = (column := self.finder.column(name)).name
            self._used.add(column.name)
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
        # Neighbouring loci are linked, whichever program wrote the table.
        self.layout = self.layout._replace(chromosome=(chromosome,), position=(position,))
        self.said.append(f"loci by {quote(chromosome)} and {quote(position)}")
        places = self.finder.column(chromosome), position, self.finder.numbers(position)
        return loci.windows(*places, loci.read_width(width))

    def groups(self, name: str | None, families: Membership | None = None) -> pl.Series | None:
        """The column that was named, none for an empty name, or else the layout's own."""
        if name is None:
            column = rows.default_groups(self.finder, self.layout, families)
        else:
            column = self.finder.column(name) if name.strip() else None
        if column is not None:
            self.said.append(f"groups {quote(column.name)}")
        return column

    def covariates(
        self, x: Sequence[str] | None, aux: Sequence[str], tested: np.ndarray | None = None
    ) -> tuple[list[pl.Series], list[pl.Series]]:
        """Columns by name or pattern; for ``x=None``, the layout's default.

        One that is constant among the ``tested`` rows is not said to be in use.
        """
        tested = np.ones(self.finder.frame.height, bool) if tested is None else tested
        auxiliary = self._pick(aux)
        taken = {column.name for column in auxiliary}
        columns = self._default_covariate() if x is None else self._pick(x)
        columns = [column for column in columns if column.name not in taken]
        chosen, features = (
            listing(column.name for column in part if _varies(column, tested))
            for part in (columns, auxiliary)
        )
        none = f"no covariates (see {option('covariates')})"
        self.said.append(f"covariates {chosen}" if chosen else none)
        if features:
            self.said.append(f"auxiliary features {features}")
        return columns, auxiliary

    def _pick(self, lists: Sequence[str]) -> list[pl.Series]:
        columns = map(self.column, self.finder.expand(lists, self._used))
        return [*{column.name: column for column in columns}.values()]

    def _default_covariate(self) -> list[pl.Series]:
        if name := self.finder.first(self.layout.covariate):
            return [pl.Series(name, self.finder.numbers(name))]
        if not (name := self.finder.first(self.layout.frequency)):
            return []
        values = self.finder.numbers(name)
        if (outside := (values < 0) | (values > 1)).any():
            raise bad_rows(name, "should hold frequencies, from 0 to 1", outside, self.column(name))
        return [pl.Series(MINOR_ALLELE_FREQUENCY, np.minimum(values, 1 - values))]


def _varies(column: pl.Series, tested: np.ndarray) -> bool:
    """Among the tests. The first few nearly always settle it."""
    heads = (column.head(rows).filter(tested[:rows]) for rows in (_FIRST_ROWS, len(tested)))
    return is_opaque(column) or any(tidy(part.unique()).n_unique() > 1 for part in heads)
