"""Minibatch training, as one loop over all folds and penalties."""

import functools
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
from neurt_jax.steps.training.batches import (
    Minibatch,
    Prepare,
    others_first,
    rows_going_round,
    take_batch,
)
from neurt_jax.steps.training.objective import AnyPenalty, Penalty, penalty_by_number
from neurt_jax.steps.training.schedule import (
    Budget,
    most_steps_in_epoch,
    plan_training,
    steps_in_epoch,
)

_LEARNING_RATE = 0.03  # Tuned on `SCENARIOS`.
_BUDGET = 1, 1, 1, Probabilities(), Weights(), Weights(), Weights()

Loss = Callable[[Array, PyTree, Float[Array, " m"]], Float[Array, " m"]]


class Training(NamedTuple):
    """What happened in training."""

    held_out_loss: Float[Array, "epochs+1 folds penalties"]
    best_epoch: Int[Array, "folds penalties"]
    best_penalty: Int[Array, " folds"]
    skipped: Float[Array, ""]
    """The share of updates whose gradient was not finite. Such values count as 0."""


class Trained(NamedTuple):
    """The result of ``train``."""

    params: Params
    """Of the best epoch and penalty. If ``fold`` was given, they have a leading axis of folds."""
    candidates: Params
    """Of every penalty's best epoch, with leading axes (folds, penalties): a later ``start``."""
    record: Training
    """The held-out loss by epoch, the best epochs and penalties, and the share of updates whose
    gradient was not finite."""


