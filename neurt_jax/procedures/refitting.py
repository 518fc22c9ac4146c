"""Step 3, and all else that is fitted to the networks' out-of-fold outputs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from neurt_jax import steps
from neurt_jax.procedures.learning import Learner
from neurt_jax.procedures.model import Model, own_fold, pooled_log_odds
from neurt_jax.steps.adjustment.fitting import SCORING_STEPS, additive_log_odds
from neurt_jax.steps.adjustment.parts import State
from neurt_jax.steps.common.sampling import Count
from neurt_jax.steps.densities.bands import Bands
from neurt_jax.steps.densities.null_shifts import refit_null_shifts
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.posterior.calibration import least_overlap
from neurt_jax.steps.prior.network import log_beta_from_log_odds, prior_log_odds
from neurt_jax.steps.training.tilting import Evidence, learn_tilt

_ITERATIONS = 20  # Of EM, in each refit of f1.
_WARM_STEPS = 2  # Of Fisher scoring, after each refit.
_LARGE_FOLD = 0.3  # A share of the tests. Tuned on crossed, step and precision with few groups.


def adjust_and_refit(learner: Learner, seen: Observed, refits: Count, *, averaged: bool) -> Learner:
    """Fit the adjustment, in turn with ``refits`` refits of f0 and f1; then calibrate and tilt.

    ``averaged`` says that the rule decides by the mean over folds, not by each test's own.
    """
    model, sample, config = learner.model, learner.sample, learner.model.config
    seen, adjuster = seen.take(sample.rows), config.adjuster
    features, aux = model.split(learner.scaled)
    log_beta = model.network_output(features, sample.own)
    held_out = sample.own[None] == jnp.arange(config.folds)[:, None]
    other_folds = jnp.where(held_out, 0, sample.weight[None])
    # Without covariates nothing can overfit, and equal z must get equal results.
    apart = adjuster.cross_fitted and learner.scaled.shape[1]
    weights = other_folds if apart else jnp.broadcast_to(sample.weight[None], other_folds.shape)
    # Ours starts each round near its optimum, so only the first round takes the usual steps.
    ours = type(adjuster) is steps.AdditiveAdjustment
    first = 1 - SCORING_STEPS // _WARM_STEPS if ours else 0

    def one_round(index: Array, carry: tuple[Model, Array]) -> tuple[Model, Array]:
        model, odds = carry
        model = jax.lax.cond(
            index > 0, lambda: _refit(model, seen, odds, sample.weight), lambda: model
        )
        tests = learner.batch(seen.log_ratio(model.mixture, model.null_shifts))

        def fit(state: State, weight: Array) -> State:
            pooled, ratio = pooled_log_odds(model.mixture), tests.log_likelihood_ratio
            if not ours:
                return adjuster.fit(state, log_beta, tests._replace(weight=weight), pooled)
            return steps.additive_adjustment(
                log_beta, aux, ratio, weight, pooled, state, _WARM_STEPS
            )

        states = jax.vmap(fit)(model.adjustments, weights)
        if not averaged and isinstance(adjuster, steps.AdditiveAdjustment):
            states = jnp.where(_left_unfitted(learner), model.adjustments, states)
        model = model.with_adjustments(states)
        if ours:
            return model, additive_log_odds(states[sample.own], log_beta, aux)
        return model, prior_log_odds(model.adjust(log_beta, aux, sample.own))

    model, odds = jax.lax.fori_loop(first, refits + 1, one_round, (model, prior_log_odds(log_beta)))
    overlap = steps.null_overlap(model.mixture, prior := jax.nn.sigmoid(odds), sample.weight)
    if model.null_shifts is not None:
        overlap = jnp.maximum(overlap, least_overlap(prior, sample.weight))
    model = model.replace(overlap=overlap)
    if model.tilt is None:
        return learner._replace(model=model, odds=odds)
    bands = Bands.of(model.mixture)
    features = jnp.hstack(model.tilt_features(log_beta_from_log_odds(odds), learner.scaled))
    evidence = band_evidence(model, bands, seen, features, odds)
    signed = config.alternative == "two-sided"
    tilt = learn_tilt(bands, evidence, other_folds, signed=signed, guess=model.tilt)
    change = own_fold(tilt[:, :1] + features @ tilt[:, 1:], sample.own)
    model = model.replace(tilt=tilt)
    return learner._replace(model=model, tilt=change[:, 1:], odds=odds + change[:, 0])


def _left_unfitted(learner: Learner) -> Bool[Array, "1 2+k"]:
    """The additive coefficients that correct the network, if the folds are too few to tell them.

    A fold's are fitted to the other folds' networks. If those are one or two, it gets the opposite
    of their errors on top of its own, and the FDR runs over alpha.
    """
    model, sample = learner.model, learner.sample
    largest = jnp.diff(sample.bounds).max() / sample.used
    few = (largest > _LARGE_FOLD) & (largest < 1) & (model.params is not None)
    return few & ((jnp.arange(2 + model.aux_columns) < 2) | model.config.network_sees_aux)[None]


def _refit(model: Model, seen: Observed, odds: Array, weight: Array) -> Model:
    null_shifts, symmetric = model.null_shifts, model.config.unsigned
    if null_shifts is not None:
        signal = odds + seen.log_ratio(model.mixture)
        null_shifts = refit_null_shifts(null_shifts, seen.z, signal, weight, symmetric=symmetric)
        # Against N(0, 1), a learnt null acts as a change in each test's prior odds.
        odds -= seen.log_ratio(null_shifts)
    mixture = steps.refit_mixture(
        model.mixture,
        seen.z,
        odds,
        weight,
        shares=seen.shares,
        symmetric=symmetric,
        iterations=_ITERATIONS,
    )
    return model.replace(mixture=mixture, null_shifts=null_shifts)


def band_evidence(
    model: Model,
    bands: Bands,
    seen: Observed,
    features: Array,
    odds: Array,
    tilt: Array | float = 0.0,
) -> Evidence:
    """Tests with these prior log odds and this tilt so far, ready to learn a further tilt from."""
    offset = jnp.column_stack([odds, jnp.zeros((len(odds), 3), odds.dtype) + tilt])
    return Evidence(features, seen.band_ratios(bands, model.null_shifts), offset)
