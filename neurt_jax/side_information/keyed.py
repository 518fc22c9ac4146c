"""A table or a frame of side information, which may be another study's results."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers, tidy
from neurt_jax.analysis.inputs.dates import date_format
from neurt_jax.analysis.inputs.encoding import refuse_stray_text
from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, counted, listing
from neurt_jax.options import option
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import Match
from neurt_jax.side_information.studies import Alleles, aligned, z_of_study
from neurt_jax.steps.selection.tail_regression import MOST_COVARIATES
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.choosing import Chooser

_FEW_LEVELS = 6  # A column with more categories has each of them as a set.
_OF_A_TEST = ("p", "adjusted", "posterior", "effect", "se", "df", "statistic")


def join(file: Table, match: Match, table: Chooser, label: str, stem: str) -> Joined:
    """Each column that can be a covariate, at the rows of the table. A study gives only its z."""
    chooser, is_matched = Chooser(file), match.of_entries >= 0
    others = [name for name in file.frame.columns if name not in match.file_columns]
    remarks, wanted = [match.remark], others
    columns = [_typed(file.frame[name], chooser.finder.decimal) for name in others]
    if (z := z_of_study(chooser)) is not None:
        columns.insert(0, pl.Series(f"z of {stem}", z, nan_to_null=True))
        wanted = [columns[0].name]
    elif names.with_role("p", others):  # Several studies' results, or some that are ambiguous.
        wanted = [name for name in others if names.role(name) in _OF_A_TEST]
    if unasked := [n for n in others if n not in wanted and names.role(n) not in _OF_A_TEST]:
        remarks.append(
            f"{label} holds a study's results, so only its statistic was used; to use "
            f"{listing(unasked, most=5)}, name them with {option('covariates')}"
        )
    mistyped = dict(
        _mistyped([c for c in columns if c.name in wanted], label, chooser.finder.decimal)
    )
    wanted = [name for name in wanted if name not in mistyped]
    frame = pl.DataFrame([c for c in columns if not is_opaque(c)] or {stem: is_matched})
    item, frame = match.of_entries[is_matched], frame.filter(is_matched)
    by_item, varying = _one_row_for_each(frame, item)
    ids = [name for name in wanted if name in frame and _is_identifier(frame[name])]
    usable = [name for name in wanted if name in frame and name not in ids]
    as_sets = [*_of_sets(frame[usable], varying)]
    place = np.full(match.items, -1)
    place[np.unique(item)] = np.arange(by_item.height)
    rows = pl.Series(place[match.of_rows]).replace(-1, None)
    if unused := [name for name in wanted if name not in usable]:
        remarks.append(
            f"did not use {listing(unused)} in {label}: IDs and lists are not covariates"
        )
    used = [by_item[name].gather(rows) for name in usable if name not in as_sets]
    if z is not None and used and (theirs := Alleles.of(chooser)) and (ours := Alleles.of(table)):
        entry = np.full(match.items, -1)
        entry[item] = np.flatnonzero(is_matched)
        used[0], remark = aligned(used[0], ours, theirs.at(entry[match.of_rows]), label)
        remarks += remark
    if not usable:  # It is only a list.
        used = [rows.is_not_null().alias(f"in {stem}")]
    repeats = _about_repeats(item, label, [name for name in usable if name in varying])
    return Joined(
        label,
        tuple(used),
        _sets(frame[as_sets], item, match) if as_sets else None,
        tuple(remarks + repeats * (not varying)),
        (*mistyped.values(), *repeats * bool(varying)),
        spare=tuple(by_item[n].gather(rows) for n in others if n in frame and n not in usable),
        is_study=z is not None,
        key=match.key,
    )


def _typed(column: pl.Series, decimal: str | None) -> pl.Series:
    """Numbers are read here, as the table may have another decimal mark than this file."""
    if is_opaque(column) or column.dtype.is_temporal():
        return column
    values, is_text = parse_numbers(column, decimal)
    return tidy(column) if is_text.any() else pl.Series(column.name, values, nan_to_null=True)


def _mistyped(
    columns: list[pl.Series], label: str, decimal: str | None
) -> Iterator[tuple[str, str]]:
    """Each column of numbers that has stray text, with a warning. It would pass for categories."""
    for column in columns:
        if column.dtype == pl.String:
            values, is_text = parse_numbers(column, decimal)
            try:
                refuse_stray_text(column, values[~np.isnan(values)], is_text)
            except InputError as error:
                yield (
                    column.name,
                    f"in {label}, {error}, so it was not used; write NA in those cells",
                )


def _is_identifier(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return "id" in names.words(column.name).split()
    return column.n_unique() > max(len(column) / 2, _FEW_LEVELS) and not date_format(column)


def _one_row_for_each(frame: pl.DataFrame, item: np.ndarray) -> tuple[pl.DataFrame, list[str]]:
    """In the order of the items; and the columns in which a repeated key's rows differ."""
    if len(np.unique(item)) == len(item):
        return frame[np.argsort(item)], []
    groups = frame.group_by(pl.lit(pl.Series(item)).alias("\0"))
    counts = groups.agg(pl.all().drop_nulls().n_unique()).drop("\0").max()
    merged = groups.agg(
        pl.col(name).sort().mean() if kind.is_float() else pl.col(name).min()
        for name, kind in ((f"^{pl.escape_regex(n)}$", k) for n, k in frame.schema.items())
    )
    return merged.sort("\0").drop("\0"), [column.name for column in counts if column[0] > 1]


def _about_repeats(item: np.ndarray, label: str, varying: list[str]) -> list[str]:
    if not (repeated := int(np.sum(np.bincount(item) > 1))):
        return []
    how = "their rows agree in what is used"
    if varying:
        how = f"their rows differ in {listing(varying)}, so each has the mean of its numbers, "
        how += "the earliest of its dates and all of its categories. If that is not what you "
        how += "want, keep one row for each key"
    return [f"{counted(repeated, 'key is', 'keys are')} repeated in {label}; {how}"]


def _of_sets(frame: pl.DataFrame, varying: list[str]) -> Iterator[str]:
    """The columns that would make more features than the weights can be learnt from."""
    tags = [c.name for c in frame if c.dtype.is_float() and c.drop_nulls().is_in([0.0, 1.0]).all()]
    yield from tags * (len(tags) > MOST_COVARIATES // 2)
    for column in frame:
        if column.dtype == pl.String and not date_format(column):
            yield from [column.name] * (column.name in varying or column.n_unique() > _FEW_LEVELS)


def _sets(frame: pl.DataFrame, item: np.ndarray, match: Match) -> Sets:
    labels = (
        f"{c.name}=" + c if c.dtype == pl.String else c.replace_strict(1.0, c.name, default=None)
        for c in frame
    )
    return Sets.of(pl.concat(labels), np.tile(item, frame.width), match.of_rows, match.items)