@checked(pools=True, weight=Weights("n"), fold=Integers("n"), folds=1, validation=0, budget=_BUDGET)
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
    validation: int = 0,
    start: Params = None,
    shuffle: bool = True,
    on_epoch: Callable[[Array], None] | None = None,
    prepare: Prepare | None = None,
) -> Trained:
    """Minimise the mean of any loss, plus a penalty, by minibatch descent.

    It keeps the epoch and the penalty with the least held-out loss. That is measured on the
    budget's ``validation_fraction``, or else on the ``validation`` rows or the other folds. With
    none of them, the last epoch is kept. Numbers in the optimiser and the penalties may be traced.

    ``grad`` works through the training, unless the budget's ``step_share`` is traced. Give an
    optimiser of your own an ``eps_root``, if it takes a square root that may be of 0.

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
        validation: In place of folds, how many of the last rows are held out.
        start: The ``candidates`` of an earlier call, to train further; None for fresh weights.
        shuffle: False if the rows are in random order already.
        on_epoch: Called, while tracing, with the share of the epochs done.
        prepare: ``prepare(data, weight)`` of a batch is given to the loss in place of its data. It
            is computed for many batches at once, ahead of the steps.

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
    _check(x, data, weight, fold, folds, validation, len(penalties), budget)
    module, rows = as_linen(network), len(x) - validation
    x, data = jax.tree.map(jnp.asarray, (x, data))
    dtype = float_type(x if start is None else jax.tree.leaves(start)[0])
    is_weighted = weight is not None
    weight = jnp.asarray(weight, dtype) if is_weighted else jnp.ones(len(x), dtype)
    if start is None or shuffle:
        key, start_key, order_key = jax.random.split(key, 3)
    if start is None:
        start = fresh_candidates(start_key, module, x, folds, len(penalties))

    # Arrays are as long as the schedule for every row needs. The true count says how much is used.
    is_test, total_weight = weight[:rows] > 0, weight[:rows].sum()
    count = jnp.maximum(is_test.sum(), 1)
    schedule, longest = plan_training(budget, count, folds), plan_training(budget, rows, folds)
    steps_per_epoch = steps_in_epoch(budget, count if is_weighted else rows, folds)
    most_steps = most_steps_in_epoch(budget, rows, folds)
    steps = schedule.epochs * jnp.asarray(steps_per_epoch, dtype)
    weight *= count.astype(dtype) / jnp.maximum(total_weight, 1)

    minibatch = functools.partial(take_batch, data, weight, prepare)
    visits = shuffled_rows(order_key, is_test, jnp.arange(rows)) if shuffle else None
    order, outside = others_first(fold, folds, is_test, visits)
    set_aside = jnp.minimum(schedule.validation, outside // 2)
    part = outside - set_aside
    if longest.validation:
        held_out = minibatch(order[:, : longest.validation], set_aside)
    elif validation:
        held_out = minibatch(jnp.arange(rows, len(x))[None], jnp.array([validation]))
        size = jnp.maximum((held_out.weight > 0).sum(), 1).astype(dtype)
        held_out = held_out._replace(share=jnp.ones_like(held_out.share) / size)
    elif fold is None:  # Nothing is held out, so the record is of one batch's training loss.
        held_out = minibatch(order[:, : longest.batch_size], jnp.minimum(schedule.batch_size, part))
    else:
        size = jnp.minimum(count - outside, count // folds)
        held_out = minibatch(order[:, ::-1][:, : rows // folds], size)

    params, unpack = _as_vectors(start) if optimizer is None else (start, lambda params: params)
    optimizer = optimizer or _cosine_adam(steps)
    tests = jnp.maximum(total_weight * part.astype(dtype) / count.astype(dtype), 1)
    # Constant inputs must not strengthen a penalty.
    differs = x[:rows] != x[is_test.argmax()][None]
    inputs = differs.any(0, where=by_row(is_test, differs)).sum().astype(dtype)
    penalise = penalty_by_number(module, penalties, inputs)

    def mean_loss(params: Params, batch: Minibatch, key: Array | None) -> tuple[Array, Array]:
        network = module if key is None else for_training(module)
        output = network_output(network, params, x.take(batch.rows, 0, mode="clip"), key)
        losses = loss(output, batch.data, batch.weight)
        if jnp.shape(losses) != batch.weight.shape:
            raise ValueError(
                f"loss must give a value for each test; for {len(batch.weight)} tests it gave "
                f"shape {jnp.shape(losses)}"
            )
        return (batch.share * batch.weight) @ losses, output

    def update(state: PyTree, batch: Minibatch, key: Array, tests: Array, number: Array) -> PyTree:
        def objective(params: Params) -> Array:
            total, output = mean_loss(params := unpack(params), batch, key)
            return total + penalise(number, params, tests, output, batch.share)

        params, optimizer_state, skipped = state
        # Under `shard_map`, the gradient of weights that do not vary is summed over the devices.
        gradient = jax.grad(objective)(loops.varying_alike(params, lambda: objective(params)))
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        # Each value by itself, so that the update need not wait for a pass over them all.
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its step counts with floats.
            updates, optimizer_state = optimizer.update(gradient, optimizer_state, params)
            return optax.apply_updates(params, updates), optimizer_state, skipped + ~finite

    def each_penalty(state: PyTree, batch: Minibatch, key: Array, tests: Array) -> PyTree:
        numbers = jnp.arange(len(penalties))
        if len(penalties) > 1:
            return jax.vmap(update, (0, None, None, None, 0))(state, batch, key, tests, numbers)
        # Under a `vmap` of one, XLA transposes every weight and its gradient at every step.
        state = update(jax.tree.map(lambda leaf: leaf[0], state), batch, key, tests, numbers[0])
        return jax.tree.map(lambda leaf: leaf[None], state)

    def step(state: PyTree, inputs: tuple[Minibatch, Array]) -> PyTree:
        batch, key_data = inputs
        keys = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))
        return jax.vmap(each_penalty)(state, batch, keys, tests)

    def descend(state: PyTree, first: Int[Array, " folds"], epoch: Array) -> PyTree:
        size = jnp.minimum(schedule.batch_size, part)

        def offset(number: int | Array) -> Array:
            return (first + number * size) % jnp.maximum(part, 1)

        def inputs_of(number: Array) -> tuple[Minibatch, Array]:
            chosen = rows_going_round(order, set_aside, part, offset(number), longest.batch_size)
            step_key = jax.random.fold_in(key, (epoch - 1) * steps_per_epoch + number)
            # As bare numbers, or JAX's check of keys takes a step that is skipped for a second use.
            return minibatch(chosen, size), jax.random.key_data(jax.random.split(step_key, folds))

        state = loops.take_steps(steps_per_epoch, most_steps, inputs_of, step, state)
        return state, offset(steps_per_epoch)

    def criterion_of(losses: Float[Array, "folds penalties"], epoch: Array) -> Array:
        if longest.validation:
            return losses
        if fold is None:
            is_validated = held_out.weight.any() & bool(validation)
            return jnp.where(is_validated, losses, 0 * losses - epoch.astype(dtype))
        summed = losses * ((count - outside).astype(dtype) * folds / count.astype(dtype))[:, None]
        return summed.sum(0, keepdims=True) - summed

    def epoch(carry: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        state, first, best_params, best_loss = carry
        # Epoch 0 takes no step, so the starting point competes too.
        state, first = loops.only_if(
            index > 0, lambda: descend(state, first, index), (state, first)
        )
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
    keys = jax.random.split(key, folds) if folds > 1 else key[None]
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
    validation: int,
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
    if validation and (fold is not None or validation >= len(x)):
        raise ValueError(f"validation must be under the {len(x)} rows of x, and 0 with folds")
    can_choose = fold is not None or validation or budget.validation_fraction
    if not penalties or (penalties > 1 and not can_choose):
        raise ValueError(
            "give one penalty; or several, with fold, validation or a validation_fraction"
        )


def _cosine_adam(steps: Array) -> optax.GradientTransformation:
    """Optax's own cosine schedule needs a static count of steps."""
    return optax.adam(
        lambda step: _LEARNING_RATE * (1 + jnp.cos(jnp.pi * step / steps)) / 2,
        eps_root=1e-30,  # A square root has no derivative at 0.
    )


def _as_vectors(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    """Each network's weights as one vector, which compiles to fewer kernels; and the way back."""
    unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0, 0], params))[1]
    return jax.vmap(jax.vmap(lambda network: ravel_pytree(network)[0]))(params), unpack
