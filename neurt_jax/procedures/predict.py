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
from neurt_jax.steps.training.loop import Training

_SUREST = 0.01  # Caps the odds that weight the gate at 100.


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
    beliefs: Beliefs | None = None
    weight: Float[Array, " n"] | None = None
    training: Training | None = None
    odds: Float[Array, " n"] | None = None
    """The posterior log odds, which tell tests apart where their lfdr underflows."""
    standardised: Float[Array, " n"] | None = None
    """The weighted rule's z, each under the null of its own fold."""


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


def as_prediction(prior: Array, posterior: Array, status: Array, design: Design) -> Prediction:
    """Log odds as chances, with q-values still to come. After a failure, nothing is a signal."""
    prior, posterior = (
        design.fill(jnp.where(status == 0, odds, -jnp.inf), -jnp.inf) for odds in (prior, posterior)
    )
    chances = map(jax.nn.sigmoid, (posterior, -posterior))
    return Prediction(*chances, jnp.ones_like(prior), jax.nn.sigmoid(prior), status)  # type: ignore[call-arg]


def score(
    model: Model, z: Array, design: Design, fold: Fold = None
) -> tuple[Prediction, Beliefs, Array]:
    """Step 5, with what the covariates said and the posterior log odds."""
    beliefs = model.beliefs(design.x, design.aux, fold)
    prior, posterior = log_odds(model, z, beliefs)
    status = flag(model.status, jnp.isnan(posterior).any(), Status.TRAINING_FAILED)
    return as_prediction(prior, posterior, status, design), beliefs, posterior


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
    odds = scores.prior_mean / (scores.lfdr.dtype.type(1 + _SUREST) - scores.prior_mean)
    gate = steps.global_null_pvalue(log_p, odds, design.where)
    return scores._replace(qvalue=jnp.maximum(qvalue, gate)), Diagnostics(gate, qvalue)


def weighted_selection(
    p: Array, weight: Array, fold: Fold, where: Array | None, status: Array, config: Config
) -> tuple[Float[Array, " n"], Diagnostics]:
    """Step 6 by weights: the q-values of the configured correction."""
    real = jnp.ones(len(p), bool) if where is None else where
    weight = jnp.where(real, jnp.where(status == 0, weight, 1), 0)
    p = jnp.where(status == 0, p, 1)
    qvalue = steps.weighted_qvalues(p, weight, config.correction, fold=fold, where=where)
    diagnostics = Diagnostics(weight=weight)
    if config.correction != "adaptive" or not config.gate:
        return qvalue, diagnostics
    # Noise that widens the histogram lowers the share too, so that alone must not start a list.
    gate = steps.weighted_qvalues(p, weight, "bh", where=where).min()
    return jnp.maximum(qvalue, gate), diagnostics._replace(gate=gate, ungated=qvalue)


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


def prediction_rule(model: Model, arguments: Arguments) -> tuple[Prediction, Diagnostics]:
    """``predict``, and what it saw on its way."""
    model, z, design = prepare_for(model, arguments)
    scores, beliefs, odds = score(model, z, design)
    if model.weighting is None:
        scores, diagnostics = gated(model, z, design, scores, posterior_qvalues(scores, design))
        return scores, diagnostics._replace(beliefs=beliefs, odds=odds)
    cut, power = model.weighting
    weight = as_weights(log_areas(model, beliefs, cut), power, design.real)
    p = steps.tail_areas(model.null.standardise(z), model.config.alternative)[0]
    qvalue, diagnostics = weighted_selection(
        p, weight, None, design.where, scores.status, model.config
    )
    return scores._replace(qvalue=qvalue), diagnostics._replace(odds=odds)


_predict = jax.jit(lambda model, arguments: prediction_rule(model, arguments)[0])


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
