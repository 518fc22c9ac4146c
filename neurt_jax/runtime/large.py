"""Tests of any number: they are worked on in chunks, and learnt from by a sample."""

from collections.abc import Callable
from typing import Self

import flax.struct
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Tests
from neurt_jax.procedures.sample import Sample
from neurt_jax.runtime import sampling
from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.arrays import placed
from neurt_jax.steps.common.folds import first_rows

_ALIGNMENT = 64  # Chunks are a multiple of this, so that they split evenly over devices.


class LargeTests(Tests):
    """What every procedure is given. For a small table it does just what ``Tests`` does."""

    chunk_rows: int = flax.struct.field(pytree_node=False, default=8192)

    def take(self, rows: Array) -> Self:
        """Some of the rows."""
        return jax.tree.map(lambda leaf: leaf[rows] if leaf.ndim else leaf, self)

    def map(
        self, function: Callable[..., PyTree], *columns: PyTree, only: Array | None = None
    ) -> PyTree:
        """In chunks, so that no array of tests by grid points is ever held whole."""
        # An export for any number of tests cannot count its chunks.
        if jax.export.is_symbolic_dim(self.z.size) or self.z.size <= self.chunk_rows:
            return super().map(function, *columns, only=only)

        def on_chunk(arrays: PyTree) -> PyTree:
            tests, *columns = arrays
            return function(tests.replace(status=self.status), *columns)

        arrays = self.replace(status=None), *columns

        def in_chunks(rows: int) -> PyTree:
            if only is None:
                return map_rows(on_chunk, arrays, rows)
            # Some of the tests are one fold, so a chunk of them all would be mostly waste.
            rows = min(rows, max(self.chunk_rows, len(only) // 4))
            return map_chosen_rows(on_chunk, arrays, only, rows)

        return hardware.chunked(in_chunks, self.chunk_rows)

    def training_sample(self, key: PRNGKeyArray, fold: Array, config: Config) -> Sample:
        """At most ``max_tests`` of the tests, each weighted by the inverse of its chance."""
        if config.max_tests is None or len(self.z) <= config.max_tests:
            return super().training_sample(key, fold, config)
        tallies = sampling.tally(self.z, fold, self.is_test, config)
        weight, is_uniform = sampling.draw(key, tallies, self.z, fold, self.numbers, config)
        is_drawn = self.is_test & (weight > 0)
        rows = first_rows(is_drawn, config.max_tests)
        sample = (
            self.take(rows)
            .as_sample(fold[rows], config)
            .replace(
                row=rows,
                sampling_weight=jnp.where(jnp.arange(len(rows)) < is_drawn.sum(), weight[rows], 0),
                is_uniform=is_uniform[rows],
                is_whole=False,
                fold_sizes=tallies.sum(1, dtype=jnp.int32),
            )
        )
        return sample.shuffle_and_scale(key, self.numbers[rows], config)


def map_rows(function: Callable[[PyTree], PyTree], arrays: PyTree, rows: int) -> PyTree:
    """Apply a row-wise ``function`` to about ``rows`` rows of ``arrays`` at a time.

    A chunk takes every k-th row, where ``lax.map`` would take a run of neighbours: when
    the tests are sharded, every device then has an equal part of every chunk.
    """
    n = len(jax.tree.leaves(arrays)[0])
    chunks = -(-n // rows)
    size = -(-n // (chunks * _ALIGNMENT)) * _ALIGNMENT

    def split(array: Array) -> Array:
        padding = [(0, size * chunks - n)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(size, chunks, *array.shape[1:])

    def join(array: Array) -> Array:
        return jnp.swapaxes(array, 0, 1).reshape(size * chunks, *array.shape[2:])[:n]

    pieces = jax.tree.map(split, arrays)
    results = jax.lax.map(
        lambda i: function(jax.tree.map(lambda a: a[:, i], pieces)), jnp.arange(chunks)
    )
    return jax.tree.map(join, results)


def map_chosen_rows(
    function: Callable[[PyTree], PyTree], arrays: PyTree, chosen: Array, rows: int
) -> PyTree:
    """As ``map_rows`` for results of shape (n,), working only on ``chosen`` rows. Others get 0."""
    n = len(chosen)
    count = chosen.sum()
    order, function = first_rows(chosen, n + -n % rows), jax.jit(function)  # So it is traced once.

    def on_rows(part: Array) -> PyTree:
        return function(jax.tree.map(lambda array: array[part], arrays))

    def one_chunk(number: Array, results: PyTree) -> PyTree:
        part = jax.lax.dynamic_slice_in_dim(order, number * rows, rows)
        places = jnp.where(number * rows + jnp.arange(rows) < count, part, n)
        return jax.tree.map(lambda whole, new: placed(whole, places, new), results, on_rows(part))

    start = jax.tree.map(
        lambda leaf: jnp.zeros(n, leaf.dtype), jax.eval_shape(on_rows, order[:rows])
    )
    return loops.fori_loop(0, -(-count // rows), one_chunk, start)
