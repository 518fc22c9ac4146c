"""The two tails of a null distribution, from a sample of it.

Each is a Student's t, averaged over the posterior of its scale and its degrees of freedom. A small
sample cannot rule out a heavy tail, and so gives large p-values. A tail is kept as a table: at each
of some sizes of a residual, the size of the z that has the same tail area.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.densities.null import MAX_Z

KNOTS = 256
_STEP = 0.03  # Between knots, in asinh(residual). The last is at about 1,000.
_Z_GRID = np.linspace(0, MAX_Z, 2001)
_LOG_SCALES, _INVERSE_DF = np.linspace(-1.2, 1.2, 97), np.linspace(0, 0.8, 13) ** 2
# The prior chances that a tail is normal, and that the two are alike. Otherwise 1 / df is uniform.
# Tuned on the cases of benchmarks/controls.py, with seeds from 50,000: with larger ones, 30
# controls did not hold the FDR on a heavy or a skewed null.
_NORMAL, _ALIKE = 0.75, 0.5
# No tail is lighter than the sample's own count in it, less this many standard errors.
_SIGMAS = 2.0
# From this knot, a residual of 6, the count holds in full. How far beyond it an outlier lies is
# censored, or a single one would decide the degrees of freedom.
_FAR = 83


def t_as_z(t: Array, inverse_df: Array) -> Array:
    """The z with the same tail area as Student's t, by the approximation of Wallace (1959)."""
    ratio = jnp.maximum(inverse_df * t**2, 1e-12)
    return t * jnp.sqrt(jnp.log1p(ratio) / ratio) * (8 + inverse_df) / (8 + 3 * inverse_df)


def fit_tails(
    residual: Float[Array, " n"], where: Bool[Array, " n"], *, symmetric: bool
) -> Float[Array, "2 knots"]:
    """The tables of the lower and the upper tail, from residuals whose scale is about 1."""
    dtype, bins = residual.dtype, (_side(residual), _place(residual).astype(int))
    histogram = jnp.zeros((2, KNOTS), int).at[bins].add(where.astype(int)).astype(dtype)
    if symmetric:
        histogram = (histogram + histogram[::-1]) / 2
    count, beyond = histogram.sum(), jnp.cumsum(histogram[:, ::-1], 1)[:, ::-1]

    # Each candidate's log tail area at each knot.
    log_scale, inverse_df, log_prior = (jnp.asarray(v.ravel(), dtype) for v in _candidates())
    sizes = jnp.sinh(_STEP * jnp.arange(KNOTS, dtype=dtype))
    log_tail = log_ndtr(-t_as_z(sizes[None] / jnp.exp(log_scale)[:, None], inverse_df[:, None]))

    # The peak says little of a tail, so all but about the root of the count are censored.
    first = jnp.clip((beyond.mean(0) > jnp.sqrt(count)).sum() - 1, 0, _FAR)
    fall = jnp.diff(log_tail, axis=1, append=-jnp.inf)
    log_mass = log_tail + jnp.log(-jnp.expm1(jnp.minimum(fall, -1e-6)))
    is_far = jnp.arange(KNOTS)[None] >= _FAR
    log_mass = jnp.where(is_far, log_tail[:, _FAR, None], log_mass)
    log_likelihood = jnp.where(jnp.arange(KNOTS)[None] >= first, histogram, 0) @ log_mass.T
    censored = count - beyond[:, first, None]
    log_likelihood += censored * jnp.log(-jnp.expm1(log_tail[None, :, first]))

    other_side = log_likelihood[::-1]
    if not symmetric:
        if_unlike = jax.nn.logsumexp(log_prior[None] + other_side, 1, keepdims=True)
        other_side = jnp.logaddexp(other_side, if_unlike + math.log(1 / _ALIKE - 1))
    log_posterior = jax.nn.log_softmax(log_prior[None] + log_likelihood + other_side)
    log_p = jax.nn.logsumexp(log_posterior[:, :, None] + log_tail[None], 1)

    # Counting from the knot before takes in residuals that are tied, wherever they lie in a bin.
    seen = jnp.pad(beyond[:, :-1], ((0, 0), (1, 0)), "edge")
    least = jnp.clip((seen - jnp.where(is_far, 0, _SIGMAS * jnp.sqrt(seen))) / count, 0, 0.5)
    z = jnp.asarray(_Z_GRID, dtype)
    return jnp.interp(-jnp.maximum(log_p, jnp.log(least)), -log_ndtr(-z), z)


def normal_score(tails: Float[Array, "2 knots"], residual: Float[Array, " n"]) -> Array:
    """The z that has the same tail area as each residual."""
    side, place = _side(residual), _place(residual)
    knot = jnp.minimum(place.astype(int), KNOTS - 2)
    low, high = tails[side, knot], tails[side, knot + 1]
    return jnp.sign(residual) * (low + (place - knot.astype(place.dtype)) * (high - low))


def _candidates() -> list[np.ndarray]:
    """The log scale, 1 / df and the log prior of each."""
    prior = np.gradient(_INVERSE_DF)
    prior *= (1 - _NORMAL) / prior.sum()
    prior[0] += _NORMAL
    log_prior = np.log(prior / len(_LOG_SCALES))
    return [*np.broadcast_arrays(_LOG_SCALES[:, None], _INVERSE_DF, log_prior)]


def _side(residual: Array) -> Array:
    return (residual > 0).astype(int)


def _place(residual: Array) -> Array:
    return jnp.minimum(jnp.arcsinh(jnp.abs(residual)) / _STEP, KNOTS - 1)
