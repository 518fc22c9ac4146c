"""Pick a table's tests, covariates and groups, from the user's flags and the table's layout."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from neurt_jax.errors import InputError, bad_rows, listing, quote
from neurt_jax.inputs.cells import parse_numbers
from neurt_jax.inputs.statistics import Statistic
from neurt_jax.meaning import layouts, names, rows
from neurt_jax.meaning.decide import Reader, Wishes
from neurt_jax.meaning.finding import Finder
from neurt_jax.meaning.layouts import MINOR_ALLELE_FREQUENCY
from neurt_jax.tables.table import Table

_CLEAR_Z = 2.0


class Chooser:
    """Chooses among the columns of one table, and keeps a list of what it chose."""

    def __init__(self, table: Table, layout: str | None = None) -> None:
        self.finder = Finder(table)
        columns = self.finder.names
        if layout is None:
            self.layout = layouts.recognise(columns, names.with_role("p", columns))
        else:
            self.layout = layouts.named_layout(layout, columns)
        self.said = [f"{self.layout.name} layout"] if self.layout else []
        self.effect: str | None = None
        """The column that gave the sign."""
        self.se: str | None = None
        """The column of standard errors that goes with the statistic."""
        self._used: set[str] = set()

    def column(self, name: str) -> pl.Series:
        """A column by name, or the minor allele frequency that a layout derives."""
        if name == MINOR_ALLELE_FREQUENCY and not self.finder.matches(name):
            for derived in self._default_covariate():
                return derived
        return self.finder.column(name)

    def statistic(self, wishes: Wishes, test: str | None = None) -> Statistic:
        """The tests. Rows that are none are set aside first, so that they mislead no check."""
        kind, other, remark = "", np.zeros(self.finder.frame.height, bool), ""
        own = self.layout.test if self.layout else ()
        if name := self.finder.first(own if test is None else ("TEST",)):
            kind, other, remark = rows.other_tests(self.finder, name, test)
        elif test is not None:
            raise InputError("--test picks rows by a column named TEST, and there is none")
        reader = Reader(self.finder, self.layout, wishes, ~other)
        statistic = reader.statistic()
        self.said += reader.said
        self.effect, self.se = reader.effect, reader.se
        self._used.add(reader.source)
        if other.any():
            statistic = statistic.without(f"TEST is not {kind}", other)
            statistic = statistic._replace(remarks=(*statistic.remarks, remark))
        if self.layout is None:
            return statistic
        return self._without_outliers(statistic, self.layout)._replace(
            export=self.layout.export, linked=self.layout.is_genetic
        )

    def _without_outliers(self, statistic: Statistic, layout: layouts.Layout) -> Statistic:
        p, stat = self.finder.first(layout.p), self.finder.first(layout.stat)
        if not (layout.outliers and p and stat):
            return statistic
        p_values, stats = (
            parse_numbers(self.finder.frame[n], self.finder.decimal) for n in (p, stat)
        )
        flagged = np.isnan(p_values.values) & ~p_values.is_text & ~np.isnan(stats.values)
        return statistic.without(layout.outliers, flagged)

    def standard_errors(self, statistic: Statistic, *, strict: bool) -> np.ndarray | None:
        """The effect that each unit of z stands for; None without a column of standard errors.

        Unless the user named it, which is ``strict``, a cell that cannot serve counts as missing.
        """
        if self.se is None:
            return None
        se = (
            self.finder.numbers(self.se)
            if strict
            else self.finder.glance(self.se, np.arange(len(statistic.z)))
        )
        se = se if strict else np.where((se > 0) & np.isfinite(se), se, np.nan)
        if not strict and np.isnan(se).all():
            return None
        self.said.append(f"standard errors {quote(self.se)}")
        if self.effect is None or names.role(self.effect) != "effect":
            return se
        # A z made from p falls short of effect / se for a t with few degrees of freedom, or a p
        # that underflows. Large effects must not shrink for that.
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = np.abs(self.finder.numbers(self.effect) / statistic.z)
        return np.where((np.abs(statistic.z) > _CLEAR_Z) & (implied > se), implied, se)

    def groups(self, name: str | None) -> pl.Series | None:
        """The column that was named, none for an empty name, or else the layout's own."""
        if name is None:
            column = rows.default_groups(self.finder, self.layout)
        else:
            column = self.finder.column(name) if name.strip() else None
        if column is not None:
            self.said.append(f"groups {quote(column.name)}")
        return column

    def covariates(
        self, x: Sequence[str] | None, aux: Sequence[str]
    ) -> tuple[list[pl.Series], list[pl.Series]]:
        """Columns by name or pattern; for ``x=None``, the layout's default."""
        auxiliary = self._pick(aux)
        taken = {column.name for column in auxiliary}
        columns = self._default_covariate() if x is None else self._pick(x)
        columns = [column for column in columns if column.name not in taken]
        chosen = listing(column.name for column in columns)
        self.said.append(f"covariates {chosen}" if columns else "no covariates (see --covariates)")
        if auxiliary:
            self.said.append(f"auxiliary features {listing(c.name for c in auxiliary)}")
        return columns, auxiliary

    def _pick(self, lists: Sequence[str]) -> list[pl.Series]:
        columns = map(self.column, self.finder.expand(lists, self._used))
        return [*{column.name: column for column in columns}.values()]

    def _default_covariate(self) -> list[pl.Series]:
        if self.layout is None:
            return []
        if name := self.finder.first(self.layout.covariate):
            return [pl.Series(name, self.finder.numbers(name))]
        if not (name := self.finder.first(self.layout.frequency)):
            return []
        values = self.finder.numbers(name)
        if (outside := (values < 0) | (values > 1)).any():
            raise bad_rows(name, "should hold frequencies, from 0 to 1", outside, self.column(name))
        return [pl.Series(MINOR_ALLELE_FREQUENCY, np.minimum(values, 1 - values))]
