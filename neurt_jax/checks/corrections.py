"""BH and its kin without weights, in float64."""

import numpy as np
from scipy import special

from neurt_jax.inputs.blocks import by_blocks, spans
from neurt_jax.steps.selection.corrections import Correction

SHORT_NAMES = {"bh": "BH", "by": "BY", "bonferroni": "Bonferroni", "holm": "Holm"}
SHORT_NAMES |= {"adaptive": "adaptive BH"}
NAMES = SHORT_NAMES | {"bh": "Benjamini-Hochberg (BH)", "by": "Benjamini-Yekutieli (BY)"}


def adjusted(p: np.ndarray, correction: Correction = "bh", total: int | None = None) -> np.ndarray:
    """Adjusted p-values, when ``p`` are some of ``total`` tests. The absent ones count as p = 1."""
    total = total or len(p)
    if correction == "bonferroni":
        return np.minimum(p * total, 1)
    if correction == "holm":
        order, found = np.argsort(p), np.empty(len(p))
        found[order] = in_order(p[order], correction, total)
        return found
    ends, values = _plateaus(np.sort(p), total, _harmonic(correction, total))

    def look_up(own: np.ndarray) -> np.ndarray:
        # In order, one search finds in the cache what the last one read.
        order, found = np.argsort(own), np.empty(len(own))
        found[order] = values[np.searchsorted(ends, own[order])]
        return found

    return by_blocks(look_up, p)


def _harmonic(correction: Correction, total: int) -> float:
    return special.digamma(total + 1.0) + np.euler_gamma if correction == "by" else 1.0


def _plateaus(p: np.ndarray, total: int, harmonic: float) -> tuple[np.ndarray, np.ndarray]:
    """A step-up adjustment is a staircase in sorted p: where each step ends, and its height.

    Reading it spares an order of all the rows, which is slow to find and as large as p.
    """
    ends, values, least = [np.empty(0)], [np.ones(1)], 1.0
    for rows in reversed(spans(len(p))):
        own = p[rows] * total * harmonic / np.arange(rows.start + 1.0, rows.stop + 1)
        later = np.minimum.accumulate(np.append(own, least)[::-1])[::-1]
        lower, least = own < later[1:], later[0]
        ends.append(p[rows][lower])
        values.append(own[lower])
    return np.concatenate(ends[::-1]), np.concatenate(values[::-1])


def in_order(p: np.ndarray, correction: Correction, total: int) -> np.ndarray:
    """The same, for ``p`` in ascending order."""
    rank = np.arange(1.0, len(p) + 1)
    if correction == "bonferroni":
        values = p * total
    elif correction == "holm":
        values = np.maximum.accumulate(p * (total + 1 - rank))
    else:
        harmonic = _harmonic(correction, total)
        values = np.minimum.accumulate((p * total * harmonic / rank)[::-1])[::-1]
    return np.minimum(values, 1)
