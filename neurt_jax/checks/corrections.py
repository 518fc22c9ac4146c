"""BH and its kin without weights, in float64, for when no model can be fitted."""

import numpy as np
from scipy import special

from neurt_jax.steps.selection.corrections import Correction

SHORT_NAMES = {"bh": "BH", "by": "BY", "bonferroni": "Bonferroni", "holm": "Holm"}
SHORT_NAMES |= {"adaptive": "adaptive BH"}
NAMES = SHORT_NAMES | {"bh": "Benjamini-Hochberg (BH)", "by": "Benjamini-Yekutieli (BY)"}


def adjusted(p: np.ndarray, correction: Correction = "bh", total: int | None = None) -> np.ndarray:
    """Adjusted p-values, when ``p`` are some of ``total`` tests. The absent ones count as p = 1."""
    total, order = total or len(p), np.argsort(p)
    ordered, rank = p[order], np.arange(1.0, len(p) + 1)
    if correction == "bonferroni":
        values = ordered * total
    elif correction == "holm":
        values = np.maximum.accumulate(ordered * (total + 1 - rank))
    else:
        harmonic = special.digamma(total + 1.0) + np.euler_gamma if correction == "by" else 1
        values = np.minimum.accumulate((ordered * total * harmonic / rank)[::-1])[::-1]
    found = np.empty(len(p))
    found[order] = np.minimum(values, 1)
    return found
