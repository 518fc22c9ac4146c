"""The strong principal components of many correlated covariates, such as an embedding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import orthonormal
from neurt_jax.steps.common.folds import first_rows, random_bits

_ROWS, _ITERATIONS = 2048, 4  # A strong component shows in few rows, and converges quickly.
_STRONG = 2.0  # Its variance is this many times the most that independent columns give by chance.
_MOST = 32  # Shapes are static, and the time grows with this. Training goes on to all the columns.


def strong_components(x: Float[Array, "n d"], where: Bool[Array, " n"]) -> Float[Array, "d 32"]:
    """The matrix from x to its components, each of variance 1, with zeros for any that are weak.

    This is orthogonal iteration. The rows must be centred and in random order. False rows play no
    part.
    """
    rows = first_rows(where, min(len(x), _ROWS))
    count = jnp.clip(where.sum(), 1, len(rows))
    is_used, count = (jnp.arange(len(rows)) < count)[:, None], count.astype(x.dtype)
    x = jnp.where(is_used, x[rows], 0) / jnp.sqrt(count)

    numbers = jnp.arange(x.shape[1] * _MOST).reshape(-1, _MOST)
    start = random_bits(jax.random.key(0), numbers).astype(x.dtype) / 2.0**32 - 0.5
    axes = loops.fori_loop(0, _ITERATIONS, lambda _, a: orthonormal((x @ a).T @ x).T, start)
    explained, variances = ((x @ axes) ** 2).sum(0), (x**2).sum(0)

    # The edge of the Marchenko-Pastur law, for columns of the variance that each axis draws on.
    by_chance = (1 + jnp.sqrt((variances > 0).sum() / count)) ** 2 * (variances @ axes**2)
    is_strong = explained > _STRONG * by_chance + 1e-6
    return axes * jnp.where(is_strong, jax.lax.rsqrt(explained), 0)[None]
