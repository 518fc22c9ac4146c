"""Tests at a permutation floor, whose p is "at most this"."""

import dataclasses

import numpy as np
from scipy import special

from neurt_jax.analysis.records import Asked
from neurt_jax.analysis.running import Outcome
from neurt_jax.checks.corrections import adjusted
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.predict import SUREST

_LIFT = 3.0
_HALVINGS, _REACH = 50, 40.0


def lifted(asked: Asked, floor: np.ndarray | None) -> Asked:
    """The tests as the posterior rule is to fit them.

    No mixture of normals ends in a spike, so it would take the pile for the null's own tail. The
    other rules decide by p, which is valid as it stands.
    """
    if floor is None or asked.rule != "posterior":
        return asked
    return dataclasses.replace(asked, z=asked.z + _LIFT * floor * np.sign(asked.z))


def rescored(outcome: Outcome, asked: Asked, p: np.ndarray, floor: np.ndarray) -> Outcome:
    """The pile's lfdr follow its prior odds, and sum to the nulls that chance puts there."""
    scores, floor, p = outcome.scores, floor[asked.tested], p[asked.tested]
    if scores.status != Status.OK:
        return outcome
    prior, lfdr = (
        np.clip(np.array(scores.prior_mean, float), 1e-6, 1 - 1e-6),
        np.array(scores.lfdr, float),
    )
    lfdr[floor] = _summing_to(np.sum(1 - prior) * p[floor].max(), special.logit(prior[floor]))
    scores = scores._replace(lfdr=lfdr, posterior=np.where(floor, 1 - lfdr, scores.posterior))  # type: ignore[arg-type]
    if asked.rule != "posterior":
        return outcome._replace(scores=scores)
    ordered = np.sort(lfdr)
    means = np.cumsum(ordered) / np.arange(1, len(lfdr) + 1)
    qvalue, seen = means[np.searchsorted(ordered, lfdr, "right") - 1], outcome.diagnostics
    if asked.config.gate:
        odds = prior / (1 + SUREST - prior)
        gate = float(adjusted(p * odds.mean() / odds).min())
        qvalue, seen = np.maximum(qvalue, gate), seen._replace(gate=gate, ungated=qvalue)
    return outcome._replace(scores=scores._replace(qvalue=qvalue), diagnostics=seen)


def _summing_to(nulls: float, log_odds: np.ndarray) -> np.ndarray:
    low, high = -_REACH, _REACH
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if special.expit(-log_odds - middle).sum() > nulls else (low, middle)
        )
    return special.expit(-log_odds - low)
