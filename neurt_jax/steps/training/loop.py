"""Cross-fitted minibatch training, as one loop over all folds and penalties."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from neurt_jax.steps.common.folds import Count
from neurt_jax.steps.prior.network import Params, for_training, network_output
from neurt_jax.steps.training.objective import Penalty, weight_penalty

_LEARNING_RATE = 0.03  # Tuned on `SCENARIOS`.
_MIN_STEPS = 100  # Few tests make few batches, but Adam needs this many steps to settle.
_BUDGETED_EPOCHS = 10  # Under a limit on steps, how often the held-out loss is checked.


class Batch(NamedTuple):
    """Tests as training sees them."""

    features: Float[Array, "n d"]
    aux: Float[Array, "n k"]
    log_likelihood_ratio: Float[Array, " n"]
    weight: Float[Array, " n"]


class Objective(NamedTuple):
    """What training minimises, and how."""

    network: nn.Module
    log_likelihood: Callable[[Float[Array, "n 2"], Batch], Float[Array, " n"]]
    """Of each test of a batch, given the network's (log a, log b)."""
    penalties: tuple[Penalty, ...] = (Penalty(),)
    """Candidates. Each fold trains a network with each of them."""
    optimizer: optax.GradientTransformation | None = None
    """None for Adam with a cosine decay."""


class Budget(NamedTuple):
    """How long training runs. The first four fields are those of ``Config``."""

    epochs: int = 60
    batch_size: int | None = 512
    max_steps: int | None = 700
    validation_fraction: float = 0.0
    epoch_share: float = 1.0
    """Of the epochs that those give, the share that is run."""
    step_share: float | Array = 1.0
    """Likewise, of the steps in each epoch. This one may be traced."""


class Training(NamedTuple):
    """What happened in training."""

    held_out_loss: Float[Array, "epochs+1 folds penalties"]
    best_epoch: Int[Array, "folds penalties"]
    best_penalty: Int[Array, " folds"]
    skipped: Float[Array, ""]
    """The share of updates whose gradient was not finite, and was ignored."""


class Schedule(NamedTuple):
    """The sizes of a training run."""

    epochs: int
    steps_per_epoch: Count
    batch_size: Count
    validation: Count
    """Tests set aside from each training part. With 0, the other folds pick the epoch."""


