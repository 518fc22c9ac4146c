"""Cross-fitted minibatch training, as one loop over all folds and penalties."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from neurt_jax.steps.common.sampling import Count
from neurt_jax.steps.prior.network import Params, apply_network
from neurt_jax.steps.training.penalty import Penalty, weight_penalty


class Batch(NamedTuple):
    """Tests as training sees them."""

    features: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    log_likelihood_ratio: Float[Array, " n"]
    weight: Float[Array, " n"]


class Schedule(NamedTuple):
    """Sizes of a training run. All but the epochs may be traced."""

    epochs: int
    steps_per_epoch: Count
    batch_size: Count
    validation: Count
    """Tests set aside from each training part. With 0, the other folds pick the epoch."""


class Plan(NamedTuple):
    """Which tests a network trains on, and for how long."""

    bounds: Int[Array, " folds+1"]
    """Where each fold starts among the tests, and where the last ends."""
    schedule: Schedule
    room: Schedule
    """Static sizes, at least as large as those of ``schedule``."""


class Objective(NamedTuple):
    """What training minimises, and how."""

    network: nn.Module
    log_likelihood: Callable[[Float[Array, "n 2"], Batch], Float[Array, " n"]]
    penalties: tuple[Penalty, ...]
    optimizer: optax.GradientTransformation
    features: Float[Array, ""]
    """How many inputs vary. Constant ones, such as padding, must not strengthen a penalty."""
    flat: bool = False
    """Whether the optimiser may take the weights as one vector, which compiles to fewer kernels."""


class Training(NamedTuple):
    """What happened in training."""

    held_out_loss: Float[Array, "epochs+1 folds penalties"]
    best_epoch: Int[Array, "folds penalties"]
    best_penalty: Int[Array, " folds"]
    skipped: Float[Array, ""]
    """The share of updates whose gradient was not finite, and was ignored."""


class _State(NamedTuple):
    """A network for each fold and penalty, as it trains."""

    params: Params
    optimizer: optax.OptState
    skipped: Float[Array, "folds penalties"]


class _Best(NamedTuple):
    params: Params
    loss: Float[Array, "folds penalties"]

    def updated(self, params: Params, loss: Array) -> "_Best":
        def keep(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(loss < self.loss, range(2, new.ndim)), new, old)

        return _Best(jax.tree.map(keep, params, self.params), jnp.minimum(loss, self.loss))


class _Draw(NamedTuple):
    """A batch of static length. Its weights are 0 beyond its true size."""

    batch: Batch
    share: Float[Array, " n"]
    """Each row's part in a mean over the batch."""


def _draw(data: Batch, rows: Array, size: Array) -> _Draw:
    """For each fold, the first ``size`` of its ``rows``."""
    inside = (jnp.arange(rows.shape[1])[None] < size[:, None]).astype(data.weight.dtype)
    batch = jax.tree.map(lambda column: column[rows], data)
    share = inside / jnp.maximum(size, 1).astype(inside.dtype)[:, None]
    return _Draw(batch._replace(weight=batch.weight * inside), share)


def _wrapped(values: Array, length: Array) -> Array:
    return jnp.where(values < length, values, values - length)


def _mean_loss(objective: Objective, log_beta: Array, draw: _Draw) -> Array:
    weight = draw.share * draw.batch.weight
    return -jnp.sum(weight * objective.log_likelihood(log_beta, draw.batch))


def _update(
    objective: Objective,
    unpack: Callable[[Params], Params],
    state: _State,
    draw: _Draw,
    key: Array,
    tests: Array,
    strength: Penalty,
) -> _State:
    """One step of one network."""

    def loss(packed: Params) -> Array:
        params = unpack(packed)
        log_beta = apply_network(objective.network, params, draw.batch.features, key)
        total = _mean_loss(objective, log_beta, draw)
        if any(isinstance(p.output, jax.Array) or p.output for p in objective.penalties):
            total += strength.output * draw.share @ jnp.exp(2 * log_beta).mean(1)
        return total + weight_penalty(
            objective.network, params, strength, tests, objective.features
        )

    gradient = jax.grad(loss)(state.params)
    finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
    gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
    updates, optimizer = objective.optimizer.update(gradient, state.optimizer, state.params)
    return _State(optax.apply_updates(state.params, updates), optimizer, state.skipped + ~finite)


