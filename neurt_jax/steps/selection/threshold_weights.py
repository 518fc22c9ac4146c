"""The weights of models that were saved in formats 3 to 8, which no fit makes now.

They rest on the p at which the whole model would reject each test.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.mixture import Mixture
from neurt_jax.steps.densities.null import Alternative, signs
from neurt_jax.steps.selection.sides import side_weight
from neurt_jax.steps.selection.tail_regression import TailRegression

_Z_GRID = 0.7 + 0.2 * np.arange(36)  # From p of about a half to about 1e-14.
_TAIL = np.array([NormalDist().cdf(-z) for z in _Z_GRID])
_LARGE_SHIFTS = np.tile([0, 0, 0.1, 1, 1, 1], 2)  # How much each band of shifts counts.


class ThresholdWeights(NamedTuple):
    """How such a model's priors become weights."""

    threshold: Float[Array, ""]
    """A test would be rejected where the log of its m f1 / phi reaches this."""
    exponent: Float[Array, ""]
    regression: TailRegression | None
    """From format 5. Its ``signal`` is on the log of that p, and its ``side`` holds the log odds of
    a positive sign on [1, the tilt]."""

    def weight(
        self,
        mixture: Mixture,
        log_odds: Float[Array, " n"],
        tilt: Tilt | None,
        x: Float[Array, "n d"],
        alternative: Alternative,
    ) -> Float[Array, " n"]:
        """In proportion to each test's weight, before its side is looked at."""
        bands, z = Bands.of(mixture), np.outer(signs(alternative), _Z_GRID)
        tilt = jnp.zeros((1, 3), x.dtype) if tilt is None else tilt
        table = bands.ratios(jnp.asarray(z, x.dtype)).mean(0)  # A two-sided p has no side.
        ratios = bands.weights(tilt) @ (table * jnp.asarray(_LARGE_SHIFTS[None], x.dtype)).T
        needed = jnp.exp(self.threshold - jax.nn.log_sigmoid(log_odds))[:, None]
        rise = jnp.maximum(jnp.diff(ratios, axis=1), 1e-30)
        passed = jnp.clip((needed - ratios[:, :-1]) / rise, 0, 1)
        log_p = passed @ jnp.asarray(np.diff(np.log(_TAIL)), x.dtype)
        if self.regression is None:
            return jnp.exp(self.exponent * log_p)
        return self.regression.weight(log_p, x, self.exponent)

    @property
    def has_sides(self) -> Array | bool:
        """Whether any weight depends on the sign of z."""
        return self.regression is not None and self.regression.has_sides

    def side_weight(self, tilt: Tilt | None, z: Float[Array, " n"]) -> Array | float:
        """What the sign of z multiplies that by."""
        if self.regression is None or tilt is None:
            return 1.0
        intercept, slope = self.regression.side
        return side_weight(jnp.tanh((intercept + slope * tilt[:, 0]) / 2), z)
