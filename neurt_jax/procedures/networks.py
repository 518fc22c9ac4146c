"""How the rules call `steps.train`: their loss, their budget, and where the networks start."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model, pooled_log_odds
from neurt_jax.procedures.sample import Sample
from neurt_jax.steps.prior.network import Params
from neurt_jax.steps.training.loop import fresh_candidates

_BATCH_SHARE = 0.2  # Of the training tests. A larger batch takes longer and finds no more.
# Weights that start at the size for all 32 components are too small to find an interaction. They
# get the size for those in use, and for at most this many. Tuned on embeddings of rank 8 to 96.
_STARTING_INPUTS = 8


def training_budget(config: Config) -> steps.Budget:
    """The config's. The default batch is made smaller for a small sample."""
    budget = steps.Budget(
        config.epochs, config.batch_size, config.max_steps, config.validation_fraction
    )
    is_default = config.batch_size == Config.batch_size
    return budget._replace(batch_share=_BATCH_SHARE) if is_default else budget


def fresh_networks(
    key: PRNGKeyArray, model: Model, inputs: Array, sample: Sample, config: Config
) -> Params:
    """The config's prior network, untrained, for each fold and penalty."""
    penalties = len(config.penalties_for(model.network_inputs, bool(sample.validation)))
    folds = 1 if sample.validation else config.folds
    params = fresh_candidates(key, config.module, inputs, folds, penalties, is_prior=True)
    return jax.tree.map(lambda leaf: leaf.astype(model.dtype), params)


def train_networks(
    key: PRNGKeyArray,
    model: Model,
    inputs: Array,
    log_ratio: Float[Array, " m"],
    sample: Sample,
    config: Config,
    budget: steps.Budget,
    start: Params,
    on_epoch: Callable[[Array], None] | None = None,
) -> steps.Trained:
    """Maximise the marginal likelihood, with a network for each fold and penalty."""
    grid_points = config.grid_points if config.integration == "grid" else None

    def with_projection(columns: tuple[Array, Array, Array], weight: Array) -> PyTree:
        batch = steps.Batch(*columns, weight)
        is_papers = type(config.adjuster) is steps.PaperAdjustment and model.aux_columns
        return batch, steps.paper_projection(batch.aux, weight) if is_papers else None

    def loss(log_beta: Array, prepared: PyTree, _: Array) -> Array:
        batch, projection = prepared
        if projection is None:
            log_beta = config.adjuster.in_training(log_beta, batch, pooled_log_odds(model.mixture))
        else:
            log_beta = projection(log_beta)
        return -steps.log_marginal_likelihood(
            log_beta, batch.log_likelihood_ratio, grid_points=grid_points
        )

    trained = steps.train(
        key,
        config.network,
        loss,
        inputs,
        (*model.split(sample.covariates), log_ratio),
        weight=None if sample.is_whole else sample.sampling_weight,
        optimizer=config.optimizer,
        penalty=config.penalties_for(model.network_inputs, bool(sample.validation)),
        budget=budget,
        fold=None if sample.validation else sample.fold,
        folds=1 if sample.validation else config.folds,
        validation=sample.validation,
        start=start,
        shuffle=False,
        on_epoch=on_epoch,
        prepare=with_projection,
    )
    if not sample.validation:
        return trained
    return trained._replace(params=jax.tree.map(lambda leaf: leaf[None], trained.params))


def start_from_components(
    key: PRNGKeyArray,
    model: Model,
    networks: Params,
    log_ratio: Float[Array, " m"],
    sample: Sample,
    config: Config,
) -> Params:
    """Start each fold's first candidate from a network trained on the principal components of x.

    A network overfits when each direction that matters is spread over hundreds of noisy columns.
    Training goes on with all of them, and keeps this start unless a later epoch does better.
    """
    network, (features, _) = config.module, model.split(sample.covariates)
    aux = jnp.eye(model.network_inputs - model.x_columns, dtype=features.dtype)
    projection = jax.scipy.linalg.block_diag(sample.components, aux)
    # Without squared terms, the projection can be moved into the first weights.
    narrow, inputs = config.replace(network=network.clone(squares=False)), features @ projection
    start_key, key = jax.random.split(key)
    start = fresh_networks(start_key, model, inputs, sample, narrow)
    used = jnp.clip(projection.any(0).sum(), 1, _STARTING_INPUTS)
    start["entry"]["kernel"] *= jnp.sqrt(projection.shape[1] / used).astype(model.dtype)
    budget = training_budget(config)
    trained = train_networks(key, model, inputs, log_ratio, sample, narrow, budget, start)
    wide = jax.vmap(lambda params: network.before_projection(params, projection))(trained.params)
    return jax.tree.map(lambda fresh, learnt: fresh.at[:, 0].set(learnt), networks, wide)
