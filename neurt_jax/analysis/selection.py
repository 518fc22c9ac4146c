"""Step 6 on the host, in float64. In float32 the strongest tests would all get q = 0."""

from typing import NamedTuple

import numpy as np

from neurt_jax.checks.corrections import adjusted
from neurt_jax.inputs.blocks import by_blocks, spans
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.masked import CERTAIN
from neurt_jax.procedures.predict import SUREST
from neurt_jax.steps.selection.corrections import LEAST_NULL_SHARE, TAIL_END
from neurt_jax.steps.selection.gate import EVEN_SHARE as GATE_EVEN_SHARE
from neurt_jax.steps.selection.weighting import EVEN_SHARE

# Smaller floats lose digits, and spreadsheets read them as text.
LEAST = float(np.finfo(float).tiny)


class Selection(NamedTuple):
    """What a rule makes of the tested rows."""

    ungated: np.ndarray
    """The q-values before the gate."""
    gate: float | None = None
    null_share: float | None = None

    @property
    def qvalue(self) -> np.ndarray:
        """Never 0, which would claim certainty and has no log."""
        return np.maximum(self.ungated, max(self.gate or 0, LEAST))


def mean_of_stronger(chance: np.ndarray) -> np.ndarray:
    """``steps.qvalues``: each test's mean chance of error, over those at least as strong."""
    order = np.argsort(chance)
    ordered, found = chance[order], np.empty(len(chance))
    means = np.maximum.accumulate(np.cumsum(ordered) / np.arange(1, len(chance) + 1))
    found[order] = means[np.searchsorted(ordered, ordered, "right") - 1]
    return np.minimum(found, 1)


def gate_by_priors(p: np.ndarray, prior_mean: np.ndarray) -> float:
    """Simes' test with the prior odds for weights, as in ``procedures.predict.gated``."""
    odds = by_blocks(lambda own: own / (1 + SUREST - own), prior_mean)
    scale = (1 - GATE_EVEN_SHARE) / max(odds.mean(dtype=float), 1e-30)
    u = by_blocks(lambda p, odds: p / (GATE_EVEN_SHARE + scale * odds), p, odds)
    return float(adjusted(u).min())


def as_weights(area: np.ndarray, fold: np.ndarray | None) -> np.ndarray:
    """``steps.selection.weighting.as_weights`` in each fold, of areas raised to their power."""
    fold = np.zeros(len(area), np.int8) if fold is None else fold
    parts, folds = [(fold[rows], area[rows]) for rows in spans(len(area))], int(fold.max()) + 1
    counts = sum(np.bincount(own, None, folds) for own, _ in parts)
    mean = sum(np.bincount(*part, folds) for part in parts) / np.maximum(counts, 1)

    def some(area: np.ndarray, fold: np.ndarray) -> np.ndarray:
        return EVEN_SHARE + (1 - EVEN_SHARE) * (area / np.maximum(mean, 1e-30)[fold])

    return by_blocks(some, area, fold)


def by_masking(ungated: np.ndarray, p: np.ndarray, gate: float | None) -> Selection:
    """Counting cannot rank the tests that are certain, so they get Bonferroni's q-values."""
    return Selection(np.where(ungated > 0, ungated, len(p) * np.minimum(p, CERTAIN)), gate)


def by_weights(
    p: np.ndarray, weight: np.ndarray, fold: np.ndarray | None, config: Config
) -> Selection:
    """The weighted rule's correction and gate, as in ``procedures.predict.weighted_selection``."""
    weight = np.asarray(weight, float)
    u = p / weight
    if config.correction == "holm":
        return Selection(_holm(u, weight, np.zeros(len(p), int) if fold is None else fold))
    if config.correction != "adaptive":
        return Selection(adjusted(u, config.correction))
    # A p that was rounded to the threshold counts as null, whichever way its last bit fell.
    beyond = weight.max() + weight.sum(where=p > TAIL_END - 1e-12)
    share = float(np.clip(beyond / (len(p) * (1 - TAIL_END)), LEAST_NULL_SHARE, 1))
    u *= share
    qvalue = adjusted(u)
    return Selection(qvalue, min(float(qvalue.min()) / share, 1) if config.gate else None, share)


def _holm(u: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
    order, found = np.argsort(u), np.empty(len(u))
    for number in np.unique(fold):
        own = order[fold[order] == number]
        left = np.cumsum(weight[own][::-1])[::-1]
        found[own] = np.maximum.accumulate(len(u) * u[own] * left / left[0])
    return np.minimum(found, 1)
