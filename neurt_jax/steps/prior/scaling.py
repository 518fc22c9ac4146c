"""Covariates on a common scale, learnt once and kept for prediction."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.arrays import sort
from neurt_jax.steps.common.folds import first_rows

_KNOTS = 17
_MAX_SCORE = 3.2  # The normal score of the extremes of about a thousand values.
KNOT_ROWS = 2048  # Enough rows to place the knots; sorting more costs time for nothing.


class Scaler(NamedTuple):
    """Maps each column through its quantiles, if any, then centres and divides it."""

    knots: Float[Array, "knots d"] | None
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        scores = x if self.knots is None else _normal_scores(x, self.knots)
        return (scores - self.centre[None]) / self.scale[None]

    def after_unscaled(self, columns: int) -> "Scaler":
        """For a matrix with this many more columns in front, which are left as they are."""
        centre = jnp.pad(self.centre, (columns, 0))
        return Scaler(self.knots, centre, jnp.pad(self.scale, (columns, 0), constant_values=1))


def _normal_scores(x: Array, knots: Array) -> Array:
    """A sum of ramps between the knots. Tied knots make a step, crossed halfway at the tie."""

    def climb(climbed: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        low, high = ends
        ramp = jnp.clip((x - low) / jnp.where(high > low, high - low, 1), 0, 1)
        return climbed + jnp.where(high > low, ramp, (1 + jnp.sign(x - low)) / 2), None

    start = jnp.zeros(x.shape, jnp.result_type(x, knots))
    climbed, _ = loops.scan(
        climb, start, (knots[:-1, None], knots[1:, None]), unroll=hardware.SHORT_STEPS
    )
    # Or XLA would copy all the ramps into every kernel that reads the result.
    return jax.lax.optimization_barrier(_MAX_SCORE * (2 * climbed / (len(knots) - 1) - 1))


def with_squares(scaled: Float[Array, "n d"]) -> Float[Array, "n 2*d"]:
    """The columns, and then their squares on a like scale."""
    return jnp.hstack([scaled, scaled**2 * 0.5**0.5])


def fit_scaler(x: Float[Array, "n d"], *, ranks: bool = True, where: Array | None = None) -> Scaler:
    """Learn normal scores of the ranks, or plain standardisation, from rows in random order.

    Normal scores tame skew and outliers. They are not divided by their sd, which would
    blow up rare binary covariates. Rows that ``where`` leaves out play no part.
    """
    where = jnp.ones(len(x), bool) if where is None else where
    rows, used = first_rows(where, min(len(x), KNOT_ROWS)), where[:, None]
    low, high = (
        end(x, 0, where=used, initial=at) for end, at in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
    )
    if not ranks:
        # Dividing by a power of two loses no digit, and keeps the squares within range.
        unit = jnp.ldexp(jnp.ones_like(x[0]), jnp.frexp(jnp.maximum(-low, high))[1] - 1)
        mean, sd = (unit * moment(x / unit[None], 0, where=used) for moment in (jnp.mean, jnp.std))
        return Scaler(None, mean, jnp.where(high > low, sd, 1))
    sample, used = x[rows], (jnp.arange(len(rows)) < where.sum())[:, None]
    levels = [NormalDist().cdf(score) for score in np.linspace(-_MAX_SCORE, _MAX_SCORE, _KNOTS)]
    ordered = sort(jnp.where(used, sample, jnp.inf).T).T
    knots = ordered[(jnp.array(levels, x.dtype) * used.sum().astype(x.dtype)).astype(int)]
    knots = knots.at[0].set(low).at[-1].set(high)
    centre = _normal_scores(x, knots).mean(0, where=where[:, None])
    return Scaler(knots, centre, jnp.ones_like(centre))
