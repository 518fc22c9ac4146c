"""The masked rule: the same learner, with a finite-sample guarantee."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, checked
from neurt_jax.procedures.inputs import Status, as_arrays, choose_null, flag, prepare
from neurt_jax.procedures.learning import (
    Learner,
    Progress,
    adjust_and_refit,
    estimate_alternative,
    report,
    start_learner,
    train_networks,
)
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.predict import log_odds
from neurt_jax.steps.likelihood import log_mixture_ratio
from neurt_jax.steps.masking import View, mask_tests, masked_qvalues, reveal
from neurt_jax.steps.mixture import log_likelihood_ratio
from neurt_jax.steps.network import prior_log_odds
from neurt_jax.steps.null import Null, tail_areas
from neurt_jax.steps.strata import stratified_log_ratio
from neurt_jax.steps.training import Training

_STAGE_EFFORT = 0.4  # Warm starts need only this share of a full training run.
_UNMASKED_SHARE = 0.5  # Each stage unmasks this share of the blue tests expected to remain.
_BISECTIONS = 24
# A smaller p is a discovery even with too few others to count. That adds n * 1e-30 to the FDR.
_CERTAIN = 1e-30


class MaskedFit(NamedTuple):
    """The result of ``fit_masked``. Only ``qvalue`` carries the guarantee."""

    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    status: Int[Array, ""]
    posterior: Float[Array, " n"]
    """As in ``Fit``, from the last stage's model; so are the next five."""
    lfdr: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    model: Model
    fold: Int[Array, " n"]
    training: Training | None
    stage: Int[Array, " n"]
    """The stage, from 0, at which each test was unmasked; -1 if it was never masked."""
    score: Float[Array, " n"]
    """The log odds of red at that stage. Within a stage, low scores are unmasked first."""


class _Path(NamedTuple):
    learner: Learner
    view: View
    stage: Int[Array, " n"]
    score: Float[Array, " n"]


def fit_masked(
    key: PRNGKeyArray,
    z: Any,
    x: Any = None,
    aux: Any = None,
    config: Config = DEFAULT,
    *,
    progress: Progress | None = None,
) -> MaskedFit:
    """Q-values that control the FDR in finite samples, however wrong the model.

    This is AdaPT (Lei and Fithian 2018) with the mask of Chao and Fithian (2021). Given the
    covariates, null p-values must be independent of each other and of the non-nulls, with
    a non-decreasing density (on each side of zero, for signed z). An empirical null falls
    outside the guarantee. The arguments are those of ``fit``.
    """
    return run(_fit_masked, (checked(config), progress), key, *as_arrays(z, x, aux))


@functools.partial(jax.jit, static_argnames=("config", "progress"))
def _fit_masked(
    key: PRNGKeyArray,
    z: Array,
    x: Array | None,
    aux: Array | None,
    config: Config,
    progress: Progress | None,
) -> MaskedFit:
    tests, status = prepare(z, x, aux)
    null, status = choose_null(tests.z, status, config)
    z = null.standardise(tests.z)
    mask = config.mask_for(len(z))
    view, red = mask_tests(z, mask, config.alternative)

    def unmask(view: View, chosen: Array) -> View:
        return reveal(view, z, chosen)

    path, training = _unmask_in_stages(
        key, view, unmask, tests.x, tests.aux, null, status, config, progress
    )
    model = path.learner.model
    status = flag(model.status, jnp.isnan(path.score).any(), Status.TRAINING_FAILED)
    qvalue = masked_qvalues(path.stage, path.score, view.masked, red, mask.stretch)
    qvalue = jnp.where(tail_areas(z, config.alternative)[0] < _CERTAIN, 0, qvalue)
    log_beta = model.prior(tests.x, tests.aux, path.learner.sample.fold)
    prior, posterior = (
        jnp.where(status == 0, odds, -jnp.inf) for odds in log_odds(model, tests.z, log_beta)
    )
    return MaskedFit(
        qvalue=jnp.where(status == 0, qvalue, 1),
        status=status,
        posterior=jax.nn.sigmoid(posterior),
        lfdr=jax.nn.sigmoid(-posterior),
        prior_mean=jax.nn.sigmoid(prior),
        model=model.replace(status=status),
        fold=path.learner.sample.fold,
        training=training,
        stage=path.stage,
        score=path.score,
    )


def _unmask_in_stages(
    key: PRNGKeyArray,
    view: View,
    unmask: Callable[[View, Bool[Array, " n"]], View],
    x: Array,
    aux: Array,
    null: Null,
    status: Array,
    config: Config,
    progress: Progress | None,
) -> tuple[_Path, Training | None]:
    """The learner. It has no z and no colours: it learns a test's z only by giving it up."""
    shares = config.mask_for(len(x)).shares
    recursion_key, start_key, training_key = jax.random.split(key, 3)
    mixture = estimate_alternative(recursion_key, view.candidates, config, shares)
    ratio = log_likelihood_ratio(mixture, view.candidates, shares)
    learner = start_learner(
        start_key, ratio, x, aux, null=null, mixture=mixture, status=status, config=config
    )

    def one_stage(path: _Path, index: Array) -> tuple[_Path, Training | None]:
        seen, masked = path.view
        learner, training = train_networks(
            jax.random.fold_in(training_key, index),
            path.learner,
            seen,
            shares,
            effort=_STAGE_EFFORT,
        )
        learner = learner._replace(model=adjust_and_refit(learner, seen, shares))
        # The guarantee needs no cross-fitting, and the mean of the folds is less noisy.
        score = _red_log_odds(learner, learner.model.prior(x, aux), seen, shares)
        leaving = masked & ((score <= _cut(score, masked)) | (index == config.stages - 1))
        if progress is not None:
            report(progress, (index + 1) / config.stages)
        return _Path(
            learner,
            unmask(path.view, leaving),
            jnp.where(leaving, index, path.stage),
            jnp.where(leaving, score, path.score),
        ), training

    start = _Path(learner, view, jnp.full(len(x), -1), jnp.zeros_like(ratio))
    path, trainings = jax.lax.scan(one_stage, start, jnp.arange(config.stages))
    return path, jax.tree.map(lambda leaf: leaf[-1], trainings)


def _red_log_odds(
    learner: Learner, log_beta: Array, candidates: Array, shares: tuple[float, float]
) -> Array:
    model, prior = learner.model, prior_log_odds(log_beta)
    ratio = stratified_log_ratio(
        model.mixture,
        candidates,
        prior,
        learner.sample,
        shares=shares,
        symmetric=model.config.unsigned,
    )
    density = log_mixture_ratio(prior[:, None], ratio)
    return density[:, 0] - density[:, 1] + math.log(shares[0] / shares[1])


def _cut(score: Array, masked: Array) -> Array:
    """The score under which lies a fixed share of the expected blue tests; needs no sort."""
    blue = jnp.where(masked, jax.nn.sigmoid(-score), 0)
    wanted = _UNMASKED_SHARE * blue.sum()

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = jnp.where(score <= middle, blue, 0).sum() >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    # No masked score above 20 has a chance of blue worth counting.
    bounds = jnp.where(masked, score, 20).min(), jnp.asarray(20, score.dtype)
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, bounds)[1]
