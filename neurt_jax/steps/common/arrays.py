"""Array operations that the steps need, and that NumPy or JAX lacks or spells differently.

Selection is written once for both libraries. ``xp`` is ``jax.numpy`` in a fit, and ``numpy`` in
``discover``, which selects in float64. Only this file tells them apart.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from neurt_jax.blocks import by_blocks, spans
from neurt_jax.steps.common import hardware, loops

Values: TypeAlias = Any
"""An array of either library."""


def special(xp: ModuleType) -> ModuleType:
    """SciPy's special functions, or JAX's."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def by_row(mask: Array, values: Array) -> Array:
    """``mask``, with an axis of length 1 for each further axis of ``values``."""
    return jnp.expand_dims(mask, range(mask.ndim, values.ndim))


def placed(array: Array, places: Array | tuple[Array, ...], values: Array) -> Array:
    """``array``, with values put at distinct places. Any for a place beyond its end are dropped."""
    # Otherwise, under `vmap` and `--xla_gpu_exclude_nondeterministic_ops`, JAX 0.11.2 takes a place
    # beyond one array's end for the first of the next array, whose value is then lost.
    return array.at[places].set(values, mode="drop", unique_indices=True)


def cummax(values: Values, xp: ModuleType) -> Values:
    """The running maximum."""
    return np.maximum.accumulate(values) if xp is np else jax.lax.cummax(values)


def segment_sum(values: Values, segment: Values, count: int, xp: ModuleType) -> Values:
    """The sum of the values, of which none is negative, in each of ``count`` segments."""
    if xp is np:
        return np.bincount(segment, values, count).astype(values.dtype)
    if jnp.issubdtype(values.dtype, jnp.integer):
        return jax.ops.segment_sum(values, segment, count)
    return hardware.repeatable_sums(values, segment, count)


def segment_min(values: Values, segment: Values, count: int, xp: ModuleType) -> Values:
    """The least value in each segment; infinity for an empty one."""
    if xp is not np:
        return jax.ops.segment_min(values, segment, count)
    np.minimum.at(least := np.full(count, np.inf), segment, values)
    return least


def fori_loop(count: Values, body: Callable[..., Values], start: Values, xp: ModuleType) -> Values:
    """``jax.lax.fori_loop`` from 0."""
    if xp is not np:
        return loops.fori_loop(0, count, body, start)
    for index in range(count):
        start = body(index, start)
    return start


def map_sorted(
    function: Callable[[Values, Values], Values], values: Values, xp: ModuleType
) -> Values:
    """``function(sorted values, ranks)``, back in the first order. Ties share their last result."""
    if xp is np:
        order, result = np.argsort(values), np.empty(len(values))
        ordered = values[order]
        last_ties = np.searchsorted(ordered, ordered, "right") - 1
        result[order] = function(ordered, np.arange(1.0, len(values) + 1))[last_ties]
        return result
    ordered, last_ties = _sort_with_ties(values)
    return function(ordered, jnp.arange(1, values.size + 1).astype(ordered.dtype))[last_ties]


def step_up(function: Callable[[Values, Values], Values], values: Values, xp: ModuleType) -> Values:
    """For each value, the least ``function(v, rank of v)`` over all v at least as large."""
    if xp is not np:
        return map_sorted(lambda *v: jax.lax.cummin(function(*v), reverse=True), values, xp)
    # The result is a step function. Reading it in blocks spares several arrays of full length.
    ends, heights = _steps_of(function, np.sort(values))

    def look_up(block: np.ndarray) -> np.ndarray:
        # In order, one search finds in the processor's cache what the last one read.
        order, result = np.argsort(block), np.empty(len(block))
        result[order] = heights[np.searchsorted(ends, block[order])]
        return result

    return by_blocks(look_up, values)


def _steps_of(function: Callable[..., np.ndarray], ordered: np.ndarray) -> tuple[Values, Values]:
    ends, heights, least = [np.empty(0)], [np.ones(1)], np.inf
    for rows in reversed(spans(len(ordered))):
        block = function(ordered[rows], np.arange(rows.start + 1.0, rows.stop + 1))
        later = np.minimum.accumulate(np.append(block, least)[::-1])[::-1]
        is_lower, least = block < later[1:], later[0]
        ends.append(ordered[rows][is_lower])
        heights.append(block[is_lower])
    return np.concatenate(ends[::-1]), np.concatenate(heights[::-1])


@jax.custom_jvp
def sort(values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Along the last axis, by way of integers, which XLA sorts much faster."""
    ordered = jax.lax.sort(_as_integers(values), is_stable=False)
    return jax.lax.bitcast_convert_type(_flip_negatives(ordered), values.dtype)


@sort.defjvp
def _sort_with_tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Integers have no derivative, so the tangents are put in the order that the values take."""
    return sort(*primals), jnp.take_along_axis(tangents[0], jnp.argsort(primals[0]), -1)


def _as_integers(values: Array) -> Array:
    """In the same order as the floats."""
    values = jnp.where(values == 0, 0, values)  # -0 ties with 0.
    return _flip_negatives(jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _sort_with_ties(values: Array) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    ordered = sort(values)
    among, wanted = _as_integers(ordered), _as_integers(values)
    if not jax.export.is_symbolic_dim(values.size):
        return ordered, jnp.searchsorted(among, wanted, side="right") - 1
    # A search needs to know the length. This takes a second sort instead.
    places, is_last = jnp.arange(values.size), among != jnp.roll(among, -1)
    last_ties = jax.lax.cummin(jnp.where(is_last, places, places[-1]), reverse=True)
    return ordered, placed(places, jnp.argsort(wanted), last_ties)


def solve_positive(matrix: Float[Array, "p p"], right: Float[Array, "p ..."]) -> Array:
    """Solve a small positive definite system by Gauss-Jordan elimination, with no need to pivot.

    LAPACK's bindings are slow to load and to compile.
    """

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i] / rows[i, i]
        others = rows - rows[:, i, None] * pivot[None]
        return jnp.where((jnp.arange(len(rows)) == i)[:, None], pivot[None], others)

    rows = loops.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))
    return rows[:, len(right) :].reshape(right.shape)


def orthonormal(rows: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """By Gram-Schmidt. A row that adds only rounding error becomes 0.

    LAPACK is slow to load, and a GPU's library takes a batch of matrices one at a time.
    """

    def add_row(index: Array, basis: Array) -> Array:
        row = rows[index]
        for _ in range(2):  # Once is not enough in float32.
            row -= basis @ row @ basis
        square = row @ row
        is_new = square > (100 * float(jnp.finfo(rows.dtype).eps)) ** 2 * (rows[index] ** 2).sum()
        return basis.at[index].set(
            jnp.where(is_new, row / jnp.sqrt(jnp.where(is_new, square, 1)), 0)
        )

    return loops.fori_loop(0, len(rows), add_row, jnp.zeros_like(rows))


def materialised(parameters: PyTree) -> PyTree:
    """The same values, which XLA must hold in memory as whole arrays.

    When a jitted function closes over an array whose elements are equal, such as weights that are
    all 0, XLA turns it into a broadcast scalar. In jaxlib 0.10.2, a CPU's matrix product with that
    on its right, fused with a reduction, then reads uninitialised memory. The barrier hides the
    values from the simplifier, and rounding to the array's own precision is an identity that is
    never fused with a product.
    """

    def whole(leaf: Array) -> Array:
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            return leaf
        bits = jnp.finfo(dtype)
        return jax.lax.reduce_precision(jax.lax.optimization_barrier(leaf), bits.nexp, bits.nmant)

    return jax.tree.map(whole, parameters)
