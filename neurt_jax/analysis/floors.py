"""Tests that are tied at the smallest p that permutations or rounding can give."""

import dataclasses

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.inputs.statistics import chance_within
from neurt_jax.analysis.records import Asked
from neurt_jax.procedures.effects import Effects
from neurt_jax.runtime.scoring import HostScores

_SHORT_OF = 0.5  # The density of z is measured over this stretch before the floor.
_LONGEST_TAIL = 4.0
_GAP = 0.3  # Of the tail's length. With none, the tests just short of the floor pass for signals.
_HALVINGS, _REACH = 50, 40.0
_FEWEST_TIED = 5
_LARGEST_ALPHA = 0.2  # Where BH finds nothing even at this level, only weights can find anything.


def spread_out(asked: Asked) -> Asked:
    """The tests as a model is to learn from them, with those at the floor as a tail beyond it.

    No mixture of normals ends in a spike, and the nearest one misjudges the tests around it. The
    masked rule's guarantee asks nothing of its model, and needs p as they are.
    """
    if (floor := asked.floor) is None or asked.rule == "masked":
        return asked
    edge, count = asked.z[floor], floor.sum()
    size = {"greater": asked.z, "less": -asked.z}.get(asked.config.alternative, np.abs(asked.z))
    density = np.sum(~floor & (size > size[floor].min() - _SHORT_OF)) / _SHORT_OF
    # An exponential tail of this length carries on from that density.
    length = min(count / max(density, 1), _LONGEST_TAIL)
    places = (np.random.default_rng(asked.seed).permutation(count) + 0.5) / count
    z = asked.z.copy()
    z[floor] = edge + np.sign(edge) * length * (_GAP - np.log(places))
    return dataclasses.replace(asked, z=z)


def rescored(scores: HostScores, asked: Asked, p: np.ndarray) -> HostScores:
    """HostScores that owe nothing to where in that tail a test was put.

    The lfdr at the floor follow the prior odds, and sum to the nulls that chance puts there.
    """
    if asked.floor is None:
        return scores
    floor, p = asked.floor[asked.tested], p[asked.tested]
    prior, odds = np.clip(scores.prior_mean, 1e-6, 1 - 1e-6), scores.log_odds.copy()
    odds[floor] = _summing_to(np.sum(1 - prior) * p[floor].max(), special.logit(prior[floor]))
    if asked.rule == "posterior" and asked.config.gate:
        # Weights would shut it: they raise some p at the floor, and can lower none far enough.
        scores = scores._replace(gate=float(adjusted(p).min()))
    return scores._replace(log_odds=odds)


def weighted_above_floor(asked: Asked, p: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """What to divide by the weights, so that the result is floor + (p - floor) / weight.

    A low weight would put a test at the floor out of reach, however strong it is. This way every
    threshold on p reaches the floor before any passes it, and their mean is still the common one.
    """
    tied = p == p.min() if asked.floor is None else asked.floor[asked.tested]
    if tied.sum() < _FEWEST_TIED or not p[tied].any() or adjusted(p).min() > _LARGEST_ALPHA:
        return p
    return np.minimum(p + (weight - 1) * np.minimum(p, p[tied].max()), 1)


def unshrunken(
    asked: Asked, effects: Effects, chance_small: np.ndarray
) -> tuple[Effects, np.ndarray]:
    """Effects at the floor, as the table gives them. The model would draw them towards its tail."""
    if asked.floor is None or asked.se is None or asked.corrected or asked.student:
        return effects, chance_small
    floor, z, se = (values[asked.tested] for values in (asked.floor, asked.z, asked.se))
    within = chance_within(z, asked.min_effect / se)
    mean, sd = np.where(floor, z * se, effects.mean), np.where(floor, se, effects.sd)
    effects = effects._replace(mean=mean, sd=sd)
    return effects, np.where(floor, np.fmax(chance_small, within), chance_small)


def _summing_to(nulls: float, log_odds: np.ndarray) -> np.ndarray:
    """The log odds, all moved alike until their lfdr sum to ``nulls``."""
    low, high = -_REACH, _REACH
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        too_many = special.expit(-log_odds - middle).sum() > nulls
        low, high = (middle, high) if too_many else (low, middle)
    return log_odds + low
