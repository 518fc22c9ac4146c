"""Steps 5 and 6: score tests with a fitted model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from neurt_jax.procedures.inputs import Status, Tests, as_arrays, flag, prepare
from neurt_jax.procedures.model import Model
from neurt_jax.steps.calibration import discount_overlap
from neurt_jax.steps.mixture import log_likelihood_ratio
from neurt_jax.steps.network import prior_log_odds
from neurt_jax.steps.posterior import averaged_posterior_log_odds, exact_posterior_log_odds
from neurt_jax.steps.qvalues import qvalues


class Prediction(NamedTuple):
    """Scores of tests; the fields are those of ``Fit``."""

    posterior: Float[Array, " n"]
    lfdr: Float[Array, " n"]
    qvalue: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    status: Int[Array, ""]


def log_odds(model: Model, z: Array, log_beta: Array) -> tuple[Array, Array]:
    """Step 5: the prior and posterior log odds of tests with prior (log a, log b)."""
    config = model.config
    ratio = log_likelihood_ratio(model.mixture, model.null.standardise(z))
    if config.calibrate:
        log_beta, ratio = discount_overlap(log_beta, ratio, model.overlap)
    if config.posterior == "exact":
        posterior = exact_posterior_log_odds(log_beta, ratio)
    else:
        posterior = averaged_posterior_log_odds(log_beta, ratio, grid_points=config.grid_points)
    return prior_log_odds(log_beta), posterior


@jax.jit
def evidence(model: Model, z: Float[Array, " n"]) -> Float[Array, " n"]:
    """log f1(z) - log f0(z) after calibration: what z adds to the prior log odds."""
    exact = model.replace(config=model.config.replace(posterior="exact"))
    z = z.astype(model.overlap.dtype)
    prior, posterior = log_odds(exact, z, jnp.zeros((len(z), 2), z.dtype))
    return posterior - prior


def score(model: Model, tests: Tests, fold: Int[Array, " n"] | None = None) -> Prediction:
    """Posteriors and q-values. After any failure, nothing looks like a signal."""
    prior, posterior = log_odds(model, tests.z, model.prior(tests.x, tests.aux, fold))
    status = flag(model.status, jnp.isnan(posterior).any(), Status.TRAINING_FAILED)
    prior, posterior = (jnp.where(status == 0, odds, -jnp.inf) for odds in (prior, posterior))
    lfdr = jax.nn.sigmoid(-posterior)
    qvalue = jnp.where(status == 0, qvalues(lfdr), 1)
    return Prediction(jax.nn.sigmoid(posterior), lfdr, qvalue, jax.nn.sigmoid(prior), status)


def predict(model: Model, z: Any, x: Any = None, aux: Any = None) -> Prediction:
    """Score new tests from the same population, averaging the folds' priors.

    The q-values refer to the new tests as a set of their own. For the tests that the model
    was fitted to, use the fit's own scores: these are not cross-fitted.
    """
    return _predict(model, *as_arrays(z, x, aux))


@jax.jit
def _predict(model: Model, z: Array, x: Array | None, aux: Array | None) -> Prediction:
    tests, status = prepare(z.astype(model.null.sd.dtype), x, aux)
    for name, given, wanted in (
        ("x", tests.x.shape[1], model.x_columns),
        ("aux", tests.aux.shape[1], model.aux_columns),
    ):
        if given != wanted:
            raise ValueError(f"{name} has {given} columns, but the model was fitted to {wanted}")
    return score(model.replace(status=jnp.where(model.status == 0, status, model.status)), tests)
