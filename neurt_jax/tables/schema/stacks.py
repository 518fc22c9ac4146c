"""Evidence that a table holds several analyses, one under another."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.frames import FILE_COLUMN
from neurt_jax.errors import quote
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.view import MAX_PARTS, View

_REPEATED = 0.8  # IDs repeat if there are fewer distinct ones than this share of the rows.
_FEW_IDS, _FEW_REPEATS = 10, 3
_BY_CHANCE = 0.01
_LOST_ROWS = 0.05  # A numbering is still one when this share of its rows has gone.


class Stack(NamedTuple):
    """The columns that tell analyses apart, and what shows it."""

    columns: tuple[str, ...]
    why: str
    firm: bool = True
    """If not, only a few IDs repeat, which is enough among top hits alone."""


def by_file(view: View) -> Stack | None:
    """The column that tables of the same IDs are given."""
    if FILE_COLUMN not in view.finder.names or len(view.parts((FILE_COLUMN,))) < 2:
        return None
    return Stack((FILE_COLUMN,), "the tables have the same IDs")


def by_layout(view: View) -> Stack | None:
    """Those of the layout's columns for contrasts or clusters that split the rows further."""
    columns: tuple[str, ...] = ()
    count = 1
    for name in filter(None, (view.finder.first([pattern]) for pattern in view.layout.parts)):
        if count < (more := len(view.parts((*columns, name)))) <= MAX_PARTS:
            columns, count = (*columns, name), more
    why = f"{view.layout.name} writes an analysis for each of its {count:,} values"
    return Stack(columns, why) if columns else None


def by_ids(view: View) -> Stack | None:
    """The column that tells repeats of an ID apart."""
    if not view.labels or not (id_names := rows.id_columns(view.finder, view.layout)):
        return None
    ids = view.finder.frame[id_names].filter(view.kept).hash_rows()
    if not _FEW_IDS <= (distinct := ids.n_unique()) <= len(ids) - _FEW_REPEATS:
        return None
    repeats, firm = len(ids) - distinct, distinct <= _REPEATED * len(ids)
    for name in (name for name in view.labels if not names.names_arms(name, id_names[-1])):
        pairs = pl.DataFrame({"id": ids, "part": view.finder.frame[name].filter(view.kept)})
        parts, left = pairs["part"].n_unique(), len(ids) - pairs.n_unique()
        apart = parts < min(distinct, MAX_PARTS) and left <= 0.05 * repeats
        apart = apart and (firm or _is_no_accident(pairs["part"], name, repeats))
        if apart and not _numbers(pairs):
            why = f"the IDs in {quote(id_names[-1])} repeat across its {parts:,} values"
            return Stack((name,), why, firm)
    return None


def _is_no_accident(labels: pl.Series, name: str, repeats: int) -> bool:
    """Any column with many values may keep a few repeats apart. Its name may vouch for it."""
    alike = np.sum((labels.value_counts(name="_")["_"].to_numpy() / len(labels)) ** 2)
    return (1 - alike) ** repeats < _BY_CHANCE or names.role(name) == "part"


def _numbers(pairs: pl.DataFrame) -> bool:
    """Whether a column just numbers each ID's rows, however many they are, as of exons or arms."""
    parts = np.sort(pairs["part"].value_counts()["count"].to_numpy())[::-1]
    sizes = pairs["id"].value_counts()["count"].to_numpy()
    at_least = np.cumsum(np.bincount(sizes)[::-1])[::-1][1:]
    expected = np.pad(at_least, (0, len(parts) - min(len(at_least), len(parts))))[: len(parts)]
    # Analyses of about one size pass for a numbering as soon as any row may be missing.
    allowed = _LOST_ROWS * pairs.height * (parts[-1] < parts[0] / 2)
    return len(np.unique(sizes)) >= _FEW_REPEATS and np.abs(parts - expected).sum() <= allowed
