"""Cross-fitting folds, and random orders of tests.

They come from hashes of the tests' numbers, so rows that ``where`` leaves out change nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

Count = int | Array
"""Static, or traced."""

_GROUP_BITS = 16  # Groups are hashed to this many bits. Those that collide share a fold.
_SWAPS = 16  # Each round halves the chance that a row has never moved.


def random_bits(key: PRNGKeyArray, numbers: Int[Array, "*n"]) -> Int[Array, "*n"]:
    """32 bits for each number, distinct for distinct numbers.

    This hash compiles far faster than ``jax.random.bits``, and does not depend on the shape.
    """
    words = jax.random.key_data(key)
    return _hash(numbers, _hash(words[-1], _hash(words[0], jnp.uint32(1))))


def _hash(numbers: Array, salt: Array) -> Array:
    bits = numbers.astype(jnp.uint32) ^ salt
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def buckets(key: PRNGKeyArray, groups: Int[Array, " n"]) -> Int[Array, " n"]:
    """Each group's place in a random order."""
    return random_bits(key, groups) >> (32 - _GROUP_BITS)


def bucket_sizes(key: PRNGKeyArray, groups: Array, where: Array) -> Int[Array, " buckets"]:
    """How many of these tests are at each place."""
    sizes = jnp.zeros(2**_GROUP_BITS, jnp.int32)
    return sizes.at[buckets(key, groups)].add(where.astype(jnp.int32))


def bucket_folds(sizes: Int[Array, " buckets"], folds: int) -> Int[Array, " buckets"]:
    """Places are laid end to end and cut into equal lengths; each goes where its middle lies."""
    ends = jnp.cumsum(sizes).astype(jnp.float32)
    middle = (ends - sizes.astype(jnp.float32) / 2) / jnp.maximum(ends[-1], 1)
    return jnp.minimum((middle * folds).astype(int), folds - 1)


def assign_folds(
    key: PRNGKeyArray, groups: Int[Array, " n"], folds: int, where: Bool[Array, " n"] | None = None
) -> Int[Array, " n"]:
    """Random folds of whole groups, as even as the groups allow.

    Two or more groups fill two or more folds. Others may stay empty.

    Args:
        key: The source of the randomness.
        groups: Each test's group. For independent tests, ``jnp.arange(n)``.
        folds: How many.
        where: False rows do not count towards the folds' sizes.

    Returns:
        Each test's fold, from 0.

    Examples:
        >>> jnp.bincount(assign_folds(jax.random.key(0), jnp.arange(30) // 5, 3)).tolist()
        [10, 10, 10]
    """
    where = jnp.ones(len(groups), bool) if where is None else where
    return bucket_folds(bucket_sizes(key, groups, where), folds)[buckets(key, groups)]


def first_rows(where: Bool[Array, " n"], length: int) -> Int[Array, " length"]:
    """The positions of the first ``length`` true rows, filled out with that of the very first."""
    place = jnp.where(where, jnp.cumsum(where) - 1, length)
    rows = jnp.full(length, -1).at[place].set(jnp.arange(len(where)), mode="drop")
    return jnp.maximum(rows, jnp.maximum(rows[0], 0))


def shuffled_rows(
    key: PRNGKeyArray, where: Bool[Array, " n"], turns: Int[Array, "*shape"]
) -> Int[Array, "*shape"]:
    """The row at each of ``turns``, in sweeps over the true rows that are each shuffled anew.

    This is the swap-or-not shuffle, which needs no sort and works only on the turns asked for.
    """
    count = jnp.maximum(where.sum(), 1).astype(jnp.uint32)
    sweep, rank = jnp.divmod(turns.astype(jnp.uint32), count)
    salts, offset = random_bits(key, jnp.arange(_SWAPS)), sweep * count

    def swap(rank: Array, drawn: tuple[Array, Array]) -> tuple[Array, None]:
        salt, pivot = drawn
        partner = pivot - rank + jnp.where(rank > pivot, count, 0)
        swapped = _hash(jnp.maximum(rank, partner) + offset, salt) & 1
        return jnp.where(swapped, partner, rank), None

    rank, _ = jax.lax.scan(swap, rank, (salts, salts % count))
    return first_rows(where, len(where))[rank]
