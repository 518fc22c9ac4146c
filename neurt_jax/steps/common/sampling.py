"""The tests that the prior is learnt from, and their cross-fitting folds.

Arrays have a static length, but the count of real tests may be traced. Draws depend on that
count alone, so padding after the last test changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Count = int | Array
"""Static, or traced if there may be padding."""

# The expected draw is this share of the room, so that a lucky draw still fits.
_FILL = 0.95
# Beyond each of these counts, random 32-bit keys tie often enough to need one more sort.
_SHUFFLE_LIMITS = (1625, 2_642_245)
_GROUP_BITS = 16  # Groups are hashed to this many bits. Those that collide share a fold.
_SWAPS = 32  # Each round halves the chance that a row has never moved.


class Sample(NamedTuple):
    """Tests in random order. The first ``used`` slots count, and the rest have weight 0."""

    rows: Int[Array, " slots"]
    weight: Float[Array, " slots"]
    """How many tests each slot stands for; 0 for padding."""
    own: Int[Array, " slots"]
    """The fold of each slot."""
    fold: Int[Array, " n"]
    """For every test, sampled or not, a fold whose network never trains on it."""
    by_fold: Int[Array, " slots"] | None
    """The slots, fold after fold; None if they lie that way already."""
    bounds: Int[Array, " folds+1"]
    """Where each fold starts in that order, and where the last ends."""

    @property
    def used(self) -> Int[Array, ""]:
        """The count of slots that belong to a fold."""
        return self.bounds[-1]


def shuffle(key: PRNGKeyArray, length: int, count: Count) -> Int[Array, " length"]:
    """The numbers under ``count`` in random order, then the rest of those under ``length``."""

    def one_round(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(carry[0])
        bits = jax.random.bits(own, (length,), jnp.uint32)
        bits = jnp.where(jnp.arange(length) < count, bits, jnp.uint32(2**32 - 1))
        return key, jax.lax.sort_key_val(bits, carry[1])[1]

    rounds = 1 + sum(count > limit for limit in _SHUFFLE_LIMITS)
    return jax.lax.fori_loop(0, rounds, one_round, (key, jnp.arange(length)))[1]


def scramble(values: Int[Array, "*n"], salt: Array) -> Int[Array, "*n"]:
    """A hash of 32 bits, by multiplying and folding. It compiles far faster than a key for each."""
    bits = values.astype(jnp.uint32) ^ salt
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def buckets(groups: Int[Array, " n"], salt: Array) -> Int[Array, " n"]:
    """Each group's place in a random order."""
    return scramble(groups, salt) >> (32 - _GROUP_BITS)


def bucket_sizes(salt: Array, groups: Array, where: Array) -> Int[Array, " buckets"]:
    """How many of these tests are at each place."""
    sizes = jnp.zeros(2**_GROUP_BITS, jnp.int32)
    return sizes.at[buckets(groups, salt)].add(where.astype(jnp.int32))


def bucket_folds(sizes: Int[Array, " buckets"], folds: int) -> Int[Array, " buckets"]:
    """Places are laid end to end and cut into equal lengths; each goes where its middle lies."""
    middle = (jnp.cumsum(sizes) - sizes / 2) / jnp.maximum(sizes.sum(), 1)
    return jnp.minimum((middle * folds).astype(int), folds - 1)


def salted_folds(
    salt: Array, groups: Int[Array, " n"], where: Bool[Array, " n"], folds: int
) -> Int[Array, " n"]:
    """Folds of whole groups, as even as the groups allow.

    Two or more groups always fill two or more folds. Others may stay empty.
    """
    return bucket_folds(bucket_sizes(salt, groups, where), folds)[buckets(groups, salt)]


