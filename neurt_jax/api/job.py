"""From a table to its results: what `discover_table` and the command line both run."""

import contextlib
import dataclasses
import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import polars as pl

from neurt_jax.analysis import frames
from neurt_jax.analysis.analyse import analyse, nothing_tested
from neurt_jax.analysis.inputs.encoding import learn_covariates
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.analysis.inputs.thinning import sample_of
from neurt_jax.analysis.records import Origin, fields_of
from neurt_jax.analysis.running import compile_ahead
from neurt_jax.analysis.sizes import effects, require_sizes
from neurt_jax.api.result import Result, Results
from neurt_jax.api.settings import Settings
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.io.reading import read_table
from neurt_jax.tables.io.table import Table, plain_name
from neurt_jax.tables.schema import parts, rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.programs import HEADER_NAMES

# From this many rows, parsing is slow enough to compile meanwhile, on a guess from a sample.
_AHEAD_ROWS, _AHEAD_SAMPLE = 200_000, 20_000


class Watcher:
    """Is told how a job is going. This one passes on the progress of training, and no more."""

    def __init__(self, progress: ProgressCallback | None = None) -> None:
        self._progress = progress

    def say(self, *lines: str) -> None:
        """Hear what was chosen or assumed."""

    def stage(self, description: str, rows: int = 0) -> None:
        """Hear that a stage has begun."""

    def progress(self, rows: int) -> ProgressCallback | None:
        """What a fit of so many rows is to call with the share that is done."""
        return self._progress


