"""Step 6 for `discover`, in float64. In float32 the strongest tests would all get q = 0."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import special

from neurt_jax import steps
from neurt_jax.analysis import floors, sizes
from neurt_jax.analysis.checks.corrections import TINY
from neurt_jax.analysis.ordering import Ties
from neurt_jax.analysis.records import Analysis, Asked, Findings, spread
from neurt_jax.blocks import by_blocks, only, spans
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.masked import CERTAIN
from neurt_jax.procedures.scoring import Selection, gate_by_priors, select_by_weights
from neurt_jax.runtime.host import Outcome
from neurt_jax.runtime.scoring import HostScores
from neurt_jax.steps.selection.weighting import divide_by_mean


def alike_where_tied(outcome: Outcome, ties: Ties) -> Outcome:
    """With weights of mean 1 in each fold, and then one set of scores for identical tests.

    They get those of the first, so each is still scored as by a random fold that left it out. Tests
    that were spread before masking get the largest of their q-values, which can only drop some.
    """
    scores = outcome.scores._replace(prior_mean=outcome.scores.prior_mean.astype(float))
    fold = outcome.fold
    if scores.raw_weight is not None:
        scores = scores._replace(raw_weight=_normalised_in_each_fold(scores.raw_weight, fold))
    if scores.masked_qvalue is not None:
        scores = scores._replace(masked_qvalue=ties.with_largest(scores.masked_qvalue))
    scores, fold = jax.tree.map(lambda v: ties.with_first(v) if np.ndim(v) else v, (scores, fold))
    return outcome._replace(scores=scores, fold=fold)


def selected(asked: Asked, scores: HostScores, fold: np.ndarray | None, p: np.ndarray) -> Findings:
    """The tests' probabilities, and the q-values that their rule gives them."""
    if scores.status != Status.OK:
        ones = np.ones(len(scores.log_odds))
        fields = _fields(asked, Selection(ones), None if scores.raw_weight is None else ones)
        scores = HostScores(-np.inf * ones, 0 * ones)
    else:
        scores = floors.rescored(scores, asked, p)
        fields = _fields(asked, *_select(asked, scores, fold, only(asked.tested, p)))
    posterior = spread(asked, _probability(scores.log_odds, 1))
    lfdr = spread(asked, _probability(scores.log_odds, -1, TINY))
    return Findings(
        **fields,
        **_within_qvalues(posterior, lfdr, fields),
        prior_mean=spread(asked, scores.prior_mean),
        p=p,
    )


def _within_qvalues(
    posterior: np.ndarray, lfdr: np.ndarray, fields: dict[str, Any]
) -> dict[str, Any]:
    """Where weights decide, the model may claim no more than they do. This works in place."""
    if fields["weight"] is not None:
        for rows in spans(len(lfdr)):
            np.maximum(lfdr[rows], fields["qvalue"][rows], out=lfdr[rows])
            np.minimum(posterior[rows], 1 - fields["qvalue"][rows], out=posterior[rows])
    return {"posterior": posterior, "lfdr": lfdr}


def _probability(log_odds: np.ndarray, sign: int, least: float = 0.0) -> np.ndarray:
    return by_blocks(lambda v: np.maximum(special.expit(sign * v.astype(float)), least), log_odds)


def _select(
    asked: Asked, scores: HostScores, fold: np.ndarray | None, p: np.ndarray
) -> tuple[Selection, np.ndarray | None]:
    """By the rule that gave these scores; and its weights, if it has any."""
    config = asked.config
    if (weight := scores.raw_weight) is not None:
        p = floors.weighted_above_floor(asked, p, weight)
        return select_by_weights(p, weight, fold, None, config, np), weight
    gate = scores.gate
    if gate is None:
        gate = gate_by_priors(p, scores.prior_mean, None, config, np)
    if (qvalue := scores.masked_qvalue) is not None:
        # Counting cannot rank the tests that are certain, so they get Bonferroni's q-values.
        return Selection(np.where(qvalue > 0, qvalue, len(p) * np.minimum(p, CERTAIN)), gate), None
    return Selection(steps.qvalues(_probability(scores.log_odds, -1), xp=np), gate), None


def _normalised_in_each_fold(raw_weight: np.ndarray, fold: np.ndarray | None) -> np.ndarray:
    fold = np.zeros(len(raw_weight), np.int8) if fold is None else fold
    blocks, folds = (
        [(fold[rows], raw_weight[rows]) for rows in spans(len(fold))],
        int(fold.max()) + 1,
    )
    counts = sum(np.bincount(labels, None, folds) for labels, _ in blocks)
    totals = sum(np.bincount(*block, folds) for block in blocks)
    mean = np.maximum(totals / np.maximum(counts, 1), 1e-30)
    return by_blocks(lambda raw, labels: divide_by_mean(raw, mean[labels]), raw_weight, fold)


def _fields(asked: Asked, selection: Selection, weight: np.ndarray | None) -> dict[str, Any]:
    """Those that come of the selection, whose own arrays can then be let go."""
    gate, share = (None if value is None else float(value) for value in selection[1:])
    qvalue = np.maximum(selection.ungated, max(gate or 0, TINY))
    return {
        "held_back": int(np.sum((selection.ungated <= asked.alpha) & (qvalue > asked.alpha))),
        "qvalue": spread(asked, qvalue),
        "weight": None if weight is None else spread(asked, weight),
        "null_share": share,
        "gate": gate,
    }


def beyond_least_effect(result: Analysis) -> Analysis:
    """The same fit, for the claim that an effect is larger than ``min_effect``."""
    tested, (_, lfdr) = result.tested, sizes.posterior_effects(result)
    weight = None if result.weight is None else result.weight[tested]
    if weight is None:
        # A large effect is an effect, so the gate stands.
        selection = Selection(steps.qvalues(lfdr, xp=np), result.gate)
    else:
        p = result.claim_p[tested]
        selection = select_by_weights(p, weight, result.fold, None, result.config, np)
    fields = _fields(result, selection, weight)
    posterior, lfdr = spread(result, 1 - lfdr), spread(result, np.maximum(lfdr, TINY))
    fields |= _within_qvalues(posterior, lfdr, fields)
    return dataclasses.replace(result, **fields, mirror_fdp=None)
