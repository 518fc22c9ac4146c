"""An f1 for each test: f1's shifts in a few bands, whose weights a test can tilt.

A tilt (a, b, c) multiplies the mass at shift s by exp(a sign s + b u + c u^2), where u is a scaled
log |s|. It is exact at each band's centre and linear between them, so the work is tests x bands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from neurt_jax.steps.densities.mixture import (
    MAX_SHIFT,
    Mixture,
    interpolate,
    knots,
    log_shift_ratio,
)

_CENTRES = np.log([0.9, 1.35, 2.0, 3.0, 4.7, 8.0])
_SIZE = (_CENTRES - np.log(2.5)) / 0.6
_SIGN = np.repeat([-1.0, 1.0], len(_CENTRES))
BASIS = np.stack([_SIGN, np.tile(_SIZE, 2), np.tile(_SIZE**2, 2) / 2])
"""What a, b and c each add to the log weight of each band."""
_TINY = 1e-15  # Keeps an empty band's ratio finite. No tilt is strong enough to fill it.
MAX_TILT = 8.0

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
    return jnp.exp(jnp.clip(tilt @ jnp.asarray(BASIS, tilt.dtype), -MAX_TILT, MAX_TILT))


def over_bands(values: Float[Array, "n bands"]) -> Float[Array, " n"]:
    """The sum, as a product: a CPU reduces slowly over so short an axis."""
    return jnp.matmul(values, jnp.ones(values.shape[1], values.dtype), precision="highest")


class Bands(NamedTuple):
    """f1 cut into bands."""

    mass: Float[Array, " bands"]
    log_ratio: Float[Array, "knots bands"]
    """Each band's log f1 - log phi, over the knots."""

    @classmethod
    def of(cls, mixture: Mixture) -> "Bands":
        """Cut up a mixture."""
        # Even a tiny mass on the side that is not tested would make a signal of z = -9.
        allowed = jnp.where(mixture.mass > 0, mixture.mass + _TINY, 0)
        parts = membership(mixture.shifts) * allowed[None]
        kernel = jnp.exp(log_shift_ratio(knots(parts.dtype), mixture.shifts))
        mass = parts.sum(1) + _TINY
        ratio = jnp.matmul(kernel, (parts / mass[:, None]).T, precision="highest")
        return cls(mass, jnp.log(jnp.maximum(ratio, 1e-37)))

    def weights(self, tilt: Tilt) -> Float[Array, "n bands"]:
        """Each test's share of each band."""
        weights = self.mass[None] * band_factors(tilt)
        return weights / over_bands(weights)[:, None]

    def tilted_log_ratio(self, z: Float[Array, " n"], tilt: Tilt) -> Float[Array, " n"]:
        """log f1 - log phi of standardised z, under each test's own f1."""
        joint = self.log_ratio + jnp.log(self.mass)[None]
        pooled, factors = jax.nn.logsumexp(joint, axis=1), band_factors(tilt)
        shares = interpolate(jnp.exp(joint - pooled[:, None]), jnp.clip(z, -MAX_SHIFT, MAX_SHIFT))
        return interpolate(pooled, z) + jnp.log(
            over_bands(shares * factors) / (factors @ self.mass)
        )

    def ratios(self, z: Float[Array, " n *c"], shares: Array | None) -> Float[Array, "n bands"]:
        """Each band's f1 / phi, of z or of a masked test's candidates."""
        ratios = interpolate(jnp.exp(self.log_ratio), jnp.clip(z, -MAX_SHIFT, MAX_SHIFT))
        if shares is None:
            return ratios
        return jnp.asarray(sum(share * ratios[:, i] for i, share in enumerate(shares)))

    def overlap_factor(self, tilt: Tilt) -> Float[Array, " n"]:
        """The least f1 / phi for z from -1 to 1, of each test's f1 over that of the pooled one."""
        middle = len(self.log_ratio) // 2
        reach = round(middle / MAX_SHIFT)
        centre = jnp.exp(self.log_ratio[middle - reach : middle + reach + 1 : reach // 2]).T
        return (self.weights(tilt) @ centre).min(1) / (self.mass @ centre).min()
