"""Keeps a fault of XLA's CPU compiler, in jaxlib 0.10.2, away from a model's parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def materialised(parameters: PyTree) -> PyTree:
    """The same values, which XLA must hold in memory as whole arrays.

    When a jitted function closes over an array whose elements are equal, such as weights that are
    all 0, XLA turns it into a broadcast scalar. A matrix product with that on its right, fused with
    a reduction, then reads uninitialised memory. The barrier hides the values from the simplifier,
    and rounding to the array's own precision is an identity that is never fused with a product.
    """

    def whole(leaf: Array) -> Array:
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            return leaf
        bits = jnp.finfo(dtype)
        return jax.lax.reduce_precision(jax.lax.optimization_barrier(leaf), bits.nexp, bits.nmant)

    return jax.tree.map(whole, parameters)
