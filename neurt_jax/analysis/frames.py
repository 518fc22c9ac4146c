"""An analysis as the columns that are appended to a table."""

import polars as pl

from neurt_jax.analysis import sizes
from neurt_jax.analysis.records import Analysis

COLUMNS = ("neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note")
EFFECT_COLUMNS = ("neurt_effect", "neurt_effect_sd", "neurt_lfsr", "neurt_svalue")


def columns(analysis: Analysis, *, effects: bool) -> pl.DataFrame:
    """The five columns, and with ``effects`` four more."""
    notes = pl.Series(analysis.note.tolist(), dtype=pl.String)
    values = analysis.posterior, analysis.lfdr, analysis.qvalue, analysis.rejected, notes
    named = dict(zip(COLUMNS, values, strict=True))
    if effects:
        named |= zip(EFFECT_COLUMNS, sizes.effects(analysis), strict=True)
    return pl.DataFrame(named, nan_to_null=True)
