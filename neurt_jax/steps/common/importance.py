"""Which tests of a large table are learnt from. Rare signals carry the information.

A test's chance rests on the z of its own fold alone, so a fit that leaves a fold out owes nothing
to that fold's z. Each function works on any part of the rows, and ``tally`` adds up over parts.
"""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from neurt_jax.steps.common.sampling import scramble

_BINS, _WIDTH = 32, 0.25  # Of the size of standardised z. The ends hold all that is beyond.
# A rough model says which tests are likely signals: these shifts, in a share counted from this bin.
_SHIFTS, _TAIL_BIN, _SHARES = (2.0, 3.0), 8, (0.005, 0.9)
_MARGIN = 6.0  # The expected draw is this many sds short of the room, so that any draw fits.


def size_bins(z: Float[Array, " n"], alternative: str) -> Int[Array, " n"]:
    """The bin of each standardised z."""
    size = {"greater": z, "less": -z}.get(alternative, jnp.abs(z))
    return jnp.clip(size / _WIDTH, 0, _BINS - 1).astype(int)


def tally(
    bins: Int[Array, " n"], fold: Int[Array, " n"], where: Bool[Array, " n"], folds: int
) -> Int[Array, "folds bins"]:
    """How many tests each fold has in each bin."""
    return jnp.zeros((folds, _BINS), jnp.int32).at[fold, bins].add(where.astype(jnp.int32))


def _beyond(edge: float, shift: float, sides: int) -> float:
    return sum(NormalDist().cdf(sign * shift - edge) for sign in (1, -1)[:sides])


def chances(
    tallies: Int[Array, "folds bins"], room: int, alternative: str
) -> tuple[Float[Array, "folds bins"], Float[Array, ""]]:
    """The chance of being drawn in each fold and bin, and the least that any can be.

    Half of the room is spread evenly, and half by a rough chance of being a signal.
    """
    sides, edges = 1 if alternative in ("less", "greater") else 2, _WIDTH * np.arange(1, _BINS)
    null, *shifted = (
        -np.diff([1, *(_beyond(edge, shift, sides) for edge in edges), 0])
        for shift in (0, *_SHIFTS)
    )
    signal, counts = np.mean(shifted, 0), tallies.astype(jnp.float32)
    sizes = jnp.maximum(counts.sum(1, keepdims=True), 1)
    excess = counts[:, _TAIL_BIN:].sum(1, keepdims=True) / sizes - float(null[_TAIL_BIN:].sum())
    share = jnp.clip(excess / float((signal - null)[_TAIL_BIN:].sum()), *_SHARES)
    posterior = share / (share + (1 - share) * jnp.asarray((null / signal)[None], counts.dtype))
    interest = posterior * sizes / jnp.maximum((counts * posterior).sum(1, keepdims=True), 1)
    tests = tallies.sum()
    even = jnp.where(tests > room, (room - _MARGIN * math.sqrt(room)) / 2 / tests, 1)
    return jnp.minimum(even * (1 + interest), 1), even


def lots(numbers: Int[Array, " n"], salt: Array) -> Float[Array, " n"]:
    """A uniform value for each test's number. The test is drawn if that is under its chance."""
    return (scramble(numbers, salt) >> 8).astype(jnp.float32) / 2**24
