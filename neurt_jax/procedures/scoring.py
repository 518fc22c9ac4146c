"""Steps 5 and 6, as the rules share them; and the scoring of new tests by a fitted model."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status, Tests, first_failure, flag
from neurt_jax.procedures.model import Fold, Model, PriorParameters
from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.densities.null import p_value
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.selection import weighting
from neurt_jax.steps.selection.corrections import null_share

_MAX_GATE_ODDS = 100.0


class Prediction(NamedTuple):
    """Scores of tests; the fields are those of ``Fit``."""

    posterior: Float[Array, " n"]
    lfdr: Float[Array, " n"]
    qvalue: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    status: Int[Array, ""]


class Scores(NamedTuple):
    """What a model says of each test, before any other test is looked at."""

    prior_log_odds: Float[Array, " n"]
    posterior_log_odds: Float[Array, " n"]
    p: Float[Array, " n"]
    """Under the model's stated or empirical null."""
    raw_weight: Float[Array, " n"] | None
    """If the model gives weights: in proportion to them."""


class Selection(NamedTuple):
    """The outcome of step 6."""

    ungated: Values
    """The q-values before the gate."""
    gate: Values | None = None
    """The p-value of the global null. No q-value is under it."""
    null_share: Values | None = None


def score_tests(model: Model, tests: Tests, fold: Fold = None) -> Scores:
    """Step 5. Each test's prior is from its own fold's network; without folds, from their mean."""
    return prior_and_scores(model, tests, fold)[1]


def prior_and_scores(model: Model, tests: Tests, fold: Fold) -> tuple[PriorParameters, Scores]:
    """``score_tests``, with the prior that it rests on."""
    scaled = model.scaler(jnp.hstack([tests.x, tests.aux]))
    prior = model.prior_of_scaled(scaled, fold)
    scores = scores_given_prior(model, tests.z, prior)
    return prior, scores._replace(raw_weight=raw_weights(model, tests.z, prior, scaled))


def scores_given_prior(model: Model, z: Array, prior: PriorParameters) -> Scores:
    """The posterior m f1 / (m f1 + (1 - m) f0), or the paper's average over the Beta prior."""
    config, z = model.config, model.null.standardise(z)
    log_beta, log_ratio = prior.log_beta, model.log_ratio(z, prior.tilt)
    if config.calibrate:
        log_beta, log_ratio = steps.discount_overlap(
            log_beta, log_ratio, model.overlaps(prior.tilt)
        )
    if config.posterior == "exact":
        posterior = steps.exact_posterior_log_odds(log_beta, log_ratio)
    else:
        posterior = steps.averaged_posterior_log_odds(
            log_beta, log_ratio, grid_points=config.grid_points
        )
    return Scores(prior_log_odds(log_beta), posterior, p_value(z, config.alternative), None)


def raw_weights(model: Model, z: Array, prior: PriorParameters, scaled: Array) -> Array | None:
    """In proportion to the weights, if the model gives any. Of z, they use the sign at most."""
    if model.weighting is None:
        return None
    (threshold, exponent), regression = model.weighting, model.tail_regression
    log_threshold = log_p_threshold(model, prior_log_odds(prior.log_beta), prior.tilt, threshold)
    if regression is None:
        return jnp.exp(exponent * log_threshold)
    weight = jnp.exp(exponent * regression.log_chance(log_threshold, model.tail_features(scaled)))
    if prior.tilt is None or not model.config.weights_by_side:
        return weight
    return weight * regression.side_weight(prior.tilt[:, 0], model.null.standardise(z))


def log_p_threshold(model: Model, log_odds: Array, tilt: Array | None, threshold: Array) -> Array:
    """Up to a constant, the log of the p at which the model would reject each test."""
    tilt = jnp.zeros((1, 3), log_odds.dtype) if tilt is None else tilt
    ratios = weighting.tail_ratios(model.mixture, tilt, model.config.alternative)
    return weighting.log_p_threshold(log_odds, ratios, threshold)


