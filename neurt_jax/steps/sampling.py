"""The tests that the prior is learnt from, and their cross-fitting folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

# The expected draw is this share of the room, so that a lucky draw still fits.
_FILL = 0.95


class Sample(NamedTuple):
    """Tests in random order, laid out fold after fold in equal runs."""

    rows: Int[Array, " slots"]
    weight: Float[Array, " slots"]
    """How many tests each slot stands for; 0 for padding."""
    fold: Int[Array, " n"]
    """For every test, sampled or not, a fold whose network never trains on it."""


def draw_sample(
    key: PRNGKeyArray, posterior: Float[Array, " n"], *, folds: int, max_tests: int | None = None
) -> Sample:
    """Split the tests into folds, keeping at most ``max_tests`` of them.

    A subsample favours likely signals, by a rough ``posterior``, and weights each test by
    the inverse of its chance. Rare signals carry the information, and are then all kept.
    """
    n = len(posterior)
    keep_key, order_key, fold_key = jax.random.split(key, 3)
    size = min(n, max_tests or n)
    index, weight = jnp.arange(n), jnp.ones_like(posterior)
    if size < n:
        interest = posterior / jnp.maximum(posterior.mean(), 1e-30) + 1
        chance = jnp.minimum(_FILL * size * interest / interest.sum(), 1)
        keep = jax.random.bernoulli(keep_key, chance)
        (index,) = jnp.nonzero(keep, size=size)
        weight = jnp.where(jnp.arange(size) < keep.sum(), 1 / chance[index], 0)
    padding = (0, -size % folds)
    order = jax.random.permutation(order_key, size + padding[1])
    index, weight = jnp.pad(index, padding)[order], jnp.pad(weight, padding)[order]
    # Padding borrows a random sampled test, so that no particular row is over-represented.
    index = jnp.where(weight > 0, index, index[jnp.argmax(weight > 0)])
    own = jnp.arange(len(index)) // (len(index) // folds)
    fold = jax.random.randint(fold_key, (n,), 0, folds) if size < n else jnp.zeros(n, int)
    return Sample(index, weight, fold.at[jnp.where(weight > 0, index, n)].set(own, mode="drop"))
