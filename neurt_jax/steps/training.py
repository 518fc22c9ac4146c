"""Step 4: cross-fitted minibatch training, as one loop over all folds and penalties."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from neurt_jax.steps.network import Params, apply_network
from neurt_jax.steps.penalty import Penalty, weight_penalty


class Batch(NamedTuple):
    """Tests as training sees them."""

    features: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    log_likelihood_ratio: Float[Array, " n"]
    weight: Float[Array, " n"]


class Schedule(NamedTuple):
    """Static sizes of a training run."""

    epochs: int
    steps_per_epoch: int
    batch_size: int
    validation: int
    """Tests set aside from each training part. With 0, the other folds pick the epoch."""


class Training(NamedTuple):
    """What happened in training."""

    held_out_loss: Float[Array, "epochs+1 folds penalties"]
    best_epoch: Int[Array, "folds penalties"]
    best_penalty: Int[Array, " folds"]
    skipped: Float[Array, ""]
    """The share of updates whose gradient was not finite, and was ignored."""


def _each_network(function: Callable, *per_penalty: int | None) -> Callable:
    """Map over folds, then penalties. The last argument, the strengths, is shared by folds."""
    inner = jax.vmap(function, in_axes=(*per_penalty, 0))
    return jax.vmap(inner, in_axes=(*[0] * len(per_penalty), None))


def train(
    key: PRNGKeyArray,
    network: nn.Module,
    params: Params,
    data: Batch,
    *,
    log_likelihood: Callable[[Float[Array, "n 2"], Batch], Float[Array, " n"]],
    optimizer: optax.GradientTransformation,
    penalties: tuple[Penalty, ...],
    schedule: Schedule,
    on_epoch: Callable[[Array], None] | None = None,
) -> tuple[Params, Training]:
    """Train a network for each fold and penalty, keeping each one's best held-out epoch.

    ``params`` has leading axes (folds, penalties). ``data`` is in random order, fold after
    fold; network k never trains on fold k, nor does that fold's loss pick its epoch.
    """
    folds = len(jax.tree.leaves(params)[0])
    slots, dtype = len(data.weight), data.weight.dtype
    size = slots // folds
    tests = data.weight.sum() * (1 - (size + schedule.validation) / slots)
    data = data._replace(weight=data.weight / data.weight.mean())
    strengths = jax.tree.map(lambda *values: jnp.array(values, dtype), *penalties)

    def after_fold(positions: Array) -> Batch:
        rows = (jnp.arange(1, folds + 1)[:, None] * size + positions[None]) % slots
        return jax.tree.map(lambda column: column[rows], data)

    held_out = after_fold(
        jnp.arange(schedule.validation) if schedule.validation else jnp.arange(-size, 0)
    )

    def loss(params: Params, batch: Batch, key: PRNGKeyArray, strength: Penalty) -> Array:
        log_beta = apply_network(network, params, batch.features, key)
        total = -jnp.mean(batch.weight * log_likelihood(log_beta, batch))
        if any(penalty.output for penalty in penalties):
            total += strength.output * jnp.mean(jnp.exp(2 * log_beta))
        return total + weight_penalty(network, params, strength, tests)

    def update(
        params: Params, state: optax.OptState, batch: Batch, key: PRNGKeyArray, strength: Penalty
    ) -> tuple[Params, optax.OptState, Array]:
        gradient = jax.grad(loss)(params, batch, key, strength)
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, (~finite).astype(dtype)

    def step(index: Array, carry: tuple) -> tuple:
        params, state, skipped = carry
        positions = index * schedule.batch_size + jnp.arange(schedule.batch_size)
        training_size = slots - size - schedule.validation
        batch = after_fold(schedule.validation + positions % training_size)
        keys = jax.random.split(jax.random.fold_in(key, index), folds)
        params, state, skip = _each_network(update, 0, 0, None, None)(
            params, state, batch, keys, strengths
        )
        return params, state, skipped + skip.mean()

    def evaluate(params: Params, batch: Batch, _: Penalty) -> Array:
        log_beta = apply_network(network, params, batch.features)
        return -jnp.mean(batch.weight * log_likelihood(log_beta, batch))

    def epoch(carry: tuple, index: Array) -> tuple[tuple, tuple[Array, Array]]:
        running, best, least = carry
        # Epoch 0 takes no step, so the starting point competes too.
        first, last = jnp.maximum(index - 1, 0), index
        steps = schedule.steps_per_epoch
        running = jax.lax.fori_loop(first * steps, last * steps, step, running)
        losses = _each_network(evaluate, 0, None)(running[0], held_out, strengths)
        criterion = losses if schedule.validation else losses.sum(0, keepdims=True) - losses
        criterion = jnp.where(jnp.isfinite(criterion), criterion, jnp.inf)
        better = criterion < least
        best = jax.tree.map(
            lambda new, old: jnp.where(jnp.expand_dims(better, range(2, new.ndim)), new, old),
            running[0],
            best,
        )
        if on_epoch is not None:
            on_epoch(index / schedule.epochs)
        return (running, best, jnp.minimum(criterion, least)), (losses, criterion)

    running = params, jax.vmap(jax.vmap(optimizer.init))(params), jnp.zeros((), dtype)
    start = running, params, jnp.full((folds, len(penalties)), jnp.inf, dtype)
    (running, best, least), (losses, criteria) = jax.lax.scan(
        epoch, start, jnp.arange(schedule.epochs + 1)
    )
    skipped = running[2] / (schedule.epochs * schedule.steps_per_epoch)
    return best, Training(losses, criteria.argmin(0), least.argmin(1), skipped)
