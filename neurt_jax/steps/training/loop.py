"""Minibatch training, as one loop over all folds and penalties."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import by_row
from neurt_jax.steps.common.contracts import Integers, Probabilities, Weights, checked
from neurt_jax.steps.common.folds import shuffled_rows
from neurt_jax.steps.common.tracing import require_auto_mesh, require_static
from neurt_jax.steps.prior.from_nnx import Network, as_linen
from neurt_jax.steps.prior.network import (
    Params,
    float_type,
    for_training,
    fresh_params,
    network_output,
)
from neurt_jax.steps.training.objective import AnyPenalty, Penalty, penalty_by_number
from neurt_jax.steps.training.schedule import Budget, plan_training

_LEARNING_RATE = 0.03  # Tuned on `SCENARIOS`.
_BUDGET = 1, 1, 1, Probabilities(), Weights(), Weights(), Weights()

Loss = Callable[[Array, PyTree, Float[Array, " m"]], Float[Array, " m"]]


class Training(NamedTuple):
    """What happened in training."""

    held_out_loss: Float[Array, "epochs+1 folds penalties"]
    best_epoch: Int[Array, "folds penalties"]
    best_penalty: Int[Array, " folds"]
    skipped: Float[Array, ""]
    """The share of updates whose gradient was not finite, and was ignored."""


class Trained(NamedTuple):
    """The result of ``train``."""

    params: Params
    """Of the best epoch and penalty. If ``fold`` was given, they have a leading axis of folds."""
    candidates: Params
    """Of every penalty's best epoch, with leading axes (folds, penalties): a later ``start``."""
    record: Training
    """The held-out loss by epoch, the best epochs and penalties, and the share of updates that
    were skipped as their gradient was not finite."""


class _Minibatch(NamedTuple):
    """Some tests for each fold. Places beyond a batch's size have no weight."""

    x: Array
    data: PyTree
    weight: Float[Array, "folds m"]
    share: Float[Array, "folds m"]
    """Each place's part in a mean over the batch."""


