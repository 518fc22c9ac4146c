"""Which tests each fold's network trains on, and in which batches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from neurt_jax.steps.common.arrays import placed

Prepare = Callable[[PyTree, Float[Array, " m"]], PyTree]


class Minibatch(NamedTuple):
    """Some tests for each fold. Places beyond a batch's size have no weight."""

    rows: Int[Array, "folds m"]
    data: PyTree
    weight: Float[Array, "folds m"]
    share: Float[Array, "folds m"]
    """Each place's part in a mean over the batch."""


def take_batch(
    data: PyTree,
    weight: Float[Array, " n"],
    prepare: Prepare | None,
    rows: Int[Array, "folds m"],
    size: Int[Array, " folds"],
) -> Minibatch:
    """Each fold's first ``size`` of these ``rows``."""
    inside = (jnp.arange(rows.shape[1])[None] < size[:, None]).astype(weight.dtype)
    data, weight = jax.tree.map(lambda column: column.take(rows, 0, mode="clip"), (data, weight))
    weight *= inside
    data = data if prepare is None else jax.vmap(prepare)(data, weight)
    return Minibatch(
        rows, data, weight, inside / jnp.maximum(size, 1).astype(weight.dtype)[:, None]
    )


def rows_going_round(
    order: Int[Array, "folds n"], start: Array, length: Array, offset: Array, count: int | Array
) -> Int[Array, "folds count"]:
    """From ``offset`` in each fold's stretch of ``order``, and at its end from the start, once."""
    places = offset[:, None] + jnp.arange(count)[None]
    places = start[:, None] + jnp.where(places < length[:, None], places, places - length[:, None])
    folds, rows = order.shape
    return order.ravel().take(places + rows * jnp.arange(folds)[:, None], mode="clip")


def others_first(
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
    return jax.vmap(lambda places: placed(spare, places, rows))(places), others[:, -1]