def gate_by_priors(
    p: Values, prior_mean: Values, where: Values, config: Config, xp: ModuleType = jnp
) -> Values | None:
    """The p-value of the global null: Simes' test, with the prior odds for weights."""
    odds = prior_mean / (1 + 1 / _MAX_GATE_ODDS - prior_mean)
    return steps.simes_pvalue(p, odds, where, xp=xp) if config.gate else None


def select_by_posterior(scores: Scores, tests: Tests, config: Config) -> Selection:
    """Step 6: a test's q-value is the mean local FDR of the tests at least as strong."""
    lfdr = jax.nn.sigmoid(-scores.posterior_log_odds)
    gate = gate_by_priors(scores.p, jax.nn.sigmoid(scores.prior_log_odds), tests.where, config)
    return Selection(steps.qvalues(lfdr, where=tests.where), gate)


def select_by_weights(
    p: Values, weight: Values, fold: Values, where: Values, config: Config, xp: ModuleType = jnp
) -> Selection:
    """Step 6 by weights: the configured correction of p / weight. Rows left out have weight 0."""
    qvalue = steps.weighted_qvalues(p, weight, config.correction, fold=fold, where=where, xp=xp)
    if config.correction != "adaptive":
        return Selection(qvalue)
    share = null_share(p, weight, p.size if where is None else xp.maximum(where.sum(), 1), xp=xp)
    # Noise that widens the histogram lowers the share too, so plain weighted BH must reject first.
    return Selection(qvalue, xp.minimum(qvalue.min() / share, 1) if config.gate else None, share)


def select_families(
    p: Values,
    weight: Values,
    family: Values,
    count: int,
    fold: Values,
    config: Config,
    xp: ModuleType = jnp,
) -> tuple[steps.FamilyTests, Selection]:
    """Step 6 for ``count`` families: each one's tests are combined, and then corrected as one."""
    families = steps.combine_families(
        p, weight, family, count, fold=fold, simes=config.combines_by_simes, xp=xp
    )
    is_tested = families.size > 0
    return families, select_by_weights(
        families.p, families.weight, families.fold, is_tested, config, xp
    )


def as_prediction(scores: Scores, selection: Selection, status: Array, tests: Tests) -> Prediction:
    """Probabilities, and q-values behind the gate. After a failure, no test is a signal."""
    qvalue = selection.ungated
    failed = jnp.isnan(tests.fill(scores.posterior_log_odds + qvalue, 0)).any()
    status = flag(status, failed, Status.TRAINING_FAILED)
    if selection.gate is not None:
        qvalue = jnp.maximum(qvalue, selection.gate)
    is_scored = tests.is_test & (status == 0)
    posterior = jnp.where(is_scored, scores.posterior_log_odds, -jnp.inf)
    qvalue = jnp.where(is_scored, qvalue, 1)
    # Where weights decide, the model may claim no more than they do.
    least_lfdr = 0 if scores.raw_weight is None else qvalue
    return Prediction(
        posterior=jnp.minimum(jax.nn.sigmoid(posterior), 1 - least_lfdr),
        lfdr=jnp.maximum(jax.nn.sigmoid(-posterior), least_lfdr),
        qvalue=qvalue,
        prior_mean=jnp.where(is_scored, jax.nn.sigmoid(scores.prior_log_odds), 0),
        status=status,
    )


def predict(model: Model, tests: Tests) -> Prediction:
    """Score new tests, and select among them by the rule that the model was fitted under."""
    if model.calibration is not None:
        null, columns = model.calibration.null, model.calibration.columns
        tests = tests.replace(
            z=steps.calibrate(null, tests.z, jnp.hstack([tests.x, tests.aux])[:, columns])
        )
    scores = tests.map(functools.partial(score_tests, model))
    if scores.raw_weight is None:
        selection = select_by_posterior(scores, tests, model.config)
    else:
        weight = weighting.normalise_weights(scores.raw_weight, tests.is_test)
        selection = select_by_weights(scores.p, weight, None, None, model.config)
    return as_prediction(scores, selection, first_failure(model.status, tests.status), tests)
