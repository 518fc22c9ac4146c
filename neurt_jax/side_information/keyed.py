"""A table or a frame of side information, which may be another study's results."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers, tidy
from neurt_jax.analysis.inputs.dates import date_format
from neurt_jax.analysis.inputs.encoding import refuse_stray_text
from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, counted, listing
from neurt_jax.options import option
from neurt_jax.side_information.intervals import Intervals, in_columns
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import Match
from neurt_jax.side_information.spelling import as_keys
from neurt_jax.side_information.studies import Alleles, aligned, z_of_study
from neurt_jax.steps.selection.tail_regression import MOST_COVARIATES
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.chromosomes import are_chromosomes
from neurt_jax.tables.schema.view import SEARCHED_COLUMNS

_FEW_LEVELS = 6  # A column with more categories has each of them as a set.
_OF_A_TEST = ("p", "adjusted", "posterior", "effect", "se", "df", "statistic")


def join(
    file: Table, match: Match, table: Chooser, label: str, stem: str, mapping: Sequence[str] = ()
) -> Joined:
    """Each column that can be a covariate. A study gives only its z.

    The columns in ``mapping`` have served as another file's keys.
    """
    chooser, is_matched = Chooser(file), match.of_entries >= 0
    others = [name for name in file.frame.columns if name not in (*match.file_columns, *mapping)]
    places = rows.place_columns(chooser.finder, chooser.layout)
    remarks, wanted = [], [name for name in others if name not in places]
    columns = [_typed(file.frame[name], chooser.finder.decimal) for name in others]
    has_p = bool(names.with_role("p", others))
    if (z := z_of_study(chooser)) is not None:
        columns.insert(0, pl.Series(f"z of {stem}", z, nan_to_null=True))
        wanted = [columns[0].name]
    elif has_p:  # Several studies' results, or some that are ambiguous.
        wanted = [name for name in others if _is_of_a_test(name)]
    unasked = [name for name in others if name not in wanted and not _is_of_a_test(name)]
    if unasked and (z is not None or has_p):
        remarks.append(
            f"{label} holds a study's results, so only its statistic was used; to use "
            f"{listing(unasked, most=5)}, name them with {option('covariates')}"
        )
    mistyped = dict(
        _mistyped([c for c in columns if c.name in wanted], label, chooser.finder.decimal)
    )
    wanted = [name for name in wanted if name not in mistyped]
    columns = [c for c in columns if not (is_opaque(c) or _is_numbered_id(c))]
    frame = pl.DataFrame(columns or {stem: is_matched})
    item, frame = match.of_entries[is_matched], frame.filter(is_matched)
    by_item, varying = _one_row_for_each(frame, item)
    usable = [name for name in wanted if name in frame and not _is_text_id(frame[name])]
    as_sets = [*_of_sets(frame[usable], varying)]
    entry = _entries(match)
    if unused := [name for name in wanted if name not in usable]:
        remarks.append(
            f"did not use {listing(unused)} in {label}: IDs and lists are not covariates"
        )
    of_rows = [by_item[name].gather(entry) for name in usable * (z is not None)]
    if of_rows and (theirs := Alleles.of(chooser)) and (ours := Alleles.of(table)):
        row_of_item = np.full(match.items, -1)
        row_of_item[item] = np.flatnonzero(is_matched)
        of_rows[0], remark = aligned(of_rows[0], ours, theirs.at(row_of_item[match.of_rows]), label)
        remarks += remark
    if not (usable or mapping):  # It is only a list.
        of_rows = [entry.is_not_null().alias(f"in {stem}")]
    repeats = _about_repeats(item, label, [name for name in usable if name in varying])
    by_key = [name for name in others if name in frame and name not in as_sets]
    return Joined(
        label,
        tuple(of_rows),
        _sets(frame[as_sets], item, match) if as_sets else None,
        tuple(remarks + repeats * (not varying)),
        (*mistyped.values(), *repeats * bool(varying)),
        by_key=tuple(by_item[name] for name in by_key),
        entry=entry,
        spare=frozenset(by_key) - {*usable},
        is_study=z is not None,
        key=match.key if usable or not mapping else None,
    )


def other_ids(file: Table, match: Match) -> Iterator[pl.Series]:
    """For each of the table's rows, the file's other names for it. Where there are two, none."""
    is_matched, entry = match.of_entries >= 0, _entries(match)
    for column in file.frame[:, :SEARCHED_COLUMNS]:
        if column.name in match.file_columns or is_opaque(column):
            continue
        typed = _typed(column, None)
        if _is_numbered_id(typed) or (typed.dtype == pl.String and not are_chromosomes(typed)):
            pairs = pl.DataFrame({"item": match.of_entries, "id": as_keys([column])})
            ids = pl.col("id").drop_nulls()
            only = pl.when(ids.n_unique() == 1).then(ids.first())
            by_item = pairs.filter(is_matched).group_by("item").agg(only).sort("item")["id"]
            if by_item.n_unique() > _FEW_LEVELS or len(by_item) <= _FEW_LEVELS:
                yield by_item.gather(entry).alias(column.name)


def as_intervals(file: Table) -> Intervals | None:
    """A table with a chromosome, a start and an end: its numbers, and its first column of text."""
    chooser = Chooser(file)
    if len(places := rows.place_columns(chooser.finder, chooser.layout)) < 3:
        return None
    others = (name for name in file.frame.columns if name not in (*places, "strand"))
    columns = [_typed(file.frame[name], chooser.finder.decimal) for name in others]
    values = [c for c in columns if c.dtype.is_float() and not _is_numbered_id(c)]
    if (z := z_of_study(chooser)) is not None:
        values = [pl.Series("z", z)]
    labels = next((column for column in columns if column.dtype == pl.String), None)
    return in_columns(chooser, places)._replace(names=labels, values=tuple(values))


def _is_of_a_test(name: str) -> bool:
    return names.role(name) in _OF_A_TEST


def _entries(match: Match) -> pl.Series:
    """For each of the table's rows, its place among the items that the file has."""
    place = np.where(match.is_shared, np.cumsum(match.is_shared) - 1, -1)
    return pl.Series(place[match.of_rows]).replace(-1, None)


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


def _is_numbered_id(column: pl.Series) -> bool:
    """Whether it holds whole numbers that only name things, as Entrez IDs and row numbers do."""
    if not column.dtype.is_float() or (column % 1 > 0).any():
        return False
    is_count = names.is_blank(column.name) and column.drop_nulls().is_unique().all()
    return names.is_id(column.name) or is_count


def _is_text_id(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return False
    return column.n_unique() > max(len(column) / 2, _FEW_LEVELS) and not date_format(column)


def _one_row_for_each(frame: pl.DataFrame, item: np.ndarray) -> tuple[pl.DataFrame, list[str]]:
    """In the order of the items; and the columns in which a repeated key's rows differ."""
    if np.bincount(item).max() == 1:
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
