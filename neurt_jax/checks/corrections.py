"""BH and its kin without weights, in float64."""

import numpy as np
from scipy import special

from neurt_jax.steps.selection.corrections import Correction

SHORT_NAMES = {"bh": "BH", "by": "BY", "bonferroni": "Bonferroni", "holm": "Holm"}
SHORT_NAMES |= {"adaptive": "adaptive BH"}
NAMES = SHORT_NAMES | {"bh": "Benjamini-Hochberg (BH)", "by": "Benjamini-Yekutieli (BY)"}


def adjusted(p: np.ndarray, correction: Correction = "bh", total: int | None = None) -> np.ndarray:
    """Adjusted p-values, when ``p`` are some of ``total`` tests. The absent ones count as p = 1."""
    order, found = np.argsort(p), np.empty(len(p))
    found[order] = in_order(p[order], correction, total or len(p))
    return found


def in_order(p: np.ndarray, correction: Correction, total: int) -> np.ndarray:
    """The same, for ``p`` in ascending order."""
    rank = np.arange(1.0, len(p) + 1)
    if correction == "bonferroni":
        values = p * total
    elif correction == "holm":
        values = np.maximum.accumulate(p * (total + 1 - rank))
    else:
        harmonic = special.digamma(total + 1.0) + np.euler_gamma if correction == "by" else 1
        values = np.minimum.accumulate((p * total * harmonic / rank)[::-1])[::-1]
    return np.minimum(values, 1)