@checked(pools=True, weight=Weights("n"), fold=Integers("n"), folds=1, budget=_BUDGET)
def train(
    key: PRNGKeyArray,
    network: Network,
    loss: Loss,
    x: Shaped[Array, "n ..."],
    data: PyTree,
    *,
    weight: Shaped[Array, " n"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    penalty: AnyPenalty | Sequence[AnyPenalty] = Penalty(),  # noqa: B008 (a tuple)
    budget: Budget = Budget(),  # noqa: B008 (a tuple)
    fold: Int[Array, " n"] | None = None,
    folds: int = 1,
    start: Params = None,
    shuffle: bool = True,
    on_epoch: Callable[[Array], None] | None = None,
) -> Trained:
    """Minimise the mean of any loss, plus a penalty, by minibatch descent.

    It keeps the epoch and the penalty with the least held-out loss. That is measured on the
    budget's ``validation_fraction``, or else on the other folds. With neither, the last epoch is
    kept. Numbers in the optimiser and the penalties may be traced.

    Args:
        key: For the starting weights, the order of the tests, and dropout.
        network: A flax linen or NNX module, which takes a batch of ``x``.
        loss: ``loss(output, data, weight)`` gives a value for each test of a batch, from the
            network's output and those tests' ``data``. The weights are applied afterwards, so only
            a loss that pools the batch needs them.
        x: The network's input, with a row for each test.
        data: What else the loss needs: a pytree of arrays, with a row for each test.
        weight: How many tests each row stands for. A row with 0 or False is left out.
        optimizer: From optax; None for Adam with a cosine decay from a rate of 0.03.
        penalty: A `Penalty`; a function of the parameters, which is added to the mean loss; or a
            list of these to choose from.
        budget: How long to train.
        fold: Each test's fold. A network is then trained for each fold, all at once, and fold k's
            never trains on fold k, nor does that fold's loss pick its epoch or penalty.
        folds: How many folds there are.
        start: The ``candidates`` of an earlier call, to train further; None for fresh weights.
        shuffle: False if the rows are in random order already.
        on_epoch: Called, while tracing, with the share of the epochs done.

    Returns:
        The parameters, for `apply_network`, and a record of the training.

    Examples:
        >>> import flax.linen as nn
        >>> x = jnp.linspace(-1, 1, 200)[:, None]
        >>> squared_error = lambda output, y, weight: (output[:, 0] - y) ** 2
        >>> trained = train(jax.random.key(0), nn.Dense(1), squared_error, x, x[:, 0] / 2)
        >>> round(float(trained.params["kernel"][0, 0]), 1)
        0.5
    """
    is_one = isinstance(penalty, Penalty) or callable(penalty)
    penalties: Sequence[AnyPenalty] = (penalty,) if is_one else penalty  # type: ignore[assignment]
    penalties = [p if callable(p) else _penalty(p) for p in penalties]
    _check(x, data, weight, fold, folds, len(penalties), budget)
    module, rows = as_linen(network), len(x)
    x, data = jax.tree.map(jnp.asarray, (x, data))
    dtype = float_type(x if start is None else jax.tree.leaves(start)[0])
    weight = jnp.ones(rows, dtype) if weight is None else jnp.asarray(weight, dtype)
    if start is None or shuffle:
        key, start_key, order_key = jax.random.split(key, 3)
    if start is None:
        start = fresh_candidates(start_key, module, x, folds, len(penalties))
    module = for_training(module)

    # Arrays are as long as the schedule for every row needs. The true count says how much is used.
    is_test, total_weight = weight > 0, weight.sum()
    count = jnp.maximum(is_test.sum(), 1)
    schedule, longest = plan_training(budget, count, folds), plan_training(budget, rows, folds)
    steps_per_epoch = jnp.ceil(budget.step_share * jnp.asarray(schedule.steps_per_epoch, dtype))
    steps, steps_per_epoch = schedule.epochs * steps_per_epoch, steps_per_epoch.astype(int)
    weight *= count.astype(dtype) / jnp.maximum(total_weight, 1)

    def minibatch(chosen: Int[Array, "folds m"], size: Int[Array, " folds"]) -> _Minibatch:
        inside = (jnp.arange(chosen.shape[1])[None] < size[:, None]).astype(dtype)
        columns = jax.tree.map(lambda a: jnp.take(a, chosen, 0, mode="clip"), (x, data, weight))
        share = inside / jnp.maximum(size, 1).astype(dtype)[:, None]
        return _Minibatch(columns[0], columns[1], columns[2] * inside, share)

    visits = shuffled_rows(order_key, is_test, jnp.arange(rows)) if shuffle else None
    order, outside = _others_first(fold, folds, is_test, visits)
    validation = jnp.minimum(schedule.validation, outside // 2)
    part = outside - validation
    if longest.validation:
        held_out = minibatch(order[:, : longest.validation], validation)
    elif fold is None:  # Nothing is held out, so the record is of one batch's training loss.
        held_out = minibatch(order[:, : longest.batch_size], jnp.minimum(schedule.batch_size, part))
    else:
        size = jnp.minimum(count - outside, count // folds)
        held_out = minibatch(order[:, ::-1][:, : rows // folds], size)

    params, unpack = _as_vectors(start) if optimizer is None else (start, lambda params: params)
    optimizer = optimizer or _cosine_adam(steps)
    tests = jnp.maximum(total_weight * part.astype(dtype) / count.astype(dtype), 1)
    # Constant inputs must not strengthen a penalty.
    inputs = (x != x[is_test.argmax()][None]).any(0, where=by_row(is_test, x)).sum().astype(dtype)
    penalise = penalty_by_number(module, penalties, inputs)

    def mean_loss(params: Params, batch: _Minibatch, key: Array | None) -> tuple[Array, Array]:
        output = network_output(module, params, batch.x, key)
        losses = loss(output, batch.data, batch.weight)
        if jnp.shape(losses) != batch.weight.shape:
            raise ValueError(
                f"loss must give a value for each test; for {len(batch.weight)} tests it gave "
                f"shape {jnp.shape(losses)}"
            )
        return jnp.dot(batch.share * batch.weight, losses, precision="highest"), output

    def update(state: PyTree, batch: _Minibatch, key: Array, tests: Array, number: Array) -> PyTree:
        def objective(params: Params) -> Array:
            total, output = mean_loss(params := unpack(params), batch, key)
            return total + penalise(number, params, tests, output, batch.share)

        params, optimizer_state, skipped = state
        # Under `shard_map`, the gradient of weights that do not vary is summed over the devices.
        gradient = jax.grad(objective)(loops.varying_alike(params, lambda: objective(params)))
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step counts with floats.
            updates, optimizer_state = optimizer.update(gradient, optimizer_state, params)
            return optax.apply_updates(params, updates), optimizer_state, skipped + ~finite

    def step(index: Array, carry: PyTree) -> PyTree:
        # Each fold's batches go round its training part. One batch goes round once at most.
        state, first = carry
        size, length = jnp.minimum(schedule.batch_size, part), part[:, None]
        places = first[:, None] + jnp.arange(longest.batch_size)[None]
        places = validation[:, None] + jnp.where(places < length, places, places - length)
        chosen = order.ravel().take(places + rows * jnp.arange(folds)[:, None], mode="clip")
        keys = jax.random.split(jax.random.fold_in(key, index), folds)
        each_fold = jax.vmap(jax.vmap(update, (0, None, None, None, 0)), (0, 0, 0, 0, None))
        state = each_fold(state, minibatch(chosen, size), keys, tests, jnp.arange(len(penalties)))
        return state, (first + size) % jnp.maximum(part, 1)

    def criterion_of(losses: Float[Array, "folds penalties"], epoch: Array) -> Array:
        if longest.validation:
            return losses
        if fold is None:
            return 0 * losses - epoch.astype(dtype)
        summed = losses * ((count - outside).astype(dtype) * folds / count.astype(dtype))[:, None]
        return summed.sum(0, keepdims=True) - summed

    def epoch(carry: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        state, first, best_params, best_loss = carry
        # Epoch 0 takes no step, so the starting point competes too.
        done = jnp.maximum(index - 1, 0) * steps_per_epoch
        state, first = loops.fori_loop(done, index * steps_per_epoch, step, (state, first))
        evaluate = jax.vmap(lambda p, batch: mean_loss(unpack(p), batch, None)[0], (0, None))
        losses = jax.vmap(evaluate)(state[0], held_out)
        criterion = criterion_of(losses, index)
        criterion = jnp.where(jnp.isfinite(criterion), criterion, jnp.inf)
        if on_epoch is not None:
            on_epoch(index.astype(dtype) / schedule.epochs)

        def better(new: Array, old: Array) -> Array:
            return jnp.where(by_row(criterion < best_loss, new), new, old)

        best_params = jax.tree.map(better, state[0], best_params)
        return (state, first, best_params, jnp.minimum(criterion, best_loss)), (losses, criterion)

    zeros = jnp.zeros((folds, len(penalties)), dtype)
    state = params, jax.vmap(jax.vmap(optimizer.init))(params), zeros
    carry = state, jnp.zeros_like(part), params, zeros + jnp.inf
    carry, (losses, criteria) = loops.scan(epoch, carry, jnp.arange(schedule.epochs + 1))
    (*_, skipped), _, params, best_loss = carry
    record = Training(losses, criteria.argmin(0), best_loss.argmin(1), skipped.mean() / steps)
    candidates = jax.vmap(jax.vmap(unpack))(params)
    best = (0, record.best_penalty[0]) if fold is None else (jnp.arange(folds), record.best_penalty)
    return Trained(jax.tree.map(lambda leaf: leaf[best], candidates), candidates, record)


def fresh_candidates(
    key: PRNGKeyArray,
    network: nn.Module,
    x: Array,
    folds: int,
    penalties: int,
    *,
    is_prior: bool = False,
) -> Params:
    """Untrained weights for each fold and penalty. The penalties of a fold start alike."""
    keys = jax.random.split(key, folds)
    params = jax.vmap(lambda key: fresh_params(network, key, x, is_prior=is_prior))(keys)
    return jax.tree.map(lambda leaf: leaf[:, None].repeat(penalties, 1), params)


@checked(pools=False, penalty=(Weights(),) * len(Penalty._fields))
def _penalty(penalty: Penalty) -> Penalty:
    return penalty


def _check(
    x: Array,
    data: PyTree,
    weight: Array | None,
    fold: Array | None,
    folds: int,
    penalties: int,
    budget: Budget,
) -> None:
    require_auto_mesh(x, data)
    require_static(**budget._replace(step_share=1.0)._asdict())
    for name, tree in (("data", data), ("weight", weight), ("fold", fold)):
        for shape in {jnp.shape(leaf) for leaf in jax.tree.leaves(tree)}:
            if shape[:1] != (len(x),):
                raise ValueError(
                    f"{name} must have a row for each of the {len(x)} of x; got {shape}"
                )
    if (fold is None) != (folds == 1):
        raise ValueError("give both fold and folds, which must be at least 2, or neither")
    if not penalties or (penalties > 1 and fold is None and not budget.validation_fraction):
        raise ValueError("give one penalty; or several, with fold or a validation_fraction")


def _others_first(
    fold: Array | None, folds: int, is_test: Array, visits: Array | None
) -> tuple[Int[Array, "folds n"], Int[Array, " folds"]]:
    """For each fold, the other folds' tests in order, then its own from the end; and their count.

    The order is that of ``visits``, which lists the tests first, or else that of the rows.
    """
    rows = jnp.arange(len(is_test))
    fold = jnp.full(len(rows), -1) if fold is None else jnp.asarray(fold, int)
    if visits is not None:
        rows, fold, is_test = visits, fold[visits], rows < is_test.sum()
    is_other = is_test[None] & (fold[None] != jnp.arange(folds)[:, None])
    others = jnp.cumsum(is_other, axis=1)
    places = jnp.where(is_other, others - 1, len(rows) - jnp.cumsum(is_test)[None] + others)
    places = jnp.where(is_test[None], places, len(rows))
    # Spare places hold a test too, as a row that is left out may hold NaN.
    spare = jnp.full_like(rows, rows[is_test.argmax()])
    return jax.vmap(lambda places: spare.at[places].set(rows, mode="drop"))(places), others[:, -1]


def _cosine_adam(steps: Array) -> optax.GradientTransformation:
    """Optax's own cosine schedule needs a static count of steps."""
    return optax.adam(lambda step: _LEARNING_RATE * (1 + jnp.cos(jnp.pi * step / steps)) / 2)


def _as_vectors(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    """Each network's weights as one vector, which compiles to fewer kernels; and the way back."""
    unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0, 0], params))[1]
    return jax.vmap(jax.vmap(lambda network: ravel_pytree(network)[0]))(params), unpack
