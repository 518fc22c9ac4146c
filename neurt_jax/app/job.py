"""What `neurt run` and `neurt predict` do: from a file to files."""

import contextlib
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.analyse import Columns, analyse
from neurt_jax.analysis.frames import COLUMNS, EFFECT_COLUMNS
from neurt_jax.analysis.records import has_fit, why_no_model
from neurt_jax.analysis.request import Request, needs_signs
from neurt_jax.analysis.running import compile_ahead
from neurt_jax.analysis.sizes import require_sizes
from neurt_jax.app.console import Console
from neurt_jax.app.output import Targets, summarise, write
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.inputs.encoding import learn_covariates
from neurt_jax.inputs.statistics import Statistic
from neurt_jax.meaning import rows
from neurt_jax.meaning.choosing import Chooser
from neurt_jax.meaning.finding import Finder
from neurt_jax.meaning.programs import HEADER_NAMES
from neurt_jax.meaning.wishes import Wishes
from neurt_jax.storage.cache import use_cache
from neurt_jax.tables import writing
from neurt_jax.tables.parts import Part
from neurt_jax.tables.reading import read_table
from neurt_jax.tables.table import Table, plain_name

# A program with a callback cannot be cached, so only fits that dwarf compiling get one.
_CALLBACK_ROWS = 2_000_000
# From this many rows, parsing is slow enough to compile meanwhile, on a guess from a sample.
_AHEAD_ROWS, _AHEAD_SAMPLE = 200_000, 20_000


class Source(NamedTuple):
    """The table, and the flags that say how to read it."""

    path: Path
    wishes: Wishes
    covariates: list[str] | None = None
    aux: list[str] | None = None
    encoding: str | None = None
    sheet: str | None = None
    layout: str | None = None
    test: str | None = None
    groups: str | None = None
    by: str | None = None


def run(source: Source, targets: Targets, request: Request, *inputs: Path) -> None:
    """Fit a table, or score it if the request has a model."""
    targets.check(source.path, *inputs)
    if source.by is not None and targets.model is not None:
        raise InputError("--by fits several models, and --save-model keeps one; save each apart")
    if targets.effects and request.config.unsigned and not request.model:
        raise InputError("--effects needs the sign, which --unsigned leaves out; give only one")
    use_cache()
    with Console() as console:
        console.stage(f"reading {source.path}")
        named = {plain_name(name) for name in source.wishes[:2] if name} - {""}
        table = read_table(
            source.path, HEADER_NAMES | named, encoding=source.encoding, sheet=source.sheet
        )
        added_names = COLUMNS + EFFECT_COLUMNS if targets.effects else COLUMNS
        writing.check_room(targets.output, table, added_names)
        console.say(*table.remarks)
        job = _Job(source, targets, request, console)
        parts = job.by_column(table) if source.by is not None else [job.whole(table)]
        console.stage("writing", table.frame.height)
        added = write(targets, table, parts, source.path.name, [*table.remarks, *job.said], console)
    print(summarise(parts, source.by), file=sys.stderr)
    if targets.output is None and sys.stdout.isatty():
        print("add -o OUT.csv to keep the table", file=sys.stderr)
    elif targets.output is None:
        writing.write_text(sys.stdout.buffer, table, added)


