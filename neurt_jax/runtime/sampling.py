"""Which tests of a large table are learnt from. Rare signals carry the information.

A test's chance rests on the z of its own fold alone, so a fit that leaves a fold out owes nothing
to that fold's z. Each function works on any part of the rows, and ``tally`` adds up over parts.
"""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax.procedures.config import Config
from neurt_jax.steps.common.folds import random_bits
from neurt_jax.steps.densities.null import extremeness, signs

_BINS, _WIDTH = 32, 0.25  # Of the size of standardised z. The ends hold all that is beyond.
# A rough model says which tests are likely signals: these shifts, in a share counted from this bin.
_SHIFTS, _TAIL_BIN, _SHARES = (2.0, 3.0), 8, (0.005, 0.9)
_MARGIN = 6.0  # The expected draw is this many sds short of `max_tests`, so that any draw fits.


def _bins(z: Array, config: Config) -> Int[Array, " n"]:
    # A wrong null makes the draw less efficient, and no less valid.
    mean, sd = config.stated_null
    size = extremeness((z - mean) / sd, config.alternative)
    return jnp.clip(size / _WIDTH, 0, _BINS - 1).astype(int)


def tally(z: Array, fold: Array, where: Array, config: Config) -> Int[Array, "folds bins"]:
    """How many of these tests each fold has in each bin."""
    counts = jnp.zeros((config.folds, _BINS), jnp.int32)
    return counts.at[fold, _bins(z, config)].add(where.astype(jnp.int32))


def draw(
    key: PRNGKeyArray, tallies: Array, z: Array, fold: Array, numbers: Array, config: Config
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """How many tests each row stands for, 0 if not drawn; and if it would be whatever its z."""
    chances, least_chance = _chances(tallies, config)
    # The bits of the numbers themselves give the sample its order.
    uniform = (random_bits(key, ~numbers) >> 8).astype(jnp.float32) / 2**24
    chance = chances[fold, _bins(z, config)]
    return jnp.where(uniform < chance, 1 / chance, 0).astype(z.dtype), uniform < least_chance


def _chances(tallies: Array, config: Config) -> tuple[Float[Array, "folds bins"], Float[Array, ""]]:
    """Half of the sample is spread evenly, and half by a rough chance of being a signal."""
    sides, edges = len(signs(config.alternative)), _WIDTH * np.arange(1, _BINS)

    def in_each_bin(shift: float) -> np.ndarray:
        beyond = (
            sum(NormalDist().cdf(s * shift - edge) for s in (1, -1)[:sides]) for edge in edges
        )
        return -np.diff([1, *beyond, 0])

    null, signal = in_each_bin(0), np.mean([*map(in_each_bin, _SHIFTS)], 0)
    counts, tests = tallies.astype(jnp.float32), tallies.sum()
    sizes = jnp.maximum(counts.sum(1, keepdims=True), 1)
    excess = counts[:, _TAIL_BIN:].sum(1, keepdims=True) / sizes - float(null[_TAIL_BIN:].sum())
    share = jnp.clip(excess / float((signal - null)[_TAIL_BIN:].sum()), *_SHARES)
    posterior = share / (share + (1 - share) * jnp.asarray((null / signal)[None], counts.dtype))
    relative = posterior * sizes / jnp.maximum((counts * posterior).sum(1, keepdims=True), 1)
    size = config.max_tests
    assert size is not None
    even = jnp.where(tests > size, (size - _MARGIN * math.sqrt(size)) / 2 / tests, 1)
    return jnp.minimum(even * (1 + relative), 1), even