def draw_sample(
    key: PRNGKeyArray,
    posterior: Float[Array, " n"],
    *,
    folds: int,
    max_tests: int | None = None,
    groups: Int[Array, " n"] | None = None,
    where: Bool[Array, " n"] | None = None,
    fold: Int[Array, " n"] | None = None,
    counts: Float[Array, " n"] | None = None,
) -> Sample:
    """Split the tests into folds, keeping at most ``max_tests`` of them.

    A subsample favours likely signals, by a rough ``posterior``, and weights each test by
    the inverse of its chance. Rare signals carry the information, and are then all kept.
    Tests that are a sample already may come with their ``fold``, and the ``counts`` they stand for.
    """
    n = len(posterior)
    keep_key, order_key, fold_key = jax.random.split(key, 3)
    size = min(n, max_tests or n)
    length = size + -size % folds
    real = jnp.ones(n, bool) if where is None else where
    keep, chance = real, jnp.ones_like(posterior)
    count = n if where is None else where.sum()
    if size < n:
        mean = jnp.where(real, posterior, 0).sum() / jnp.maximum(count, 1)
        interest = jnp.where(real, posterior / jnp.maximum(mean, 1e-30) + 1, 0)
        thinned = jnp.minimum(_FILL * size * interest / interest.sum(), 1)
        chance = jnp.where(count > size, thinned, 1)
        keep = real & jax.random.bernoulli(keep_key, chance)
    index = jnp.arange(length) if where is None and size == n else first_rows(keep, length)
    kept = jnp.arange(length) < jnp.minimum(keep.sum(), size)
    each = jnp.maximum(-(-jnp.minimum(count, size) // folds), 1)
    order = shuffle(order_key, length, each * folds)
    weight = (1 if counts is None else counts) / chance
    index, weight = index[order], jnp.where(kept, weight[index], 0)[order]
    # Padding borrows a random sampled test, so that no particular row is over-represented.
    index = jnp.where(weight > 0, index, index[jnp.argmax(weight > 0)])
    if fold is None and groups is not None:
        fold = salted_folds(jax.random.bits(fold_key, (), jnp.uint32), groups, real, folds)
    if fold is not None:
        return _sample_of_groups(index, weight, fold, each * folds, folds)
    own = jnp.minimum(jnp.arange(length) // each, folds - 1)
    fold = jax.random.randint(fold_key, (n,), 0, folds) if size < n else jnp.zeros(n, int)
    fold = fold.at[jnp.where(weight > 0, index, n)].set(own, mode="drop")
    return Sample(index, weight, own, fold, None, each * jnp.arange(folds + 1))


def _sample_of_groups(rows: Array, weight: Array, fold: Array, used: Array, folds: int) -> Sample:
    place = jnp.where(jnp.arange(len(rows)) < used, fold[rows], folds)
    bounds = (place[None] < jnp.arange(folds + 1)[:, None]).sum(1)
    return Sample(rows, weight, fold[rows], fold, jnp.argsort(place), bounds)


def first_rows(where: Bool[Array, " n"], length: int) -> Int[Array, " length"]:
    """The positions of the first ``length`` true rows, filled out with zeros."""
    place = jnp.where(where, jnp.cumsum(where) - 1, length)
    return jnp.zeros(length, int).at[place].set(jnp.arange(len(where)), mode="drop")


def drawn_ranks(
    key: PRNGKeyArray, count: Count, turns: Int[Array, "*shape"]
) -> Int[Array, "*shape"]:
    """The number under ``count`` that each of ``turns`` falls on, in a cycle drawn from the key.

    This is the swap-or-not shuffle, which needs no sort and works only on the turns asked for.
    """
    count = jnp.maximum(count, 1).astype(jnp.uint32)
    salts = jax.random.bits(key, (_SWAPS,), jnp.uint32)

    def swap(rank: Array, drawn: tuple[Array, Array]) -> tuple[Array, None]:
        salt, pivot = drawn
        partner = pivot - rank + jnp.where(rank > pivot, count, 0)
        return jnp.where(scramble(jnp.maximum(rank, partner), salt) & 1, partner, rank), None

    return jax.lax.scan(swap, turns.astype(jnp.uint32) % count, (salts, salts % count))[0]


def drawn_rows(
    key: PRNGKeyArray, where: Bool[Array, " n"], turns: Int[Array, "*shape"]
) -> Int[Array, "*shape"]:
    """``drawn_ranks`` among the true rows. Tables come sorted by p, so a position stands for z."""
    return first_rows(where, len(where))[drawn_ranks(key, where.sum(), turns)]
