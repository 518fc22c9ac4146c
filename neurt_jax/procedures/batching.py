"""What `vmap` of a whole procedure does on each kind of device."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(rule: Callable[..., PyTree], static: tuple[Hashable, ...], *arrays: PyTree) -> PyTree:
    """``rule(*arrays, *static)``, from one compiled program.

    Training is a long loop with discrete choices, so to ``grad`` the result is a constant.
    """
    arrays = jax.lax.stop_gradient(arrays)
    return _serial_on_cpu(lambda *arrays: rule(*arrays, *static))(*arrays)


def _serial_on_cpu(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, whose ``vmap`` takes one replicate at a time on a CPU.

    One fit's working set stays in a CPU's cache, and a batch of them does not. Accelerators
    need the width, and get the ordinary ``vmap``.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def one(index: jax.Array) -> PyTree:
            own = jax.tree.map(lambda b, a: a[index] if b else a, tuple(batched), arguments)
            return wrapped(*own)

        axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(one, jnp.arange(size)),
            default=lambda: jax.vmap(function, in_axes=axes)(*arguments),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
