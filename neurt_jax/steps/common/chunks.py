"""Row-wise work in pieces, so that no tests-by-grid array is ever held whole."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from neurt_jax.steps.common.sampling import first_rows

# Chunks are a multiple of this, so that they split evenly over the usual device counts.
_ALIGNMENT = 64


def map_rows(function: Callable[..., PyTree], *arrays: PyTree, rows: int = 8192) -> PyTree:
    """Apply a row-wise ``function`` to about ``rows`` rows of ``arrays`` at a time.

    A chunk takes every k-th row, where ``lax.map`` would take a run of neighbours: when
    the tests are sharded, every device then has an equal part of every chunk.
    """
    n = len(jax.tree.leaves(arrays)[0])
    if n <= rows:
        return function(*arrays)
    chunks = -(-n // rows)
    size = -(-n // (chunks * _ALIGNMENT)) * _ALIGNMENT

    def split(array: jax.Array) -> jax.Array:
        padding = [(0, size * chunks - n)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(size, chunks, *array.shape[1:])

    def join(array: jax.Array) -> jax.Array:
        return jnp.swapaxes(array, 0, 1).reshape(size * chunks, *array.shape[2:])[:n]

    pieces = jax.tree.map(split, arrays)
    results = jax.lax.map(
        lambda i: function(*jax.tree.map(lambda a: a[:, i], pieces)), jnp.arange(chunks)
    )
    return jax.tree.map(join, results)


def map_chosen_rows(
    function: Callable[..., PyTree], chosen: jax.Array, *arrays: jax.Array, rows: int = 8192
) -> PyTree:
    """As ``map_rows`` for values of shape (n,), working only on ``chosen`` rows. Others get 0."""
    n = len(chosen)
    if n <= rows:
        return jax.tree.map(lambda values: jnp.where(chosen, values, 0), function(*arrays))
    order, function = first_rows(chosen, n + -n % rows), jax.jit(function)

    def one_chunk(number: jax.Array, found: PyTree) -> PyTree:
        own = jax.lax.dynamic_slice_in_dim(order, number * rows, rows)
        new = function(*(array[own] for array in arrays))
        return jax.tree.map(lambda values, part: values.at[own].set(part), found, new)

    shapes = jax.eval_shape(function, *(array[order[:rows]] for array in arrays))
    start = jax.tree.map(lambda part: jnp.zeros(n, part.dtype), shapes)
    found = jax.lax.fori_loop(0, -(-chosen.sum() // rows), one_chunk, start)
    return jax.tree.map(lambda values: jnp.where(chosen, values, 0), found)
