"""Steps 1 to 4 put together. `fit` runs them on z, and `fit_masked` on masked pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status, flag
from neurt_jax.procedures.model import Model, pooled_log_odds
from neurt_jax.steps.adjustment import Regression, additive_adjustment, paper_adjustment
from neurt_jax.steps.calibration import null_overlap
from neurt_jax.steps.likelihood import log_marginal_likelihood
from neurt_jax.steps.mixture import Mixture, flat_mixture, log_likelihood_ratio, refit_mixture
from neurt_jax.steps.network import Params, init_network, prior_log_odds
from neurt_jax.steps.null import Null
from neurt_jax.steps.recursion import predictive_recursion, sweep_order
from neurt_jax.steps.sampling import Sample, draw_sample
from neurt_jax.steps.scaling import fit_scaler
from neurt_jax.steps.training import Batch, Schedule, Training, train

Shares = tuple[float, ...] | None
Progress = Callable[[float], None]

_LEARNING_RATE = 0.03
_MIN_STEPS = 100  # Few tests make few batches, but Adam needs this many steps to settle.
_BUDGETED_EPOCHS = 10  # Under a step budget, how often the held-out loss is checked.
_MAX_LOG_RATIO = 30.0  # Larger ratios have the same gradient, and swamp float32 sums.
_MAX_SKIPPED = 0.5


class Learner(NamedTuple):
    """A model in the making, with what training carries from one round to the next."""

    model: Model
    sample: Sample
    scaled: Float[Array, "slots d+k"]
    candidates: Params
    """A network for each fold and penalty."""


def estimate_alternative(
    key: PRNGKeyArray, z: Float[Array, " n *c"], config: Config, shares: Shares = None
) -> Mixture:
    """Step 1: f1 and the pooled share of signals, from standardised z."""
    start = flat_mixture(
        config.alternative, shifts=config.shifts, min_shift=config.min_shift, dtype=z.dtype
    )
    order = sweep_order(key, len(z), config.sweeps, config.recursion_steps)
    return predictive_recursion(z, order, start, shares=shares, symmetric=config.unsigned)


def start_learner(
    key: PRNGKeyArray,
    log_ratio: Float[Array, " n"],
    x: Float[Array, "n d"],
    aux: Float[Array, "n k"],
    *,
    null: Null,
    mixture: Mixture,
    status: Array,
    config: Config,
) -> Learner:
    """Step 2: folds, scaled covariates and untrained networks."""
    if x.shape[1] + aux.shape[1] and len(x) < 2 * config.folds:
        raise ValueError(f"z has {len(x)} tests, too few for folds={config.folds}")
    sample_key, network_key = jax.random.split(key)
    rough = jax.nn.sigmoid(pooled_log_odds(mixture) + log_ratio)
    sample = draw_sample(sample_key, rough, folds=config.folds, max_tests=config.max_tests)
    columns = jnp.hstack([x[sample.rows], aux[sample.rows]])
    scaler = fit_scaler(columns, ranks=config.scaling == "ranks")
    coefficients = None
    if config.adjustment == "additive":
        start = jnp.zeros((config.folds, 2 + aux.shape[1]), x.dtype)
        coefficients = start.at[:, 0].set(pooled_log_odds(mixture)).at[:, 1].set(1)
    model = Model(
        null=null,
        mixture=mixture,
        scaler=scaler,
        params=None,
        coefficients=coefficients,
        regression=None,
        overlap=jnp.zeros((), x.dtype),
        status=status,
        config=config,
        x_columns=x.shape[1],
        aux_columns=aux.shape[1],
    )
    scaled = scaler(columns)
    features, candidates = model.split(scaled)[0], None
    if features.shape[1]:
        keys = jax.random.split(network_key, config.folds)
        params = jax.vmap(lambda key: init_network(config.network, key, features))(keys)
        count = len(config.penalties_for(*features.shape))
        candidates = jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], count, axis=1), params)
        model = model.replace(params=params)
    if config.adjustment == "paper" and model.aux_columns:
        zeros = jnp.zeros((1 + model.aux_columns, 2), x.dtype)
        model = model.replace(regression=Regression(zeros, jnp.zeros((2, 2), x.dtype)))
    return Learner(model, sample, scaled, candidates)


def plan_training(config: Config, slots: int, effort: float = 1.0) -> Schedule:
    """Epochs, steps and batches for a sample of this size."""
    part = slots - slots // config.folds
    validation = max(round(config.validation_fraction * part), config.validation_fraction > 0)
    batch_size = min(config.batch_size or (10 if slots <= 1000 else 60), part - validation)
    epochs, per_epoch = config.epochs, -(-(part - validation) // batch_size)
    if config.max_steps is not None:
        steps = min(max(epochs * per_epoch, _MIN_STEPS), config.max_steps)
        epochs = min(epochs, _BUDGETED_EPOCHS, steps)
        per_epoch = steps // epochs
    return Schedule(max(round(effort * epochs), 1), per_epoch, batch_size, validation)


def _log_ratio(mixture: Mixture, z: Array, shares: Shares) -> Array:
    return jnp.clip(log_likelihood_ratio(mixture, z, shares), -_MAX_LOG_RATIO, _MAX_LOG_RATIO)


def train_networks(
    key: PRNGKeyArray,
    learner: Learner,
    z: Float[Array, " n *c"],
    shares: Shares = None,
    *,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> tuple[Learner, Training | None]:
    """Step 4: train on from the present networks, for ``effort`` times the usual epochs."""
    model, config = learner.model, learner.model.config
    if learner.candidates is None:
        return learner, None
    ratio = _log_ratio(model.mixture, z[learner.sample.rows], shares)
    data = Batch(*model.split(learner.scaled), ratio, learner.sample.weight)
    schedule = plan_training(config, len(ratio), effort)
    grid_points = config.grid_points if config.integration == "grid" else None

    def log_likelihood(log_beta: Array, batch: Batch) -> Array:
        if config.adjustment == "additive":
            # The adjustment has the intercept, so the network learns only departures from it.
            log_beta = log_beta.at[:, 0].add(pooled_log_odds(model.mixture))
        elif model.regression is not None:
            log_beta = paper_adjustment(log_beta, batch.aux, batch.weight)(batch.aux)
        return log_marginal_likelihood(
            log_beta, batch.log_likelihood_ratio, grid_points=grid_points
        )

    steps = schedule.epochs * schedule.steps_per_epoch
    candidates, training = train(
        key,
        config.network,
        learner.candidates,
        data,
        log_likelihood=log_likelihood,
        optimizer=config.optimizer
        or optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps)),
        penalties=config.penalties_for(*data.features.shape),
        schedule=schedule,
        on_epoch=None if progress is None else lambda done: report(progress, done),
    )
    folds = jnp.arange(config.folds)
    failed = (training.skipped > _MAX_SKIPPED) | ~jnp.isfinite(training.held_out_loss[0]).all()
    model = model.replace(
        params=jax.tree.map(lambda leaf: leaf[folds, training.best_penalty], candidates),
        status=flag(model.status, failed, Status.TRAINING_FAILED),
    )
    return learner._replace(model=model, candidates=candidates), training


def adjust_and_refit(learner: Learner, z: Float[Array, " n *c"], shares: Shares = None) -> Model:
    """Step 3 on the out-of-fold outputs, alternating with refits of f1."""
    model, config = learner.model, learner.model.config
    z, weight = z[learner.sample.rows], learner.sample.weight
    features, aux = model.split(learner.scaled)
    size = len(z) // config.folds
    by_fold = features.reshape(config.folds, size, features.shape[1])
    log_beta = jax.vmap(model.network_output)(model.params, by_fold).reshape(-1, 2)
    if model.regression is not None:
        model = model.replace(regression=paper_adjustment(log_beta, aux, weight))
    fold = jnp.arange(len(z)) // size
    # Without covariates nothing can overfit, and equal z must get equal results.
    own = (fold[None] == jnp.arange(config.folds)[:, None]) & bool(learner.scaled.shape[1])
    other_folds = jnp.where(own, 0, weight[None])

    def log_odds(model: Model) -> Array:
        rows = None if model.coefficients is None else model.coefficients[fold]
        return prior_log_odds(model.adjust(rows, log_beta, aux))

    def refit(model: Model) -> Model:
        mixture = refit_mixture(
            model.mixture, z, log_odds(model), weight, shares=shares, symmetric=config.unsigned
        )
        return model.replace(mixture=mixture)

    def one_round(index: Array, model: Model) -> Model:
        if model.coefficients is not None:
            ratio = _log_ratio(model.mixture, z, shares)
            adjust = jax.vmap(additive_adjustment, in_axes=(None, None, None, 0, None, 0))
            pooled = pooled_log_odds(model.mixture)
            coefficients = adjust(log_beta, aux, ratio, other_folds, pooled, model.coefficients)
            model = model.replace(coefficients=coefficients)
        return jax.lax.cond(index < config.refits, refit, lambda model: model, model)

    model = jax.lax.fori_loop(0, config.refits + 1, one_round, model)
    return model.replace(
        overlap=null_overlap(model.mixture, jax.nn.sigmoid(log_odds(model)), weight)
    )


def report(progress: Progress, done: Array) -> None:
    """Tell the host what share of the work is done."""
    jax.debug.callback(lambda share: progress(float(share)), done)
