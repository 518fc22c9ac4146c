"""What a job leaves behind: the table, the model, the report and the summary."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis import frames, summary
from neurt_jax.analysis.records import Analysis
from neurt_jax.app.console import Console
from neurt_jax.errors import InputError, quote
from neurt_jax.inputs.decisions import Decision
from neurt_jax.storage import saving
from neurt_jax.storage.atomic import check_writable, replacing
from neurt_jax.tables import writing
from neurt_jax.tables.parts import Part
from neurt_jax.tables.table import Table


class Targets(NamedTuple):
    """What to write."""

    output: Path | None
    report: Path | None
    model: Path | None
    effects: bool

    def check(self, *inputs: Path) -> None:
        """Fail before any work if a target cannot be written, or would overwrite an input."""
        paths = [path for path in (self.output, self.report, self.model) if path is not None]
        for path in paths:
            check_writable(path)
            if path.exists() and any(i.exists() and path.samefile(i) for i in inputs):
                raise InputError(f"cannot write {path}: it is an input; give another name")
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("the output, the report and the model each need a file of their own")
        if self.output is not None:
            writing.check_format(self.output)


def _columns(part: Part, effects: bool, alone: bool) -> pl.DataFrame:
    if part.result is None:
        notes = pl.Series("neurt_note", [] if part.note is None else part.note.tolist(), pl.String)
        return notes.to_frame().with_columns(neurt_rejected=False)
    # One small part, with no model, must not cost the others their effects.
    return frames.columns(part.result, effects=effects and (alone or part.result.model is not None))


def _added(parts: Sequence[Part], effects: bool) -> pl.DataFrame:
    """The new columns of every part, in the order of the table's rows."""
    alone = len(parts) == 1 or all(
        part.result is None or part.result.model is None for part in parts
    )
    added = [_columns(part, effects, alone) for part in parts]
    if len(parts) == 1:
        return added[0]
    order = np.argsort(np.concatenate([np.asarray(part.rows) for part in parts]))
    names = max(added, key=lambda frame: frame.width).columns
    return pl.concat(added, how="diagonal").select(names)[order]


def write(
    targets: Targets,
    table: Table,
    parts: Sequence[Part],
    name: str,
    remarks: list[str],
    console: Console,
) -> pl.DataFrame:
    """Write each target, once all that can fail has been computed. Returns the new columns."""
    added, page, result = _added(parts, targets.effects), "", parts[0].result
    if targets.report is not None:
        from neurt_jax.report.page import render  # matplotlib is slow to import.

        console.stage("testing covariates and drawing the report", table.frame.height)
        command = shlex.join(["neurt", *sys.argv[1:]])
        page = render(parts, name, command=command, remarks=remarks, progress=console.move)
    if targets.output is not None:
        writing.write_table(targets.output, table, added)
    if targets.model is not None and result is not None and result.model is not None:
        saving.save(targets.model, result.model)
    if targets.report is not None:
        with replacing(targets.report) as scratch:
            scratch.write_text(page, encoding="utf-8", errors="replace")
    return added


def _readings(results: Mapping[str, Analysis]) -> list[str]:
    """Each decision once, with the parts that it is of unless that is all of them."""
    owners: dict[Decision, list[str]] = {}
    for label, result in results.items():
        for decision in result.reading:
            owners.setdefault(decision, []).append(label)
    return [
        f"read: {', '.join(labels) + ': ' if len(labels) < len(results) else ''}{decision}"
        for decision, labels in owners.items()
    ]


def summarise(parts: Sequence[Part], by: str | None) -> str:
    """The summary of one analysis, or a row for each of several with what they have in common."""
    results = {quote(part.label): part.result for part in parts if part.result is not None}
    if by is None:
        return summary.in_full(next(iter(results.values())))
    lines = [f"{len(parts):,} analyses by {quote(by)}; the error rate holds within each:"]
    facts = {label: summary.facts(result) for label, result in results.items()}
    for part in parts:
        label, result = quote(part.label), part.result
        if result is None:
            lines.append(f"  {label}: nothing to test")
            continue
        by_bh, method = np.sum(result.bh_qvalue <= result.alpha), facts[label]["method"]
        held = f"; the gate held back {result.held_back:,}" if result.held_back else ""
        lines.append(f"  {label}: {summary.headline(result)} (BH {by_bh:,}); {method}{held}")
    for kind in ("this rule assumes", "advice", "covariates"):
        lines += dict.fromkeys(f"  {kind}: {own[kind]}" for own in facts.values() if kind in own)
    lines += _readings(results)
    lines += dict.fromkeys(
        f"note: {text}" for result in results.values() for text in result.remarks
    )
    lines += (f"warning: {label}: {text}" for label, r in results.items() for text in r.warnings)
    return "\n".join(lines)
