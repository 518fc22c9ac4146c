"""Steps 5 and 6: score tests with a fitted model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Arguments, Design, Status, as_arrays, flag, prepare
from neurt_jax.procedures.model import Beliefs, Fold, Model
from neurt_jax.procedures.weights import log_areas
from neurt_jax.steps.common.chunks import map_rows
from neurt_jax.steps.densities.mixture import interpolate, knots
from neurt_jax.steps.densities.null import log_tail_area
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.selection.weighting import as_weights

SUREST = 0.01  # Caps the odds that weight the gate at 100.


class Prediction(NamedTuple):
    """Scores of tests; the fields are those of ``Fit``."""

    posterior: Float[Array, " n"]
    lfdr: Float[Array, " n"]
    qvalue: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    status: Int[Array, ""]


class Diagnostics(NamedTuple):
    """What a rule saw on its way, for the summary to tell."""

    gate: Float[Array, ""] | float | None = None
    """The p-value of the global null."""
    ungated: Float[Array, " n"] | None = None
    """The q-values before the gate."""
    randomised: bool | Array = False
    """Whether ties were spread before masking."""
    odds: Float[Array, " n"] | None = None
    """The posterior log odds, which tell tests apart where their lfdr underflows."""


class RowScores(NamedTuple):
    """What is known of a test before any other test is looked at."""

    prior: Float[Array, " n"]
    posterior: Float[Array, " n"]
    """Both are log odds."""
    standardised: Float[Array, " n"]
    log_area: Float[Array, " n"] | None
    """If the model gives weights."""


def log_odds(model: Model, z: Array, beliefs: Beliefs) -> tuple[Array, Array]:
    """Step 5: the prior and posterior log odds of tests."""
    config = model.config

    def some(z: Array, beliefs: Beliefs) -> tuple[Array, Array]:
        log_beta, ratio = beliefs.log_beta, model.log_ratio(model.null.standardise(z), beliefs.tilt)
        if config.calibrate:
            log_beta, ratio = steps.discount_overlap(log_beta, ratio, model.overlaps(beliefs.tilt))
        if config.posterior == "exact":
            posterior = steps.exact_posterior_log_odds(log_beta, ratio)
        else:
            posterior = steps.averaged_posterior_log_odds(
                log_beta, ratio, grid_points=config.grid_points
            )
        return prior_log_odds(log_beta), posterior

    return map_rows(some, z, beliefs)


def score_rows(model: Model, z: Array, beliefs: Beliefs) -> RowScores:
    """All that a model says of tests, each by itself."""
    log_area = None if model.weighting is None else log_areas(model, beliefs, model.weighting.cut)
    return RowScores(*log_odds(model, z, beliefs), model.null.standardise(z), log_area)


def as_prediction(prior: Array, posterior: Array, status: Array, design: Design) -> Prediction:
    """Log odds as chances, with q-values still to come. After a failure, nothing is a signal."""
    prior, posterior = (
        design.fill(jnp.where(status == 0, odds, -jnp.inf), -jnp.inf) for odds in (prior, posterior)
    )
    chances = map(jax.nn.sigmoid, (posterior, -posterior))
    return Prediction(*chances, jnp.ones_like(prior), jax.nn.sigmoid(prior), status)  # type: ignore[call-arg]


def score(model: Model, z: Array, design: Design, fold: Fold = None) -> tuple[Prediction, Array]:
    """Step 5, with the posterior log odds."""
    prior, posterior = log_odds(model, z, model.beliefs(design.x, design.aux, fold))
    status = flag(model.status, jnp.isnan(posterior).any(), Status.TRAINING_FAILED)
    return as_prediction(prior, posterior, status, design), posterior


def posterior_qvalues(scores: Prediction, design: Design) -> Float[Array, " n"]:
    """Step 6. Padding sorts after every test, so it is in no test's mean."""
    return steps.qvalues(design.fill(scores.lfdr, 2))


