"""What a job leaves behind: the table, the model and the report."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from neurt_jax.analysis import frames, saving
from neurt_jax.analysis.records import Analysis, has_fit, why_no_model
from neurt_jax.cli.console import Console
from neurt_jax.errors import InputError
from neurt_jax.files import check_target, naming, write_text
from neurt_jax.tables.io import writing
from neurt_jax.tables.io.table import Table


class Targets(NamedTuple):
    """What to write."""

    output: Path | None
    report: Path | None
    model: Path | None

    def check(self, *inputs: Path) -> None:
        """Fail before any work if a target cannot be written, or would overwrite an input."""
        paths = [path for path in (self.output, self.report, self.model) if path is not None]
        for path in paths:
            check_target(path, inputs)
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("the output, the report and the model each need a file of their own")
        if self.output is not None:
            writing.check_format(self.output)
        elif sys.stdout is None:
            raise InputError("cannot write standard output: it is closed; give -o OUT.csv")


def write(
    targets: Targets, table: Table, results: Sequence[Analysis], console: Console
) -> pl.DataFrame:
    """Write each target, once all that can fail has been computed. Returns the new columns."""
    first, page = results[0], ""
    if targets.model is not None and not has_fit(first):
        raise InputError(f"there is no model to save: {why_no_model(first)}")
    added = frames.joined(results, effects=first.origin.effects, weights=first.origin.weights)
    if targets.report is not None:
        from neurt_jax.report.page import render  # matplotlib is slow to import.

        console.stage("testing covariates and drawing the report", table.frame.height)
        page = render(results, command=shlex.join(["neurt", *sys.argv[1:]]), progress=console.move)
    if targets.output is not None:
        writing.write_table(targets.output, table, added)
    if targets.model is not None and first.model is not None:
        saving.save(targets.model, first.model)
    if targets.report is not None:
        write_text(targets.report, page)
    return added


def write_to_standard_output(table: Table, added: pl.DataFrame) -> None:
    """Through a buffer of its own: under PYTHONUNBUFFERED, Python's drops part of a short write."""
    with naming("standard output"), open(sys.stdout.fileno(), "wb", closefd=False) as file:
        writing.write_text(file, table, added)
