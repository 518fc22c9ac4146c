"""The control flow of ``jax.lax``, in a form that passes the default checks of ``jax.shard_map``.

There, an array's type says along which mesh axes it varies, and a loop's state must keep one type.
A state that starts as a constant is therefore marked as varying wherever the loop's result will.
Outside ``shard_map`` these are just the functions of ``jax.lax``.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from neurt_jax.steps.common import hardware


def scan(step: Callable[..., PyTree], start: PyTree, inputs: PyTree, *, unroll: int = 1) -> PyTree:
    """``jax.lax.scan``, which is unrolled only on an accelerator."""
    vary = _like_result(lambda: step(start, jax.tree.map(lambda leaf: leaf[0], inputs)), start)

    def typed_step(state: PyTree, row: PyTree) -> PyTree:
        state, output = step(state, row)
        return vary(state), output

    def loop(steps: int) -> PyTree:
        return jax.lax.scan(typed_step, vary(start), inputs, unroll=steps)

    return hardware.unrolled(loop, unroll)


def iterate(count: int, step: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    """A ``step`` of a few small kernels, applied ``count`` times."""
    numbers, unroll = jnp.arange(count), hardware.SHORT_STEPS
    return scan(lambda state, _: (step(state), None), start, numbers, unroll=unroll)[0]


def take_steps(
    count: int | Array,
    most: int | None,
    inputs_of: Callable[[Array], PyTree],
    step: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
) -> PyTree:
    """``state = step(state, inputs_of(i))`` for each i under ``count``, which may be traced.

    Given the ``most`` that it can be, all the inputs are made ahead, and ``grad`` works.
    """
    if most is None:
        return fori_loop(0, count, lambda i, state: step(state, inputs_of(i)), start)
    if not isinstance(count, jax.Array):
        inputs, unroll = jax.vmap(inputs_of)(jnp.arange(count)), hardware.TRAINING_STEPS
        return scan(lambda *given: (step(*given), None), start, inputs, unroll=unroll)[0]
    step = jax.jit(step)  # So that it is traced once.

    def if_wanted(state: PyTree, numbered: tuple[Array, PyTree]) -> tuple[PyTree, None]:
        number, inputs = numbered
        keep = functools.partial(jnp.where, number < count)
        # An accelerator would stop for the host to read a condition.
        return hardware.by_platform(
            lambda: only_if(number < count, lambda: step(state, inputs), state),
            lambda: jax.tree.map(keep, step(state, inputs), state),
        ), None

    numbers = jnp.arange(most)
    return scan(if_wanted, start, (numbers, jax.vmap(inputs_of)(numbers)))[0]


def fori_loop(
    low: int | Array, high: int | Array, step: Callable[..., PyTree], start: PyTree
) -> PyTree:
    """``jax.lax.fori_loop``."""
    vary = _like_result(lambda: step(jnp.asarray(low), start), (low, high, start))
    if _varying_axes((low, high)):
        low, high = vary((low, high))
    return jax.lax.fori_loop(low, high, lambda i, state: vary(step(i, state)), vary(start))


def while_loop(goes_on: Callable[..., Array], step: Callable[..., PyTree], start: PyTree) -> PyTree:
    """``jax.lax.while_loop``."""
    vary = _like_result(lambda: (goes_on(start), step(start)), start)
    return jax.lax.while_loop(goes_on, lambda state: vary(step(state)), vary(start))


def only_if(holds: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """``compute()`` if the condition ``holds``, and else ``otherwise``."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.cond(holds, compute, lambda: otherwise)
    # JAX cannot `vmap` a `cond` here if its condition varies and some of its inputs do not.
    state = while_loop(
        lambda state: state[0], lambda state: (~state[0], compute()), (holds, otherwise)
    )
    return state[1]


def varying_alike(tree: PyTree, compute: Callable[[], PyTree] = lambda: None) -> PyTree:
    """The same arrays, each marked as varying wherever any of them or ``compute()`` does."""
    return _like_result(compute, tree)(tree)


def _like_result(compute: Callable[[], PyTree], others: PyTree) -> Callable[[PyTree], PyTree]:
    """A function that marks arrays as varying wherever the result or the ``others`` do."""
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    if not manual_axes:
        return lambda tree: tree
    varying = _varying_axes(others)
    if len(varying) < len(manual_axes):
        results = jax.make_jaxpr(compute)().out_avals
        varying = varying.union(*(result.manual_axis_type.varying for result in results))

    def mark(leaf: Array) -> Array:
        missing = tuple(axis for axis in manual_axes if axis in varying - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying")

    return lambda tree: jax.tree.map(mark, tree)


def _varying_axes(tree: PyTree) -> frozenset:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(leaf_type.manual_axis_type.varying for leaf_type in types))
