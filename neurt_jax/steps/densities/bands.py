"""An f1 for each test: f1's shifts in a few bands, whose weights a test can tilt.

A tilt (a, b, c) multiplies the mass at shift s by exp(a sign s + b u + c u^2), where u is a scaled
log |s|. It is exact at each band's centre and linear between them, so the work is tests x bands.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from neurt_jax.steps.densities.mixture import (
    LEAST_RATIO,
    MAX_SHIFT,
    Mixture,
    interpolate,
    shift_ratios,
)

_CENTRES = np.log([0.9, 1.35, 2.0, 3.0, 4.7, 8.0])
_SIZE = (_CENTRES - np.log(2.5)) / 0.6
_SIGN = np.repeat([-1.0, 1.0], len(_CENTRES))
BASIS = np.stack([_SIGN, np.tile(_SIZE, 2), np.tile(_SIZE**2, 2) / 2])
"""What a, b and c each add to the log weight of each band."""
_TINY = 1e-15  # Keeps an empty band's ratio finite. No tilt is strong enough to fill it.
_MAX_TILT = 8.0

Tilt = Float[Array, "n 3"]


def membership(shifts: Float[Array, " shifts"]) -> Float[Array, "bands shifts"]:
    """Each shift's part in each band: in the two nearest in size, on its own side."""
    centres = jnp.asarray(_CENTRES, shifts.dtype)
    size = jnp.log(jnp.maximum(jnp.abs(shifts), 1e-6))
    passed = jnp.clip((size[None] - centres[:-1, None]) / jnp.diff(centres)[:, None], 0, 1)
    hats = -jnp.diff(passed, axis=0, prepend=1.0, append=0.0)
    return jnp.vstack([jnp.where(side[None], hats, 0) for side in (shifts < 0, shifts >= 0)])


def band_factors(tilt: Tilt) -> Float[Array, "n bands"]:
    """What a tilt multiplies each band's mass by."""
    return limited_exp(tilt @ jnp.asarray(BASIS, tilt.dtype))


def limited_exp(log_factor: Array) -> Array:
    """No tilt may empty a band, or let one swamp the rest."""
    return jnp.exp(jnp.clip(log_factor, -_MAX_TILT, _MAX_TILT))


def over_bands(values: Float[Array, "n bands"]) -> Float[Array, " n"]:
    """The sum, as a product: a CPU reduces slowly over so short an axis."""
    return values @ jnp.ones(values.shape[1], values.dtype)


class Bands(NamedTuple):
    """f1 cut into bands."""

    mass: Float[Array, " bands"]
    table: Float[Array, "knots bands"]
    """Each band's f1 / phi, over the knots."""

    @classmethod
    def of(cls, mixture: Mixture) -> "Bands":
        """Cut up a mixture."""
        # Even a tiny mass on the side that is not tested would make a signal of z = -9.
        allowed = jnp.where(mixture.mass > 0, mixture.mass + _TINY, 0)
        parts = membership(mixture.shifts) * allowed[None]
        mass = parts.sum(1) + _TINY
        kernel, shares = shift_ratios(mixture.shifts), parts / mass[:, None]
        table = kernel @ shares.T
        return cls(mass, jnp.maximum(table, LEAST_RATIO))

    def weights(self, tilt: Tilt) -> Float[Array, "n bands"]:
        """Each test's share of each band."""
        weights = self.mass[None] * band_factors(tilt)
        return weights / over_bands(weights)[:, None]

    def log_tilt_factor(self, z: Float[Array, " n"], tilt: Tilt) -> Float[Array, " n"]:
        """log of each test's tilted f1 over the pooled f1, at standardised z."""
        joint, factors = self.table * self.mass[None], band_factors(tilt)
        shares = joint / jnp.maximum(over_bands(joint), LEAST_RATIO)[:, None]
        shares = interpolate(shares, jnp.clip(z, -MAX_SHIFT, MAX_SHIFT))
        return jnp.log(
            jnp.maximum(over_bands(shares * factors), LEAST_RATIO) / (factors @ self.mass)
        )

    def ratios(self, z: Float[Array, "*n"]) -> Float[Array, "*n bands"]:
        """Each band's f1 / phi, with z kept within the grid of shifts."""
        return interpolate(self.table, jnp.clip(z, -MAX_SHIFT, MAX_SHIFT))

    def overlap_factor(self, tilt: Tilt) -> Float[Array, " n"]:
        """The least f1 / phi for z from -1 to 1, of each test's f1 over that of the pooled one."""
        middle = len(self.table) // 2
        reach = round(middle / MAX_SHIFT)
        centre = self.table[middle - reach : middle + reach + 1 : reach // 2].T
        return (self.weights(tilt) @ centre).min(1) / (self.mass @ centre).min()
