"""Small linear systems, solved without LAPACK, whose bindings are slow to load and to compile."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def solve_positive(matrix: Float[Array, "p p"], vector: Float[Array, " p"]) -> Float[Array, " p"]:
    """Solve a positive definite system by Gauss-Jordan elimination, with no need to pivot."""

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[i] / rows[i, i]
        others = rows - rows[:, i, None] * pivot[None]
        return jnp.where((jnp.arange(len(rows)) == i)[:, None], pivot[None], others)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
