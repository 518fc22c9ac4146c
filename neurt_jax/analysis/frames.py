"""An analysis as the columns that are appended to a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from neurt_jax.analysis import sizes
from neurt_jax.analysis.records import Analysis

if TYPE_CHECKING:
    import pandas

COLUMNS = ("neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note")
EFFECT_COLUMNS = ("neurt_effect", "neurt_effect_sd", "neurt_lfsr", "neurt_svalue")


def columns(analysis: Analysis, *, effects: bool) -> pl.DataFrame:
    """The five columns, and with ``effects`` four more."""
    scores = analysis.posterior, analysis.lfdr, analysis.qvalue, analysis.rejected
    notes = pl.Series(analysis.note.ravel().tolist(), dtype=pl.String)
    named = dict(zip(COLUMNS, (*map(np.ravel, scores), notes), strict=True))
    if effects:
        named |= zip(EFFECT_COLUMNS, map(np.ravel, sizes.effects(analysis)), strict=True)
    return pl.DataFrame(named, nan_to_null=True)


def joined(parts: Sequence[Analysis], *, effects: bool) -> pl.DataFrame:
    """The columns of every part of a table, in the order of its rows."""
    # One small part, with no model, must not cost the others their effects.
    none = all(part.model is None for part in parts)
    added = [columns(part, effects=effects and (none or part.model is not None)) for part in parts]
    if len(parts) == 1:
        return added[0]
    order = np.argsort(np.concatenate([np.asarray(part.rows) for part in parts]))
    names = max(added, key=lambda frame: frame.width).columns
    return pl.concat(added, how="diagonal").select(names)[order]


def indexed(frame: pl.DataFrame, index: "pandas.Index") -> "pandas.DataFrame":
    """The same columns for those who gave pandas."""
    import pandas  # Not a dependency.

    return pandas.DataFrame({column.name: column.to_numpy() for column in frame}, index=index)