def plan_training(budget: Budget, tests: Count, folds: int) -> Schedule:
    """The schedule for this many tests. It is static if their count is."""
    xp = jnp if isinstance(tests, jax.Array) else np
    part = tests - tests // folds
    validation = xp.round(budget.validation_fraction * part).astype(int)
    validation = xp.maximum(validation, int(budget.validation_fraction > 0))
    batch_size = budget.batch_size or xp.where(tests <= 1000, 10, 60)
    batch_size = xp.maximum(xp.minimum(batch_size, part - validation), 1)
    epochs, per_epoch = budget.epochs, xp.maximum(-(-(part - validation) // batch_size), 1)
    if budget.max_steps is not None:
        steps = xp.clip(epochs * per_epoch, min(_MIN_STEPS, budget.max_steps), budget.max_steps)
        epochs = min(epochs, _BUDGETED_EPOCHS, budget.max_steps)
        per_epoch = steps // epochs
    return Schedule(max(round(budget.epoch_share * epochs), 1), per_epoch, batch_size, validation)


def train(
    key: PRNGKeyArray,
    params: Params,
    data: Batch,
    fold: Int[Array, " n"],
    objective: Objective,
    budget: Budget = Budget(),  # noqa: B008 (a tuple)
    on_epoch: Callable[[Array], None] | None = None,
) -> tuple[Params, Training]:
    """Train a network for each fold and penalty, and keep each one's best held-out epoch.

    Fold k's networks never train on fold k, nor does that fold's loss pick their epoch or penalty.

    Args:
        key: For dropout.
        params: Where the networks start, with leading axes (folds, penalties).
        data: The tests, in random order. Any with weight 0 must come last.
        fold: Each test's fold.
        objective: The network, the log likelihood, the penalties and the optimiser.
        budget: How long to train.
        on_epoch: Called, while tracing, with the share of the epochs done.

    Returns:
        The trained parameters, in the same shape, and a record that names each fold's best penalty.

    Examples:
        >>> from neurt_jax import steps
        >>> key, network, x = jax.random.key(0), steps.PriorNetwork(()), jnp.sin(jnp.arange(200.0))
        >>> data = Batch(x[:, None], jnp.zeros((200, 0)), 3 * x, jnp.ones(200))
        >>> start = steps.init_network(network, key, data.features)
        >>> start = jax.tree.map(lambda leaf: jnp.tile(leaf, (2, 1, 1)), start)
        >>> objective = Objective(network, lambda ab, b: steps.log_marginal_likelihood(ab, b[2]))
        >>> params, _ = train(key, start, data, jnp.arange(200) % 2, objective)
        >>> bool((params["linear"] > 1).all())
        True
    """
    (folds, penalties), dtype = jax.tree.leaves(params)[0].shape[:2], data.weight.dtype
    network, rows = for_training(objective.network), len(fold)
    count, total_weight = jnp.maximum((data.weight > 0).sum(), 1), data.weight.sum()
    # Arrays are as long as the schedule for every row needs. The true count says how much is used.
    schedule, longest = plan_training(budget, count, folds), plan_training(budget, rows, folds)
    steps_per_epoch = jnp.ceil(budget.step_share * schedule.steps_per_epoch).astype(int)
    data = data._replace(weight=data.weight * count.astype(dtype) / jnp.maximum(total_weight, 1))

    order, outside = _others_first(fold, data.weight > 0, folds)
    validation = jnp.minimum(schedule.validation, outside // 2)
    part = outside - validation
    if longest.validation:
        held_out = _minibatch(data, order[:, : longest.validation], validation)
    else:
        size = jnp.minimum(count - outside, count // folds)
        held_out = _minibatch(data, order[:, ::-1][:, : rows // folds], size)

    steps = (schedule.epochs * steps_per_epoch).astype(dtype)
    optimizer = objective.optimizer or _cosine_adam(steps)
    params, unpack = _as_vectors(params) if objective.optimizer is None else (params, lambda p: p)
    strengths = jax.tree.map(lambda *values: jnp.array(values, dtype), *objective.penalties)
    tests = jnp.maximum(total_weight * part.astype(dtype) / count.astype(dtype), 1)
    # Constant inputs must not strengthen a penalty.
    inputs = (data.features != data.features[:1]).any(0).sum().astype(dtype)
    relative_sizes = (count - outside).astype(dtype) * folds / count.astype(dtype)

    def mean_loss(params: Params, minibatch: PyTree, key: Array | None) -> tuple[Array, Array]:
        batch, share = minibatch
        log_beta = network_output(network, params, batch.features, key)
        log_likelihood = objective.log_likelihood(log_beta, batch)
        return -jnp.dot(share * batch.weight, log_likelihood, precision="highest"), log_beta

    def update(
        state: PyTree, minibatch: PyTree, key: Array, tests: Array, penalty: Penalty
    ) -> PyTree:
        def loss(params: Params) -> Array:
            total, log_beta = mean_loss(params := unpack(params), minibatch, key)
            if any(isinstance(p.output, jax.Array) or p.output for p in objective.penalties):
                total += penalty.output * minibatch[1] @ jnp.exp(2 * log_beta).mean(1)
            return total + weight_penalty(network, params, penalty, tests, inputs)

        params, optimizer_state, skipped = state
        gradient = jax.grad(loss)(params)
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state, params)
        return optax.apply_updates(params, updates), optimizer_state, skipped + ~finite

    def step(index: Array, carry: PyTree) -> PyTree:
        # Each fold's batches go round its training part. One batch goes round once at most.
        state, start = carry
        size, length = jnp.minimum(schedule.batch_size, part), part[:, None]
        places = start[:, None] + jnp.arange(longest.batch_size)[None]
        places = validation[:, None] + jnp.where(places < length, places, places - length)
        chosen = order.ravel().take(places + rows * jnp.arange(folds)[:, None], mode="clip")
        minibatch = _minibatch(data, chosen, size)
        keys = jax.random.split(jax.random.fold_in(key, index), folds)
        each_penalty = jax.vmap(update, (0, None, None, None, 0))
        state = jax.vmap(each_penalty, (0, 0, 0, 0, None))(state, minibatch, keys, tests, strengths)
        return state, (start + size) % jnp.maximum(part, 1)

    def epoch(carry: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        state, start, best_params, best_loss = carry
        # Epoch 0 takes no step, so the starting point competes too.
        first = jnp.maximum(index - 1, 0) * steps_per_epoch
        state, start = jax.lax.fori_loop(first, index * steps_per_epoch, step, (state, start))
        evaluate = jax.vmap(
            lambda params, tests: mean_loss(unpack(params), tests, None)[0], (0, None)
        )
        criterion = losses = jax.vmap(evaluate)(state[0], held_out)
        if not longest.validation:
            summed = losses * relative_sizes[:, None]
            criterion = summed.sum(0, keepdims=True) - summed
        criterion = jnp.where(jnp.isfinite(criterion), criterion, jnp.inf)
        if on_epoch is not None:
            on_epoch(index / schedule.epochs)

        def better(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(criterion < best_loss, range(2, new.ndim)), new, old)

        best_params = jax.tree.map(better, state[0], best_params)
        return (state, start, best_params, jnp.minimum(criterion, best_loss)), (losses, criterion)

    zeros = jnp.zeros((folds, penalties), dtype)
    state = params, jax.vmap(jax.vmap(optimizer.init))(params), zeros
    carry = state, jnp.zeros_like(part), params, zeros + jnp.inf
    carry, (losses, criteria) = jax.lax.scan(epoch, carry, jnp.arange(schedule.epochs + 1))
    (*_, skipped), _, params, best_loss = carry
    record = Training(losses, criteria.argmin(0), best_loss.argmin(1), skipped.mean() / steps)
    return jax.vmap(jax.vmap(unpack))(params), record


def _others_first(fold: Array, real: Array, folds: int) -> tuple[Int[Array, "folds n"], Array]:
    """For each fold, the other folds' rows in order, then its own from the end; and their count."""
    rows, is_other = jnp.arange(len(fold)), real[None] & (fold[None] != jnp.arange(folds)[:, None])
    others = jnp.cumsum(is_other, axis=1)
    places = jnp.where(is_other, others - 1, len(fold) - 1 - rows[None] + others)
    order = jax.vmap(lambda places: jnp.zeros_like(rows).at[places].set(rows, unique_indices=True))
    return order(places), others[:, -1]


def _minibatch(data: Batch, rows: Array, size: Array) -> tuple[Batch, Float[Array, "folds m"]]:
    """For each fold, the first ``size`` of its ``rows``; and each row's part in a mean of those."""
    inside = (jnp.arange(rows.shape[1])[None] < size[:, None]).astype(data.weight.dtype)
    batch = jax.tree.map(lambda column: jnp.take(column, rows, axis=0, mode="clip"), data)
    share = inside / jnp.maximum(size, 1).astype(inside.dtype)[:, None]
    return batch._replace(weight=batch.weight * inside), share


def _cosine_adam(steps: Array) -> optax.GradientTransformation:
    """Optax's own cosine schedule needs a static count of steps."""
    return optax.adam(lambda step: _LEARNING_RATE * (1 + jnp.cos(jnp.pi * step / steps)) / 2)


def _as_vectors(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    """Each network's weights as one vector, which compiles to fewer kernels; and the way back."""
    unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0, 0], params))[1]
    return jax.vmap(jax.vmap(lambda network: ravel_pytree(network)[0]))(params), unpack
