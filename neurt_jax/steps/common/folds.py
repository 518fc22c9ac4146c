"""Cross-fitting, its folds, and random orders of tests.

Folds and orders come from hashes of the tests' numbers, so rows that ``where`` leaves out change
nothing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.arrays import by_row, placed
from neurt_jax.steps.common.contracts import Booleans, Integers, checked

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
    middle = ends - sizes.astype(jnp.float32) / 2
    # Without a division, which a GPU rounds otherwise: a middle often lies just on a cut.
    cuts = jnp.arange(1, folds, dtype=ends.dtype) * jnp.maximum(ends[-1], 1)
    return (middle[:, None] * folds >= cuts[None]).sum(1)


@checked(pools=True, groups=Integers("n"), folds=2, where=Booleans("n"))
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


@checked(pools=True, fold=Integers("n"), folds=1)
def cross_fit(
    fit: Callable[[Int[Array, ""], Bool[Array, " n"]], PyTree],
    predict: Callable[[PyTree, Bool[Array, " n"]], PyTree],
    fold: Int[Array, " n"],
    folds: int,
) -> tuple[PyTree, PyTree]:
    """Fit a model without each fold, and give every test the values of the model that left it out.

    Args:
        fit: ``fit(number, is_training)`` gives a model, which is any pytree of arrays. It must use
            the statistics of those tests alone for which ``is_training`` is true. On an
            accelerator the folds are fitted at once, by ``vmap``.
        predict: ``predict(model, is_held_out)`` gives a pytree of arrays with a row for every test.
            Only the held-out rows are kept, so the others need not be computed.
        fold: Each test's fold, from 0, as `assign_folds` gives it. A test whose fold is none of
            the ``folds`` is always for training, and gets zeros.
        folds: How many folds there are.

    Returns:
        Each test's out-of-fold values, and the models, stacked along a new first axis.

    Examples:
        >>> z, fold = jnp.array([1.0, 3.0, 10.0, 20.0]), jnp.array([0, 0, 1, 1])
        >>> fit = lambda number, is_training: z.mean(where=is_training)
        >>> centred, means = cross_fit(fit, lambda mean, is_held_out: z - mean, fold, 2)
        >>> centred.tolist(), means.tolist()
        ([-14.0, -12.0, 8.0, 18.0], [15.0, 2.0])
    """
    fold = jnp.asarray(fold, int)
    models = hardware.map_leading(lambda number: fit(number, fold != number), jnp.arange(folds))

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def held_out_values(number: Array) -> PyTree:
        return predict(jax.tree.map(lambda leaf: leaf[number], models), fold == number)

    def zeros(values: Array) -> Array:
        if values.shape[:1] != fold.shape:
            raise ValueError(
                f"predict must give a row for each of the {len(fold)} tests, held out or not; "
                f"got shape {values.shape}"
            )
        return jnp.zeros(values.shape, values.dtype)

    def add_fold(values: PyTree, number: Array) -> tuple[PyTree, None]:
        def keep(new: Array, old: Array) -> Array:
            return jnp.where(by_row(fold == number, new), new, old)

        return jax.tree.map(keep, held_out_values(number), values), None

    start = jax.tree.map(zeros, held_out_values.eval_shape(jnp.zeros((), int)))
    return loops.scan(add_fold, start, jnp.arange(folds))[0], models


def first_rows(where: Bool[Array, " n"], length: int) -> Int[Array, " length"]:
    """The positions of the first ``length`` true rows, filled out with that of the very first."""
    place = jnp.where(where, jnp.cumsum(where) - 1, length)
    rows = placed(jnp.full(length, -1), place, jnp.arange(len(where)))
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

    rank, _ = loops.scan(swap, rank, (salts, salts % count), unroll=hardware.SHORT_STEPS)
    return first_rows(where, len(where))[rank]
