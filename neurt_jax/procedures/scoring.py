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
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.steps.densities.null import p_value
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.selection.corrections import null_share
from neurt_jax.steps.selection.sides import side_weight
from neurt_jax.steps.selection.threshold_weights import ThresholdWeights
from neurt_jax.steps.selection.weighting import normalise_weights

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


class Selection(NamedTuple):
    """The outcome of step 6."""

    ungated: Values
    """The q-values before the gate."""
    gate: Values | None = None
    """The p-value of the global null. No q-value is under it."""
    null_share: Values | None = None


def score_tests(model: Model, tests: Tests, fold: Fold = None) -> Scores:
    """Step 5. Each test's prior is from its own fold's network; without folds, from their mean."""
    return scores_given_prior(model, tests.z, model.prior_parameters(tests.x, tests.aux, fold))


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
    return Scores(prior_log_odds(log_beta), posterior, p_value(z, config.alternative))


def weigh_tests(model: Model, tests: Tests) -> Float[Array, " n"]:
    """``raw_weights``, for covariates as they were given."""
    return raw_weights(model, tests.z, model.scaler(jnp.hstack([tests.x, tests.aux])))


@full_precision()
def raw_weights(model: Model, z: Array, scaled: Array) -> Float[Array, " n"]:
    """In proportion to the weights of tests that the model never saw. Of z, they use the sign."""
    weighting, config = model.weighting, model.config
    assert weighting is not None
    x, z = model.plain_covariates(scaled), model.null.standardise(z)
    if isinstance(weighting, ThresholdWeights):
        log_beta, tilt = model.prior_of_scaled(scaled, None)
        weight = weighting.weight(
            model.mixture, prior_log_odds(log_beta), tilt, x, config.alternative
        )
        by_side = weighting.side_weight(tilt, z)
    else:
        log_beta = model.network_output(model.split(scaled)[0], None)
        weight = weighting.weight(prior_log_odds(log_beta), x)
        by_side = side_weight(weighting.mean_sign(x), z)
    return weight * by_side if config.weights_by_side else weight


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


def as_prediction(
    scores: Scores, selection: Selection, status: Array, tests: Tests, *, by_weights: bool = False
) -> Prediction:
    """Probabilities, and q-values behind the gate. After a failure, no test is a signal."""
    qvalue = selection.ungated
    deciding = qvalue if by_weights else scores.posterior_log_odds + qvalue
    status = flag(status, jnp.isnan(tests.fill(deciding, 0)).any(), Status.TRAINING_FAILED)
    if selection.gate is not None:
        qvalue = jnp.maximum(qvalue, selection.gate)
    is_scored = tests.is_test & (status == 0)
    posterior = jnp.where(is_scored, scores.posterior_log_odds, -jnp.inf)
    qvalue = jnp.where(is_scored, qvalue, 1)
    # Where weights decide, the model may claim no more than they do.
    least_lfdr = qvalue if by_weights else 0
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
    status = first_failure(model.status, tests.status)
    if model.weighting is None:
        return as_prediction(
            scores, select_by_posterior(scores, tests, model.config), status, tests
        )
    weight = normalise_weights(tests.map(functools.partial(weigh_tests, model)), tests.is_test)
    selection = select_by_weights(scores.p, weight, None, None, model.config)
    return as_prediction(scores, selection, status, tests, by_weights=True)
