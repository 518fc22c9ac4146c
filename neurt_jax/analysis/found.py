"""From a rule's scores to what is reported of each row."""

import dataclasses

import numpy as np
from scipy import special

from neurt_jax.analysis import floors, selection, sizes
from neurt_jax.analysis.records import Analysis, Asked, Found, fields_of, spread
from neurt_jax.analysis.running import Scores
from neurt_jax.analysis.selection import Selection
from neurt_jax.inputs.statistics import p_values
from neurt_jax.procedures.inputs import Status


def selected(asked: Asked, scores: Scores, fold: np.ndarray | None, p: np.ndarray) -> Found:
    """The tests' chances, and the q-values that their rule gives them."""
    if scores.status != Status.OK:
        ones = np.ones(len(scores.odds))
        weight = None if scores.weight is None else ones
        return _found(asked, Selection(ones), (0 * ones, ones, 0 * ones), weight, p)
    scores, own_p = floors.rescored(scores, asked, p), p[asked.tested]
    odds, gate = scores.odds.astype(float), None if scores.gate is None else float(scores.gate)
    posterior, lfdr = special.expit(odds), special.expit(-odds)
    if scores.standardised is not None:
        own_p = p_values(scores.standardised.astype(float), asked.config.alternative)
    if scores.weight is not None:
        chosen = selection.by_weights(own_p, scores.weight, fold, asked.config)
    elif scores.counted is not None:
        chosen = selection.by_masking(scores.counted, own_p, gate)
    else:
        chosen = Selection(selection.mean_of_stronger(lfdr), gate)
    return _found(asked, chosen, (posterior, lfdr, scores.prior_mean), scores.weight, p)


def _found(
    asked: Asked,
    chosen: Selection,
    chances: tuple[np.ndarray, np.ndarray, np.ndarray],
    weight: np.ndarray | None,
    p: np.ndarray,
) -> Found:
    (posterior, lfdr, prior_mean), qvalue = chances, chosen.qvalue
    return Found(
        qvalue=spread(asked, qvalue),
        posterior=spread(asked, posterior),
        lfdr=spread(asked, np.maximum(lfdr, selection.LEAST)),
        prior_mean=spread(asked, prior_mean),
        p=p,
        weight=None if weight is None else spread(asked, weight),
        null_share=chosen.null_share,
        gate=chosen.gate,
        held_back=int(np.sum((chosen.ungated <= asked.alpha) & (qvalue > asked.alpha))),
    )


def beyond_least_effect(result: Analysis) -> Analysis:
    """The same fit, for the claim that an effect is larger than ``min_effect``."""
    tested, (_, doubt) = result.tested, sizes.posterior_effects(result)
    weight = None if result.weight is None else result.weight[tested]
    if weight is None:
        # A large effect is an effect, so the gate stands.
        chosen = Selection(selection.mean_of_stronger(doubt), result.gate)
    else:
        chosen = selection.by_weights(result.claim_p[tested], weight, result.fold, result.config)
    found = _found(result, chosen, (1 - doubt, doubt, result.prior_mean[tested]), weight, result.p)
    return dataclasses.replace(result, **fields_of(found), mirror_fdp=None)