class _Job:
    """Analyses a table, or each part of one."""

    def __init__(
        self, source: Source, targets: Targets, request: Request, console: Console
    ) -> None:
        self.source, self.targets, self.request, self.console = source, targets, request, console
        self.said: list[str] = []
        self.wishes = source.wishes._replace(
            total_tests=request.total_tests,
            effects=targets.effects or bool(request.min_effect),
            signed=needs_signs(request),
            steered=request.rule != "weighted" and not request.total_tests,
        )

    def whole(self, table: Table) -> Part:
        """One analysis of every row."""
        ahead = threading.Thread(target=self._compile_ahead, args=(table,))
        ahead.start()
        try:
            return self._analyse(table, None, np.arange(table.frame.height))
        finally:
            ahead.join()

    def by_column(self, table: Table) -> list[Part]:
        """An analysis for each value of the ``--by`` columns."""
        finder, parts, by = Finder(table), [], self.source.by or ""
        columns = [
            *{c.name: c for c in map(finder.column, finder.expand([by], ()) or [by])}.values()
        ]
        names = tuple(column.name for column in columns)
        self.wishes = self.wishes._replace(by=names, whole=table.frame.height)
        for label, own in rows.split_rows(columns).items():
            part = table._replace(frame=table.frame[own])
            try:
                parts.append(self._analyse(part, label, own))
            except InputError as error:
                raise InputError(
                    f"where {listing(names)} is {quote(label)} (rows count from its first): {error}"
                ) from error
        if all(part.result is None for part in parts):
            raise InputError("there is nothing to test: every statistic is missing")
        return parts

    def _choose(self, table: Table) -> tuple[Chooser, Statistic, Columns]:
        source, targets, request = self.source, self.targets, self.request
        chooser = Chooser(table, source.layout)
        statistic = chooser.statistic(self.wishes, source.test)
        x, aux = self._covariates(chooser)
        groups = None if request.model else chooser.groups(source.groups)
        sized = source.wishes.se or request.min_effect or any(targets[1:])
        se = chooser.standard_errors(statistic, strict=bool(source.wishes.se)) if sized else None
        return (
            chooser,
            statistic,
            Columns(x, aux, groups, se, chooser.finder.decimal, vouched=chooser.vouched()),
        )

    def _covariates(self, chooser: Chooser) -> tuple[list[pl.Series], list[pl.Series]]:
        source, model = self.source, self.request.model
        if model is None or model.encoding is None:
            return chooser.covariates(source.covariates, source.aux or ())
        if source.covariates or source.aux:
            raise InputError("this model knows its covariates; leave out --covariates and --aux")
        try:
            x, aux = ([chooser.column(c.name).alias(c.name) for c in p] for p in model.encoding)
        except InputError as error:
            raise InputError(f"the model needs a covariate, but {error}") from error
        chooser.said.append(f"the model's covariates, {listing(c.name for c in x + aux) or 'none'}")
        return x, aux

    def _compile_ahead(self, table: Table) -> None:
        height, request = table.frame.height, self.request
        if not _AHEAD_ROWS <= height < _CALLBACK_ROWS or request.model or request.total_tests:
            return
        # A wrong guess costs time only, and bad input is reported by the analysis itself.
        with contextlib.suppress(InputError):
            picked = np.sort(np.random.default_rng(0).choice(height, _AHEAD_SAMPLE, replace=False))
            _, statistic, columns = self._choose(table._replace(frame=table.frame[picked]))
            tested = ~np.isnan(statistic.z)
            guess = learn_covariates(columns.x, columns.aux, tested, columns.decimal)
            if tested.all():
                config = request.config.replace(alternative=statistic.alternative)
                widths = guess.x.shape[1], guess.aux.shape[1]
                compile_ahead(
                    height, *widths, columns.groups is not None, request._replace(config=config)
                )

    def _analyse(self, table: Table, label: str | None, own: np.ndarray) -> Part:
        chooser, statistic, columns = self._choose(table)
        if (using := "using " + "; ".join(chooser.said)) not in self.said:
            self.said.append(using)
            self.console.say(using)
        if label is not None and np.isnan(statistic.z).all():
            return Part(label, own, None, statistic.notes())
        if self.targets.effects and label is None:
            require_sizes(statistic)
        verb, count = "scoring" if self.request.model else "fitting", len(own)
        whose = f" of {quote(label)}" if label else ""
        self.console.stage(f"{verb} {count:,} rows{whose}", count)
        progress = self.console.advance if count >= _CALLBACK_ROWS else None
        result = analyse(statistic, columns, self.request, progress)
        finder, layout = chooser.finder, chooser.layout
        if self.targets.model is not None and not has_fit(result):
            raise InputError(f"there is no model to save: {why_no_model(result)}")
        places = (finder.frame[n] if n else None for n in rows.position_columns(finder, layout))
        ids = rows.ids(finder, layout) if self.targets.report else None
        return Part(label, own, result, result.note, ids, *places)
