"""From a rule's scores to what is reported of each row."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from neurt_jax.analysis import floors, selection, sizes
from neurt_jax.analysis.records import Analysis, Asked, Found, spread
from neurt_jax.analysis.scoring import Scores
from neurt_jax.analysis.selection import Selection
from neurt_jax.inputs.blocks import by_blocks, only
from neurt_jax.inputs.statistics import p_values
from neurt_jax.procedures.inputs import Status


def selected(asked: Asked, scores: Scores, fold: np.ndarray | None, p: np.ndarray) -> Found:
    """The tests' chances, and the q-values that their rule gives them."""
    if scores.status != Status.OK:
        ones = np.ones(len(scores.odds))
        decided = _decided(asked, Selection(ones), None if scores.weight is None else ones)
        scores = Scores(-np.inf * ones, 0 * ones)
    else:
        scores = floors.rescored(scores, asked, p)
        decided = _decided(asked, *_chosen(asked, scores, fold, only(asked.tested, p)))
    return Found(
        **decided,
        posterior=spread(asked, _chance(scores.odds, 1)),
        lfdr=spread(asked, _chance(scores.odds, -1, selection.LEAST)),
        prior_mean=spread(asked, scores.prior_mean),
        p=p,
    )


def _chance(odds: np.ndarray, sign: int, least: float = 0.0) -> np.ndarray:
    return by_blocks(lambda own: np.maximum(special.expit(sign * own.astype(float)), least), odds)


def _chosen(
    asked: Asked, scores: Scores, fold: np.ndarray | None, p: np.ndarray
) -> tuple[Selection, np.ndarray | None]:
    """By the rule that gave these scores; and its weights, if it has any."""
    config, gate = asked.config, scores.gate
    if scores.weight is not None:
        if scores.standardised is not None:
            p = p_values(scores.standardised, config.alternative)
        weight = selection.as_weights(scores.weight, fold)
        return selection.by_weights(p, weight, fold, config), weight
    if scores.counted is not None:
        return selection.by_masking(scores.counted, p, gate), None
    if gate is None and config.gate:
        gate = selection.gate_by_priors(p, scores.prior_mean)
    return Selection(selection.mean_of_stronger(_chance(scores.odds, -1)), gate), None


def _decided(asked: Asked, chosen: Selection, weight: np.ndarray | None) -> dict[str, Any]:
    """The fields that come of the selection, whose own arrays can then be let go."""
    qvalue = chosen.qvalue
    return {
        "held_back": int(np.sum((chosen.ungated <= asked.alpha) & (qvalue > asked.alpha))),
        "qvalue": spread(asked, qvalue),
        "weight": None if weight is None else spread(asked, weight),
        "null_share": chosen.null_share,
        "gate": chosen.gate,
    }


def beyond_least_effect(result: Analysis) -> Analysis:
    """The same fit, for the claim that an effect is larger than ``min_effect``."""
    tested, (_, doubt) = result.tested, sizes.posterior_effects(result)
    weight = None if result.weight is None else result.weight[tested]
    if weight is None:
        # A large effect is an effect, so the gate stands.
        chosen = Selection(selection.mean_of_stronger(doubt), result.gate)
    else:
        chosen = selection.by_weights(result.claim_p[tested], weight, result.fold, result.config)
    return dataclasses.replace(
        result,
        **_decided(result, chosen, weight),
        posterior=spread(result, 1 - doubt),
        lfdr=spread(result, np.maximum(doubt, selection.LEAST)),
        mirror_fdp=None,
    )
