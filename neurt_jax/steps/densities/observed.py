"""What a learner is shown of each test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from neurt_jax.steps.densities.bands import Bands
from neurt_jax.steps.densities.mixture import (
    MAX_SHIFT,
    Mixture,
    interpolate,
    log_likelihood_ratio,
    log_ratio_table,
)

_MAX_LOG_RATIO = 30.0  # Larger ratios have the same gradient, and swamp float32 sums.


class Observed(NamedTuple):
    """Each test's standardised z, or the candidates among which a mask hides it."""

    z: Float[Array, " n *c"]
    shares: Float[Array, " c"] | None = None
    """Each candidate's probability under the null; None if z is seen plainly."""

    def take(self, rows: Int[Array, " m"]) -> "Observed":
        """Some of the tests."""
        return self._replace(z=self.z[rows])

    def log_ratio(self, mixture: Mixture, null_shifts: Mixture | None = None) -> Array:
        """log f1 - log f0 of what is seen, where f0 is N(0, 1) or else ``null_shifts``."""
        if null_shifts is not None and self.shares is None:
            signal, null = (log_ratio_table(own, self.z.dtype) for own in (mixture, null_shifts))
            return interpolate(signal - null, self.z)
        ratio = log_likelihood_ratio(mixture, self.z, self.shares)
        if null_shifts is None:
            return ratio
        return ratio - log_likelihood_ratio(null_shifts, self.z, self.shares)

    def band_ratios(self, bands: Bands, null_shifts: Mixture | None) -> Float[Array, "n bands"]:
        """Each band's f1 / f0 of what is seen, for z within the grid of shifts."""
        within = self._replace(z=jnp.clip(self.z, -MAX_SHIFT, MAX_SHIFT))
        ratios = bands.ratios(*within)
        if null_shifts is None:
            return ratios
        return ratios * jnp.exp(-within.log_ratio(null_shifts))[:, None]


def bounded(log_ratio: jax.Array) -> jax.Array:
    """A log ratio fit to learn from."""
    return jnp.clip(log_ratio, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