def gated(
    model: Model, z: Array, design: Design, scores: Prediction, qvalue: Array
) -> tuple[Prediction, Diagnostics]:
    """``scores`` with these q-values, none of them under the p-value of the global null."""
    qvalue = design.fill(jnp.where(scores.status == 0, qvalue, 1), 1)
    if not model.config.gate:
        return scores._replace(qvalue=qvalue), Diagnostics()
    table = log_tail_area(knots(z.dtype), model.config.alternative)
    log_p = jnp.minimum(interpolate(table, model.null.standardise(z)), 0)
    odds = scores.prior_mean / (scores.lfdr.dtype.type(1 + SUREST) - scores.prior_mean)
    gate = steps.global_null_pvalue(log_p, odds, design.where)
    return scores._replace(qvalue=jnp.maximum(qvalue, gate)), Diagnostics(gate, qvalue)


def weighted_selection(
    p: Array, weight: Array, fold: Fold, where: Array | None, status: Array, config: Config
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Step 6 by weights: the q-values of the configured correction, and the weights used."""
    real = jnp.ones(len(p), bool) if where is None else where
    weight = jnp.where(real, jnp.where(status == 0, weight, 1), 0)
    p = jnp.where(status == 0, p, 1)
    qvalue = steps.weighted_qvalues(p, weight, config.correction, fold=fold, where=where)
    if config.correction != "adaptive" or not config.gate:
        return qvalue, weight
    # Noise that widens the histogram lowers the share too, so that alone must not start a list.
    gate = steps.weighted_qvalues(p, weight, "bh", where=where).min()
    return jnp.maximum(qvalue, gate), weight


def predict(
    model: Model, z: ArrayLike, x: ArrayLike | None = None, aux: ArrayLike | None = None
) -> Prediction:
    """Score new tests from the same population, averaging the folds' priors.

    The q-values refer to the new tests as a set of their own. For the tests that the model
    was fitted to, use the fit's own scores: these are not cross-fitted. It is differentiable in
    z, the covariates and the model's parameters. A model from the weighted rule gives q-values
    by its weights and its correction; any other, by the posterior rule.

    Args:
        model: From a fit, or from ``load``.
        z: Test statistics, of shape (n,).
        x: Covariates, with the columns that the model was fitted to.
        aux: Auxiliary features, likewise.

    Returns:
        Posteriors and q-values.

    Examples:
        >>> import neurt_jax as nj
        >>> z, x, aux, *_ = nj.studies.replicate(jax.random.key(0), "linear_ws", 0)
        >>> model = nj.fit(jax.random.key(1), z, x, aux).model
        >>> bool((nj.predict(model, jnp.array([9.0]), x[:1], aux[:1]).posterior > 0.99).all())
        True
    """
    return _predict(model, as_arrays(z, x, aux))


@jax.jit
def _predict(model: Model, arguments: Arguments) -> Prediction:
    model, z, design = prepare_for(model, arguments)
    rows = score_rows(model, z, model.beliefs(design.x, design.aux))
    status = flag(model.status, jnp.isnan(rows.posterior).any(), Status.TRAINING_FAILED)
    scores = as_prediction(rows.prior, rows.posterior, status, design)
    if model.weighting is None or rows.log_area is None:
        return gated(model, z, design, scores, posterior_qvalues(scores, design))[0]
    weight = as_weights(rows.log_area, model.weighting.power, design.real)
    p = steps.tail_areas(rows.standardised, model.config.alternative)[0]
    qvalue, _ = weighted_selection(p, weight, None, design.where, status, model.config)
    return scores._replace(qvalue=qvalue)


def prepare_for(model: Model, arguments: Arguments) -> tuple[Model, Array, Design]:
    """Check new tests against a model. Bad values set the model's status."""
    z, design, status = prepare(arguments._replace(z=arguments.z.astype(model.null.sd.dtype)))
    for name, given, wanted in (
        ("x", design.x.shape[1], model.x_columns),
        ("aux", design.aux.shape[1], model.aux_columns),
    ):
        if given != wanted:
            raise ValueError(f"{name} has {given} columns, but the model was fitted to {wanted}")
    return model.replace(status=jnp.where(model.status == 0, status, model.status)), z, design
