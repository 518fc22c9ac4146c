"""Steps 1, 2 and 4 put together. Each rule runs them on what it may see of the tests."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Design, Status, flag
from neurt_jax.procedures.model import Model, pooled_log_odds
from neurt_jax.procedures.schedule import default_optimizer, plan_training
from neurt_jax.steps.common.sampling import Count, Sample, draw_sample
from neurt_jax.steps.densities.bands import Bands, over_bands
from neurt_jax.steps.densities.observed import Observed, bounded
from neurt_jax.steps.densities.recursion import padded_order
from neurt_jax.steps.prior.network import Params, for_training
from neurt_jax.steps.prior.scaling import Scaler, fit_scaler
from neurt_jax.steps.training.loop import Objective, Plan, Training, train

Progress = Callable[[float], None]

_MAX_SKIPPED = 0.5


class Densities(NamedTuple):
    """The outcome of step 1."""

    null: steps.Null
    mixture: steps.Mixture
    null_shifts: steps.Mixture | None
    status: Array


class Learner(NamedTuple):
    """A model in the making, with what training carries from one round to the next."""

    model: Model
    sample: Sample
    scaled: Float[Array, "slots d+k"]
    candidates: Params
    """A network for each fold and penalty."""
    tilt: Float[Array, "slots 3"] | None
    """Each test's out-of-fold tilt so far."""
    odds: Float[Array, " slots"]
    """And its out-of-fold prior log odds."""

    def batch(self, log_ratio: Float[Array, " slots"]) -> steps.Batch:
        """The sample, as training and the adjustment see it."""
        return steps.Batch(*self.model.split(self.scaled), bounded(log_ratio), self.sample.weight)


def estimate_densities(
    key: PRNGKeyArray,
    seen: Observed,
    design: Design,
    null: steps.Null,
    status: Array,
    config: Config,
) -> Densities:
    """Step 1: f1, the pooled share of signals, and the small shifts that belong to f0."""
    dtype = seen.z.dtype
    if design.plain is not None:
        design = design._replace(where=design.real & design.plain)
    start = steps.flat_mixture(
        config.alternative, shifts=config.shifts, min_shift=config.min_shift, dtype=dtype
    )
    if design.where is None and config.recursion_steps is None:
        order = steps.sweep_order(key, len(seen.z), config.sweeps)
    else:
        order = padded_order(key, design.real, config.sweeps, config.recursion_steps)
    null_shifts = None
    # Masked pairs hide the centre of the histogram, and the guarantee is for the stated null.
    if config.learn_null and seen.shares is None:
        null_shifts = steps.learn_null_shifts(
            seen.z, config.alternative, min_shift=config.min_shift, where=design.where
        )
    mixture = steps.predictive_recursion(
        seen.z, order, start, shares=seen.shares, symmetric=config.unsigned, null_shifts=null_shifts
    )
    return Densities(null, mixture, null_shifts, status)


def new_networks(key: PRNGKeyArray, design: Design, config: Config) -> Params:
    """An untrained network for each fold; None if it would have no input."""
    width = design.x.shape[1] + config.network_sees_aux * design.aux.shape[1]
    blank, keys = jnp.zeros((1, width), design.x.dtype), jax.random.split(key, config.folds)
    if not width:
        return None
    return jax.vmap(lambda key: steps.init_network(config.network, key, blank))(keys)