class Job:
    """Reads one table, and analyses it or each part of it. The settings are checked at once.

    A ``brief`` job's results get no report, and give effects only if the settings ask for them.
    """

    def __init__(self, settings: Settings, watcher: Watcher, *, brief: bool = False) -> None:
        self.settings, self.watcher, self._brief = settings.tidied(), watcher, brief
        self.request = self.settings.request()
        self.choices = self.settings.choices(self.request)
        self._origin = Origin()
        self._said: set[str] = set()

    def read(self, source: object) -> Table:
        """Open a file, or take in a frame."""
        settings, path = self.settings, None
        if isinstance(source, str | os.PathLike):
            path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises for "~$a.xlsx")
            self.watcher.stage(f"reading {path}")
            named = {plain_name(name) for name in (settings.z, settings.p) if name} - {""}
            table = read_table(
                path, HEADER_NAMES | named, encoding=settings.encoding, sheet=settings.sheet
            )
        elif settings.encoding is not None or settings.sheet is not None:
            raise InputError(f"{option('encoding')} and {option('sheet')} apply only to files")
        else:
            table = read_frame(source)
        self._origin = Origin(
            path and path.absolute(),
            settings.call(path),
            (*table.remarks,),
            settings.effects,
            weights=settings.weights,
        )
        self.watcher.say(*table.remarks)
        return table

    def run(self, table: Table) -> Result | Results:
        """Fit the table that was read, or score it if there is a model."""
        analysed = self._analyse(table) if self.settings.by is None else self._by_part(table)
        if self.settings.effects:  # What cannot be had is refused now.
            results = [*analysed.values()] if isinstance(analysed, dict) else [analysed]
            for result in frames.owed_effects(results):
                effects(result)
        return analysed

    def _by_part(self, table: Table) -> Results:
        table = table._replace(frame=table.frame[:])  # Parsed once, for all the parts.
        finder, by = Finder(table), self.settings.by or ()
        columns = [*{c.name: c for c in map(finder.column, finder.expand(by, ()) or by)}.values()]
        names = tuple(column.name for column in columns)
        self.choices = self.choices._replace(by=names, whole=table.frame.height)
        results: dict[Hashable, Result] = {}
        for part in parts.split(columns, from_text=self._origin.path is not None):
            labels = None if table.labels is None else table.labels[part.rows]
            subtable = table._replace(frame=table.frame[part.rows], labels=labels)
            try:
                results[part.key] = self._analyse(subtable, part)
            except InputError as error:
                raise InputError(
                    f"where {listing(names)} is {quote(part.label)} (rows count from its first): "
                    f"{error}"
                ) from error
        if not any(result.tested.any() for result in results.values()):
            raise InputError("there is nothing to test: every statistic is missing")
        return Results(results)

    def _choose(self, table: Table) -> tuple[Chooser, Statistic, Columns]:
        settings, model = self.settings, self.request.model
        chooser = Chooser(table, settings.layout)
        statistic = chooser.statistic(self.choices, settings.test)
        controls, tested = chooser.controls(settings.controls), ~np.isnan(statistic.z)
        families = chooser.families(
            settings.families, settings.loci, from_text=bool(self._origin.path)
        )
        x, aux = self._covariates(chooser, tested & ~controls.rows if controls else tested)
        groups = None if model else chooser.groups(settings.groups, families)
        sized = not self._brief or self.choices.effects or bool(settings.se)
        if controls or (model and model.calibration):
            chooser.find_errors_for_null()
            sized = True
        statistic, se, reported = chooser.with_errors(
            statistic, named=bool(settings.se), sized=sized
        )
        columns = Columns(x, aux, groups, se, chooser.finder.decimal, table.labels)
        return (
            chooser,
            statistic,
            columns._replace(
                vouched=chooser.vouched(),
                reported_se=reported,
                controls=controls,
                families=families,
            ),
        )

    def _covariates(
        self, chooser: Chooser, tested: np.ndarray
    ) -> tuple[list[pl.Series], list[pl.Series]]:
        settings, model = self.settings, self.request.model
        if model is None or model.encoding is None:
            return chooser.covariates(settings.covariates, settings.aux or (), tested)
        if settings.covariates or settings.aux:
            flags = f"{option('covariates')} and {option('aux')}"
            raise InputError(f"this model knows its covariates; leave out {flags}")
        try:
            names = (dict.fromkeys(rule.owner for rule in part) for part in model.encoding)
            x, aux = ([chooser.column(name).alias(name) for name in part] for part in names)
        except InputError as error:
            raise InputError(f"the model needs a covariate, but {error}") from error
        chooser.said.append(f"the model's covariates, {listing(c.name for c in x + aux) or 'none'}")
        return x, aux

    def _compile_ahead(self, table: Table) -> None:
        height, request = table.frame.height, self.request
        if height < _AHEAD_ROWS or request.model or request.total_tests:
            return
        # A wrong guess costs time only, and bad input is reported by the analysis itself.
        with contextlib.suppress(ValueError):
            picked = table.frame[sample_of(height, _AHEAD_SAMPLE)]
            _, statistic, columns = self._choose(table._replace(frame=picked))
            tested = ~np.isnan(statistic.z)
            guess, _ = learn_covariates(
                columns.x, columns.aux, tested, columns.decimal, request.config
            )
            if (height := round(height * tested.mean())) >= _AHEAD_ROWS:
                config = request.config.replace(alternative=statistic.alternative)
                compile_ahead(height, guess, request._replace(config=config))

    def _analyse(self, table: Table, part: parts.Part | None = None) -> Result:
        if part is None:
            self._compile_ahead(table)
        chooser, statistic, columns = self._choose(table)
        if (using := "using " + "; ".join(chooser.said)) not in self._said:
            self._said.add(using)
            self.watcher.say(using)
        if part and np.isnan(statistic.z).all():
            analysis = nothing_tested(statistic, columns, self.request)
        else:
            if self.settings.effects and part is None:
                require_sizes(statistic)
            verb, count = "scoring" if self.request.model else "fitting", table.frame.height
            whose = f" of {quote(part.label)}" if part else ""
            self.watcher.stage(f"{verb} {count:,} rows{whose}", count)
            analysis = analyse(statistic, columns, self.request, self.watcher.progress(count))
        origin = self._origin._replace(
            remarks=(*self._origin.remarks, using),
            by=self.choices.by,
            label=part.label if part else None,
        )
        if not self._brief or columns.families:
            origin = _with_names(origin, chooser)
        analysis = dataclasses.replace(analysis, origin=origin, rows=part.rows if part else None)
        return Result(**fields_of(analysis))


def _with_names(origin: Origin, chooser: Chooser) -> Origin:
    """With the columns by which a report names and places the tests."""
    finder, layout = chooser.finder, chooser.layout
    places = [finder.frame[name] for name in rows.position_columns(finder, layout) if name]
    ids = rows.id_columns(finder, layout)
    return origin._replace(
        # A family's name would not tell its rows apart.
        ids=tuple(finder.frame[name] for name in ids if name != chooser.family),
        places=(places[0], places[1]) if len(places) == 2 else None,
    )
