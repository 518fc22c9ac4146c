"""An analysis as the columns that are appended to a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from neurt_jax.analysis import families, sizes
from neurt_jax.analysis.records import Analysis
from neurt_jax.errors import InputError
from neurt_jax.options import option

if TYPE_CHECKING:
    import pandas

COLUMNS = ("neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note")
EFFECT_COLUMNS = ("neurt_effect", "neurt_effect_sd", "neurt_lfsr", "neurt_svalue")
WEIGHT_COLUMN = "neurt_weight"
FILE_COLUMN = "neurt_file"
FAMILY_COLUMNS = ("neurt_family_qvalue", "neurt_family_rejected")


def require_weights(rule: str) -> None:
    """Refuse a rule that has none. Plain BH's are all 1."""
    if rule not in ("weighted", "BH"):
        raise InputError(
            f"the {rule} rule has no weights; leave out {option('weights')}, or use the default"
        )


def columns(analysis: Analysis, *, effects: bool, weights: bool = False) -> pl.DataFrame:
    """The five columns; with families two more, with ``effects`` four, and with ``weights`` one."""
    scores = analysis.posterior, analysis.lfdr, analysis.qvalue, analysis.rejected
    notes = _as_text(analysis.note.ravel())
    named = dict(zip(COLUMNS, (*map(np.ravel, scores), notes), strict=True))
    if analysis.membership is not None:
        qvalue = families.by_row(analysis)
        named |= zip(FAMILY_COLUMNS, (qvalue, qvalue <= analysis.alpha), strict=True)
    if effects:
        named |= zip(EFFECT_COLUMNS, map(np.ravel, sizes.effects(analysis)), strict=True)
    if weights:
        require_weights(analysis.rule)
        if (weight := analysis.weight) is None:
            weight = np.where(analysis.tested, 1.0, np.nan)
        named[WEIGHT_COLUMN] = np.ravel(weight)
    return pl.DataFrame(named, nan_to_null=True)


def _as_text(notes: np.ndarray) -> pl.Series:
    """Most rows have no note, and Python's strings are slow to convert."""
    rows = np.flatnonzero(notes.astype(bool))
    none = pl.repeat("", len(notes), dtype=pl.String, eager=True)
    return none.scatter(rows, pl.Series(notes[rows].tolist(), dtype=pl.String))


def owed_effects(parts: Sequence[Analysis]) -> list[Analysis]:
    """The parts that must give effects. A small one, with no model, must not cost the others."""
    return [part for part in parts if part.model is not None] or [*parts]


def table_order(parts: Sequence[Analysis]) -> np.ndarray:
    """What puts the parts' rows, laid end to end, back in the table's order."""
    return np.argsort(np.concatenate([np.asarray(part.rows) for part in parts]))


def joined(parts: Sequence[Analysis], *, effects: bool, weights: bool) -> pl.DataFrame:
    """The columns of every part of a table, in the order of its rows."""
    owed = owed_effects(parts) if effects else []
    added = [columns(part, effects=part in owed, weights=weights) for part in parts]
    if len(parts) == 1:
        return added[0]
    names = max(added, key=lambda frame: frame.width).columns
    return pl.concat(added, how="diagonal").select(names)[table_order(parts)]


def indexed(frame: pl.DataFrame, index: "pandas.Index") -> "pandas.DataFrame":
    """The same columns for those who gave pandas."""
    import pandas  # Not a dependency.

    return pandas.DataFrame({column.name: column.to_numpy() for column in frame}, index=index)
