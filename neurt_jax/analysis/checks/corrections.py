"""BH and the other corrections without weights, in float64, and their names."""

import numpy as np

from neurt_jax import steps
from neurt_jax.steps.selection.corrections import Correction

SHORT_NAMES = {"bh": "BH", "by": "BY", "bonferroni": "Bonferroni", "holm": "Holm"}
SHORT_NAMES |= {"adaptive": "adaptive BH"}
NAMES = SHORT_NAMES | {"bh": "Benjamini-Hochberg (BH)", "by": "Benjamini-Yekutieli (BY)"}
NAMES |= {"adaptive": "adaptive Benjamini-Hochberg (BH)"}
# The least q-value or lfdr that is reported. 0 would claim certainty and has no log. Smaller floats
# lose digits, and spreadsheets read them as text.
TINY = float(np.finfo(float).tiny)


def adjusted(p: np.ndarray, correction: Correction = "bh", total: int | None = None) -> np.ndarray:
    """Adjusted p-values, when ``p`` are some of ``total`` tests. The absent ones count as p = 1."""
    return steps.weighted_qvalues(p, None, correction, total=total, xp=np)