def start_learner(
    key: PRNGKeyArray,
    params: Params,
    seen: Observed,
    design: Design,
    densities: Densities,
    config: Config,
    scaler: Scaler | None = None,
) -> Learner:
    """Step 2: folds and scaled covariates, for these untrained networks."""
    x, aux = design.x, design.aux
    if x.shape[1] + aux.shape[1] and len(x) < 2 * config.folds:
        raise ValueError(f"z has {len(x)} tests, too few for folds={config.folds}")
    pooled = pooled_log_odds(densities.mixture)
    sample = draw_sample(
        key,
        jax.nn.sigmoid(pooled + seen.log_ratio(densities.mixture)),
        folds=config.folds,
        max_tests=config.max_tests,
        groups=design.groups,
        where=design.where,
        fold=design.fold,
        counts=design.counts,
    )
    columns = jnp.hstack([x[sample.rows], aux[sample.rows]])
    scaler = scaler or fit_scaler(columns, ranks=config.scaling == "ranks", count=sample.used)
    model = Model(
        **densities._asdict(),
        scaler=scaler,
        params=params,
        coefficients=None,
        regression=None,
        overlap=jnp.zeros((), x.dtype),
        config=config,
        x_columns=x.shape[1],
        aux_columns=aux.shape[1],
    )
    scaled = scaler(columns)
    (features, aux), candidates = model.split(scaled), None
    start = jax.vmap(lambda: config.adjuster.start(aux, pooled), axis_size=config.folds)()
    model = model.with_adjustments(start)
    if config.tilt and features.shape[1] + aux.shape[1]:
        model = model.replace(tilt=jnp.zeros((config.folds, 2 + scaled.shape[1], 4), x.dtype))
    if params is not None:
        count = len(config.penalties_for(*features.shape))
        candidates = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], count, axis=1), params)
    tilt = None if model.tilt is None else jnp.zeros((len(scaled), 3), x.dtype)
    return Learner(model, sample, scaled, candidates, tilt, jnp.zeros(len(scaled), x.dtype))


def train_networks(
    key: PRNGKeyArray,
    learner: Learner,
    seen: Observed,
    *,
    effort: float = 1.0,
    pace: Count = 1,
    on_epoch: Callable[[Array], None] | None = None,
) -> tuple[Learner, Training | None]:
    """Step 4: train on from the present networks, for ``effort`` times the usual epochs.

    The steps of each epoch are divided by ``pace``, which may be traced.
    """
    model, sample, config = learner.model, learner.sample, learner.model.config
    if learner.candidates is None:
        return learner, None
    seen = seen.take(sample.rows)
    if learner.tilt is None:
        data = learner.batch(seen.log_ratio(model.mixture, model.null_shifts))
    else:
        bands = Bands.of(model.mixture)
        ratios = bands.weights(learner.tilt) * seen.band_ratios(bands, model.null_shifts)
        data = learner.batch(jnp.log(over_bands(ratios)))
    if sample.by_fold is not None:
        data = jax.tree.map(lambda column: column[sample.by_fold], data)
    sizes, width = (sample.used, len(sample.rows)), data.features.shape[1]
    schedule, room = (plan_training(config, size, width, effort) for size in sizes)
    schedule = schedule._replace(steps_per_epoch=-(-schedule.steps_per_epoch // pace))
    grid_points = config.grid_points if config.integration == "grid" else None

    def log_likelihood(log_beta: Array, batch: steps.Batch) -> Array:
        log_beta = config.adjuster.in_training(log_beta, batch, pooled_log_odds(model.mixture))
        return steps.log_marginal_likelihood(
            log_beta, batch.log_likelihood_ratio, grid_points=grid_points
        )

    objective = Objective(
        for_training(config.module),
        log_likelihood,
        config.penalties_for(sample.used, data.features.shape[1]),
        config.optimizer or default_optimizer(schedule),
        (data.features != data.features[:1]).any(0).sum().astype(data.weight.dtype),
        flat=config.optimizer is None,
    )
    candidates, training = train(
        key, learner.candidates, data, objective, Plan(sample.bounds, schedule, room), on_epoch
    )
    folds = jnp.arange(config.folds)
    failed = (training.skipped > _MAX_SKIPPED) | ~jnp.isfinite(training.held_out_loss[0]).all()
    model = model.replace(
        params=jax.tree.map(lambda leaf: leaf[folds, training.best_penalty], candidates),
        status=flag(model.status, failed, Status.TRAINING_FAILED),
    )
    return learner._replace(model=model, candidates=candidates), training


def blank_training(learner: Learner) -> Training | None:
    """Zeros in the shape of a full training run's record, for a loop to start from."""
    if learner.candidates is None:
        return None
    shape, dtype = jax.tree.leaves(learner.candidates)[0].shape[:2], learner.scaled.dtype
    epochs = plan_training(learner.model.config, *learner.scaled.shape).epochs
    losses = jnp.zeros((epochs + 1, *shape), dtype)
    return Training(losses, jnp.zeros(shape, int), jnp.zeros(shape[:1], int), jnp.zeros((), dtype))


def report(progress: Progress | None, done: Array) -> None:
    """Tell the host what share of the work is done, if it asked."""
    if progress is not None:
        jax.debug.callback(lambda share: progress(float(share)), done)
