"""Break the ties of rounded and discrete statistics at random, so that they can be masked.

A mask needs a null to be as likely at a red value's blue partner as at the value itself. On a
lattice it is not: the mass that should mirror the smallest p sits on p = 1, outside the mask.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from neurt_jax.steps.common.contracts import Booleans, Reals, checked
from neurt_jax.steps.densities.null import Alternative, extremeness, signs
from neurt_jax.steps.selection.masking import Mask

# Ties are found in bins of z, without a sort. A finer lattice is finer than the mask's own cells.
_BINS_PER_UNIT, _LOWEST, _HIGHEST = 2048, -4, 12
_BINS = (_HIGHEST - _LOWEST) * _BINS_PER_UNIT
_LEAST_ATOMS = 2
_LEAST_AT_ONE = 2  # Continuous statistics never give this many p of exactly 1.
_AT_ONE = -8.0  # A one-sided z below this came from p = 1.
_EXACT_EVIDENCE = 5.0  # The log likelihood ratio at which p are taken for those of an exact test.
_TOP_SIGMAS = 4.0


class _Lattice(NamedTuple):
    """For each bin of z, the p that a tie there stands for."""

    exists: Bool[Array, ""]
    spread: Bool[Array, " bins"]
    low: Float[Array, " bins"]
    high: Float[Array, " bins"]


def _find_lattice(size: Array, bins: Array, sides: int) -> _Lattice:
    count = jnp.zeros(_BINS, jnp.int32).at[bins].add(1, mode="drop")
    least = jnp.full(_BINS, jnp.inf, size.dtype).at[bins].min(size, mode="drop")
    most = jnp.full(_BINS, -jnp.inf, size.dtype).at[bins].max(size, mode="drop")
    atom, crowded = (count > 1) & (least == most), count > 1
    exists = (atom.sum() >= _LEAST_ATOMS) & (2 * count.sum(where=atom) > count.sum(where=crowded))

    p = sides * ndtr(-least)
    index = jnp.arange(_BINS)
    weaker = jnp.append(-1, jax.lax.cummax(jnp.where(count > 0, index, -1))[:-1])
    above = jnp.where(weaker < 0, 1, p[weaker])
    below = jnp.append(jax.lax.cummax(p, reverse=True)[1:], 0)
    # Rounding to nearest leaves each value amid its interval. That errs safe for an exact test,
    # whose p ends its interval. A p of 0 shows that values may start theirs, as b / B does.
    low = jnp.where(below > 0, (p + below) / 2, 0)
    high = jnp.where(weaker < 0, 1, (p + above) / 2)
    zeros = (count[-1] > 0) & atom[weaker[-1]] & (count[weaker[-1]] > 2)

    blue = jnp.where((count > 0) & (p >= 0.5), count, 0).astype(p.dtype)
    widths = [jnp.where(blue > 0, jnp.maximum(w, 1e-12), 0) for w in (p - below, high - low)]
    exact, rounded = (width / jnp.maximum(width.sum(), 1e-30) for width in widths)
    evidence = jnp.where(blue > 0, blue * jnp.log(exact / rounded), 0).sum()
    # A point mass at p = 1 that has another cause must not pass for an exact test's.
    top = jnp.argmax(count > 0)
    expected = exact[top] * blue.sum()
    fits = jnp.abs(blue[top] - expected) < _TOP_SIGMAS * (jnp.sqrt(expected) + 1)
    is_exact = (evidence > _EXACT_EVIDENCE) & fits
    low = jnp.where(zeros, p, jnp.where(is_exact, below, low))
    high = jnp.where(zeros, above, jnp.where(is_exact, p, high))
    # A lone value far out in the tail is a signal, and stays where it is.
    spread = atom | ((count == 1) & (weaker >= 0) & atom[weaker])
    return _Lattice(exists, spread & exists, low, high)


@checked(pools=True, z=Reals("n"), alternative=Alternative, where=Booleans("n"))
def spread_ties(
    key: PRNGKeyArray,
    z: Float[Array, " n"],
    mask: Mask,
    alternative: Alternative = "two-sided",
    *,
    where: Bool[Array, " n"] | None = None,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Randomise statistics on a lattice, or with a point mass at p = 1. Others are left alone.

    Each tie is spread evenly over the interval of p that it stands for, and a z of 0 gets a
    random sign. Each blue p is then redrawn evenly over the blue region. That needs no knowledge
    of the lattice, so it also serves exact tests that each have their own.

    Args:
        key: The source of the randomness.
        z: Standardised statistics.
        mask: The mask that will be applied.
        alternative: The side on which signals lie.
        where: False rows are left out.

    Returns:
        z to mask, and whether it was randomised.

    Examples:
        >>> z = jax.random.normal(jax.random.key(0), (2000,))
        >>> [bool(spread_ties(jax.random.key(1), v, Mask())[1]) for v in (z, z.round(1))]
        [False, True]
    """
    real = jnp.ones(len(z), bool) if where is None else where
    sides, size = len(signs(alternative)), extremeness(z, alternative)
    bins = jnp.clip((size - _LOWEST) * _BINS_PER_UNIT, 0, _BINS - 1).astype(int)
    lattice = _find_lattice(size, jnp.where(real, bins, _BINS), sides)
    at_one = real & (size <= _AT_ONE if sides == 1 else size < 1e-12)
    # Strong effects on the untested side are no point mass: they differ from each other.
    has_point_mass = (
        at_one & (size == jnp.where(real, size, jnp.inf).min())
    ).sum() >= _LEAST_AT_ONE
    discrete = lattice.exists | has_point_mass

    # One number serves both draws, since a blue p keeps nothing of the first.
    uniform, coin = jax.random.uniform(key, (len(z), 2), z.dtype).T
    spread, low, high = (table[bins] for table in lattice[1:])
    p = jnp.where(spread, high - uniform * (high - low), sides * ndtr(-size))
    blue = (p > mask.blue_start) & ((p <= mask.blue_end) | (at_one & ~spread))
    p = jnp.where(blue, mask.blue_start + (2 * coin % 1) * (mask.blue_end - mask.blue_start), p)
    moved = -ndtri(jnp.clip(p / sides, 1e-37, 1 - 1e-7))
    sign = {"less": -1, "two-sided": jnp.where(at_one, jnp.where(coin < 0.5, -1, 1), jnp.sign(z))}
    moved = moved * jnp.asarray(sign.get(alternative, 1)).astype(z.dtype)
    return jnp.where(discrete & (spread | blue), moved, z), discrete