def _packed(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    """Each network's weights as a vector, and the function that takes one apart."""
    unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0, 0], params))[1]
    return jax.vmap(jax.vmap(lambda own: ravel_pytree(own)[0]))(params), unpack


def train(
    key: PRNGKeyArray,
    params: Params,
    data: Batch,
    objective: Objective,
    plan: Plan,
    on_epoch: Callable[[Array], None] | None = None,
) -> tuple[Params, Training]:
    """Train a network for each fold and penalty, keeping each one's best held-out epoch.

    ``params`` has leading axes (folds, penalties). ``data`` lies fold after fold, each in random
    order; network k never trains on fold k, nor does that fold's loss pick its epoch.
    """
    (bounds, schedule, room), dtype = plan, data.weight.dtype
    folds, slots, sizes = len(bounds) - 1, bounds[-1], jnp.diff(bounds)
    validation = jnp.minimum(schedule.validation, (slots - sizes) // 2)
    part = slots - sizes - validation
    tests = jnp.maximum(data.weight.sum() * part.astype(dtype) / slots.astype(dtype), 1)
    data = data._replace(weight=data.weight * slots / jnp.maximum(data.weight.sum(), 1))
    strengths = jax.tree.map(lambda *values: jnp.array(values, dtype), *objective.penalties)
    params, unpack = _packed(params) if objective.flat else (params, lambda own: own)
    if room.validation:
        rows = (bounds[1:, None] + jnp.arange(room.validation)[None]) % slots
        held_out = _draw(data, rows, validation)
    else:
        rows = (bounds[:-1, None] + jnp.arange(len(data.weight) // folds)[None]) % slots
        held_out = _draw(data, rows, jnp.minimum(sizes, slots // folds))

    def step(index: Array, state: _State) -> _State:
        # Division is slow, and a batch goes round its training part once at most.
        length = jnp.maximum(part, 1)[:, None]
        positions = index * schedule.batch_size % length + jnp.arange(room.batch_size)[None]
        positions = jnp.minimum(_wrapped(positions, length), length - 1)
        rows = _wrapped((bounds[1:] + validation)[:, None] % slots + positions, slots)
        draw = _draw(data, rows, jnp.minimum(schedule.batch_size, part))
        keys = jax.random.split(jax.random.fold_in(key, index), folds)
        each_penalty = jax.vmap(lambda *a: _update(objective, unpack, *a), (0, None, None, None, 0))
        return jax.vmap(each_penalty, (0, 0, 0, 0, None))(state, draw, keys, tests, strengths)

    def evaluate(params: Params, draw: _Draw) -> Array:
        log_beta = apply_network(objective.network, unpack(params), draw.batch.features)
        return _mean_loss(objective, log_beta, draw)

    def epoch(carry: tuple[_State, _Best], index: Array) -> tuple[tuple[_State, _Best], PyTree]:
        state, best = carry
        # Epoch 0 takes no step, so the starting point competes too.
        first, steps = jnp.maximum(index - 1, 0), schedule.steps_per_epoch
        state = jax.lax.fori_loop(first * steps, index * steps, step, state)
        criterion = losses = jax.vmap(jax.vmap(evaluate, (0, None)))(state.params, held_out)
        if not room.validation:
            summed = losses * (sizes * folds / slots).astype(dtype)[:, None]
            criterion = summed.sum(0, keepdims=True) - summed
        criterion = jnp.where(jnp.isfinite(criterion), criterion, jnp.inf)
        if on_epoch is not None:
            on_epoch(index / schedule.epochs)
        return (state, best.updated(state.params, criterion)), (losses, criterion)

    zeros = jnp.zeros((folds, len(objective.penalties)), dtype)
    state = _State(params, jax.vmap(jax.vmap(objective.optimizer.init))(params), zeros)
    (state, best), (losses, criteria) = jax.lax.scan(
        epoch, (state, _Best(params, zeros + jnp.inf)), jnp.arange(schedule.epochs + 1)
    )
    skipped = state.skipped.mean() / (schedule.epochs * schedule.steps_per_epoch)
    trained = jax.vmap(jax.vmap(unpack))(best.params)
    return trained, Training(losses, criteria.argmin(0), best.loss.argmin(1), skipped)
