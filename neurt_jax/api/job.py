"""From a table to its results: what `discover_table` and the command line both run."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from neurt_jax.analysis import frames
from neurt_jax.analysis.analyse import analyse, nothing_tested
from neurt_jax.analysis.frames import FILE_COLUMN
from neurt_jax.analysis.inputs.encoding import learn_covariates, require_room
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.analysis.inputs.thinning import sample_of
from neurt_jax.analysis.records import Origin, fields_of
from neurt_jax.analysis.running import compile_ahead
from neurt_jax.analysis.sizes import effects, require_sizes
from neurt_jax.analysis.vetting import require_known
from neurt_jax.api import sources
from neurt_jax.api.choosing import Chosen, choose
from neurt_jax.api.result import Result, Results
from neurt_jax.api.settings import Settings
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.side_information.annotating import annotate, controls_in, families_in
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import own_keys
from neurt_jax.side_information.studies import Lender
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

    def chose(self, columns: str, rows: int) -> None:
        """Is called before a fit of so many rows, with the columns that it will use."""

    def stage(self, description: str, rows: int = 0) -> None:
        """Is called when a stage begins."""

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
        self._files: list[Joined] = []
        self._said: set[str] = set()

    def read(self, source: object) -> Table:
        """Open the files or take in the frames, and join any side information to them."""
        settings, given = self.settings, sources.listed(source)
        annotations = sources.listed([] if settings.annotate is None else settings.annotate)
        paths = [path for path in given if isinstance(path, Path)]
        if not given:
            raise InputError("no table was given")
        if not paths and (settings.encoding is not None or settings.sheet is not None):
            raise InputError(f"{option('encoding')} and {option('sheet')} apply only to files")
        sources.require_distinct([*paths, *(s for s in annotations if isinstance(s, Path))])
        labels = [str(s) if isinstance(s, Path) else f"frame {n}" for n, s in enumerate(given, 1)]
        tables = []
        for one, label in zip(given, labels, strict=True):
            try:
                tables.append(self._read_one(one))
            except InputError as error:
                raise InputError(f"in {label}: " * (len(given) > 1) + str(error)) from error
        table = sources.stacked(tables, labels)
        if (files := self._files_of_rows(table, tables, labels)) is not None:
            table = sources.with_files(table, files)
        self._files = self._joined(table, annotations)
        inputs = [*paths, *settings.side_files()]
        remarks = (*table.remarks, *(remark for file in self._files for remark in file.remarks))
        self._origin = Origin(
            paths[0].absolute() if paths else None,
            settings.call(given),
            remarks,
            settings.effects,
            weights=settings.weights,
            inputs=tuple(path.absolute() for path in inputs),
            files=files,
        )
        return table

    def _joined(self, table: Table, annotations: Sequence[object]) -> list[Joined]:
        settings, keys = self.settings, self.settings.key or ()
        chooser = functools.cache(lambda: Chooser(table, settings.layout))
        files = annotate(chooser(), annotations, keys) if annotations else []
        if isinstance(settings.controls, tuple):
            files.append(controls_in(chooser(), {"id": settings.controls}, keys))
        elif path := sources.file_named(settings.controls, table):
            files.append(controls_in(chooser(), path, keys))
        if path := sources.file_named(settings.families, table):
            files.append(families_in(chooser(), path))
        return files

    def _files_of_rows(
        self, stacked: Table, tables: Sequence[Table], labels: Sequence[str]
    ) -> pl.Series | None:
        """For tables of the same IDs. Borrowing needs those, or else ``by``."""
        settings, files = self.settings, None
        if len(tables) > 1:
            keys = settings.key if settings.borrow else None
            ids = own_keys(Chooser(stacked, settings.layout), keys or ())
            files = None if ids is None else sources.files_of_rows(tables, labels, ids)
        if settings.borrow and settings.by is None and files is None:
            raise InputError(
                f"{option('borrow')} needs several analyses of the same IDs: name the column that "
                f"tells them apart with {option('by')}, or give a table for each. If their IDs "
                f"were not found, name that column with {option('key')}"
            )
        return files

    def _read_one(self, source: object) -> Table:
        if not isinstance(source, Path):
            return read_frame(source)
        settings = self.settings
        self.watcher.stage(f"reading {source}")
        named = {plain_name(name) for name in (settings.z, settings.p, settings.t) if name} - {""}
        return read_table(
            source, HEADER_NAMES | named, encoding=settings.encoding, sheet=settings.sheet
        )

    def run(self, table: Table) -> Result | Results:
        """Fit the table that was read, or score it if there is a model."""
        by = self.settings.by or (FILE_COLUMN,) * self.settings.borrow
        analysed = self._by_part(table, by) if by else self._analyse(table, self._files)
        if self.settings.effects:  # What cannot be had is refused now.
            results = [*analysed.values()] if isinstance(analysed, dict) else [analysed]
            for result in frames.owed_effects(results):
                effects(result)
        return analysed

    def _by_part(self, table: Table, by: Sequence[str]) -> Results:
        table = table._replace(frame=table.frame[:])  # Parsed once, for all the parts.
        finder = Finder(table)
        columns = [*{c.name: c for c in map(finder.column, finder.expand(by, ()) or by)}.values()]
        names = tuple(column.name for column in columns)
        self.choices = self.choices._replace(by=names, whole=table.frame.height)
        results: dict[Hashable, Result] = {}
        refusals = []
        split = parts.split(columns, from_text=self._origin.path is not None)
        settings, lender = self.settings, None
        if settings.borrow:
            keys = settings.key or ()
            lender = Lender(table, split, settings.layout, settings.test, self.choices, keys)
        for part in split:
            files = [file.at(part.rows) for file in self._files]
            if lender is not None:
                taken = {*finder.names, *(name for file in files for name in file.names)}
                files.append(lender.lend_to(part).apart_from(taken, "borrowed"))
            labels = None if table.labels is None else table.labels[part.rows]
            subtable = table._replace(frame=table.frame[part.rows], labels=labels)
            try:
                results[part.key] = self._analyse(subtable, files, part)
            except InputError as error:
                where = f"where {listing(names)} is {quote(part.label)} (rows count from its first)"
                refusals.append(f"{where}: {error}")
                results[part.key] = self._refused(subtable, part, error)
        if not any(result.tested.any() for result in results.values()):
            raise InputError([*refusals, "there is nothing to test: every statistic is missing"][0])
        return Results(results)

    def _refused(self, table: Table, part: parts.Part, error: InputError) -> Result:
        """A part that cannot be analysed keeps its rows, and does not stop the others."""
        rows = np.ones(table.frame.height, bool)
        statistic = Statistic(np.nan * rows, "two-sided").without("its part was refused", rows)
        analysis = nothing_tested(statistic, Columns(labels=table.labels), self.request)
        analysis.warnings.append(f"not analysed (rows count from its first): {error}")
        origin = self._origin._replace(by=self.choices.by, label=part.label)
        return Result(**fields_of(dataclasses.replace(analysis, origin=origin, rows=part.rows)))

    def _choose(self, table: Table, files: Sequence[Joined]) -> Chosen:
        from_text = self._origin.path is not None
        sized = not self._brief or self.choices.effects or bool(self.settings.se)
        return choose(
            table,
            files,
            self.settings,
            self.request,
            self.choices,
            from_text=from_text,
            sized=sized,
        )

    def _compile_ahead(self, table: Table) -> None:
        height, request = table.frame.height, self.request
        if height < _AHEAD_ROWS or request.model or request.total_tests:
            return
        # A wrong guess costs time only, and bad input is reported by the analysis itself.
        with contextlib.suppress(ValueError):
            sample = sample_of(height, _AHEAD_SAMPLE)
            files = [file.at(sample) for file in self._files]
            subtable = table._replace(frame=table.frame[sample])
            _, statistic, columns, _ = self._choose(subtable, files)
            tested = ~np.isnan(statistic.z)
            guess, _ = learn_covariates(
                columns.x, columns.aux, tested, columns.decimal, request.config
            )
            require_room(guess.matrix.shape[1], height)
            if (height := round(height * tested.mean())) >= _AHEAD_ROWS:
                config = request.config.replace(alternative=statistic.alternative)
                compile_ahead(height, guess, request._replace(config=config))

    def _analyse(
        self, table: Table, files: Sequence[Joined], part: parts.Part | None = None
    ) -> Result:
        if part is None:
            self._compile_ahead(table)
        chooser, statistic, columns, enriched = self._choose(table, files)
        trust = chooser.finder.expand(self.request.trust, ())
        trust = [next(iter(chooser.finder.matches(name)), name) for name in trust]
        if not self.settings.borrow:  # No part has itself for a covariate.
            require_known(trust, columns)
        request = self.request._replace(trust=(*trust,))
        if (using := "using " + "; ".join(chooser.said)) not in self._said:
            self._said.add(using)
            self.watcher.chose(using, table.frame.height)
        if part and np.isnan(statistic.z).all():
            analysis = nothing_tested(statistic, columns, self.request)
        else:
            if self.settings.effects and part is None:
                require_sizes(statistic)
            verb, count = "scoring" if self.request.model else "fitting", table.frame.height
            whose = f" of {quote(part.label)}" if part else ""
            self.watcher.stage(f"{verb} {count:,} rows{whose}", count)
            analysis = analyse(statistic, columns, request, self.watcher.progress(count))
        origin = self._origin._replace(
            remarks=(*self._origin.remarks, using),
            by=self.choices.by,
            label=part.label if part else None,
            enriched=enriched,
        )
        if not self._brief or columns.families:
            origin = _with_names(origin, chooser)
        analysis = dataclasses.replace(analysis, origin=origin, rows=part.rows if part else None)
        return Result(**fields_of(analysis))


def _with_names(origin: Origin, chooser: Chooser) -> Origin:
    """With the columns by which a report names and places the tests."""
    finder, layout = chooser.finder, chooser.layout
    places = [finder.frame[name] for name in rows.position_columns(finder, layout) if name]
    # A family's name would not tell its rows apart.
    ids = rows.id_columns(finder, layout, besides=chooser.family)
    return origin._replace(
        ids=tuple(finder.frame[name] for name in ids),
        places=(places[0], places[1]) if len(places) == 2 else None,
    )
