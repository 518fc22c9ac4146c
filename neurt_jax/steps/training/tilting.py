"""Learn from the covariates which way an effect points, and how large it is.

A score test picks the few features that clearly say so. If none does, every coefficient is exactly
0, and f1 is the same for all tests. Since small effects pass for no effect, a feature that sets the
size may also correct the prior log odds.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.arrays import placed, solve_positive
from neurt_jax.steps.densities.bands import BASIS, Bands, Tilt, limited_exp
from neurt_jax.steps.densities.mixture import MAX_SHIFT, Mixture, Shares, log_likelihood_ratio

_MOST_FEATURES = 6  # These were tuned on direction, crossed, precision and airway.
_MARGIN = 1.0  # A score must pass the largest that chance would give by this many sds.
_STEPS = 8
_RIDGE = (4.0, 1.0, 1.0, 4.0)  # Prior precisions, for the log odds and for a, b and c.
# Of a step, in the root mean square of what it adds to the log odds and the tilt.
_MAX_STEP, _SETTLED = 0.7, 0.02


def band_ratios(
    bands: Bands, z: Float[Array, " n *c"], shares: Shares, null_shifts: Mixture | None
) -> Float[Array, "n bands"]:
    """Each band's f1 / f0 of standardised z, or with ``shares`` of a masked test's candidates."""
    ratios = bands.ratios(z)
    if shares is not None:
        return jnp.asarray(sum(share * ratios[:, i] for i, share in enumerate(shares)))
    if null_shifts is None:
        return ratios
    return (
        ratios * jnp.exp(-log_likelihood_ratio(null_shifts, z.clip(-MAX_SHIFT, MAX_SHIFT)))[:, None]
    )


def _scores(bands: Bands, ratios: Float[Array, "bands n"], total: Array) -> Float[Array, "4 n"]:
    """The gradient of each test's log likelihood in its ``total`` log odds and tilt.

    Tests lie along the last axis, where a CPU's vector units can reach them.
    """
    basis = jnp.asarray(np.vstack([BASIS[0] ** 0, BASIS]), total.dtype)
    factors = limited_exp(jnp.asarray(sum(basis[i, :, None] * total[i, None] for i in (1, 2, 3))))
    before, after = (basis * bands.mass[None] @ part for part in (factors, factors * ratios))
    prior, rest = jax.nn.sigmoid(total[:1]), jax.nn.sigmoid(-total[:1])
    joint = prior * after / (rest * before[:1] + prior * after[:1])
    return jnp.vstack([joint[:1] - prior, joint[1:] - joint[:1] * before[1:] / before[:1]])


def _screen(
    features: Array, scores: Array, weight: Array, signed: bool
) -> tuple[Int[Array, " m"], Bool[Array, "m 2"]]:
    """The likeliest features, and whether each clearly sets the direction and the size."""
    prior, tilt_scores = scores[:, :1], scores[:, 1:3]
    # What a change of prior could explain as well is no evidence of size.
    tilt_scores -= prior * (weight @ (tilt_scores * prior) / (weight @ prior**2 + 1e-12))[None]
    tilt_scores *= weight[:, None]
    information = tilt_scores**2
    total = information.sum(0, keepdims=True) + 1e-12
    centre = features.T @ information / total
    gradient = features.T @ tilt_scores - centre * tilt_scores.sum(0, keepdims=True)
    variance = (features**2).T @ information - centre**2 * total
    strength = jnp.abs(gradient) * jax.lax.rsqrt(jnp.maximum(variance, 0) + 1e-4 * total + 0.1)
    strength *= jnp.array([[signed, True]], strength.dtype)
    chosen = jax.lax.top_k(strength.max(1), min(_MOST_FEATURES, features.shape[1]))[1]
    return chosen, strength[chosen] > math.sqrt(2 * math.log(2 * features.shape[1])) + _MARGIN


def learn_tilt(
    bands: Bands,
    ratios: Float[Array, "n bands"],
    features: Float[Array, "n d"],
    weights: Float[Array, "folds n"],
    log_odds: Float[Array, " n"],
    tilt: Tilt | float = 0.0,
    *,
    signed: bool,
    guess: Float[Array, "folds 1+d 4"] | None = None,
) -> Float[Array, "folds 1+d 4"]:
    """For each row of ``weights``, what [1, features] add to the log odds and to (a, b, c).

    The tests have these ``band_ratios``, and these prior ``log_odds`` and ``tilt`` so far. The fit
    is by Fisher scoring, with a ridge. It starts from 0, or from each row's ``guess``.
    """
    ratios, dtype = ratios.T, weights.dtype
    offset = jnp.vstack([log_odds[None], (jnp.zeros((len(log_odds), 3), dtype) + tilt).T])
    start = _scores(bands, ratios, offset).T
    chosen, clear = jax.vmap(lambda weight: _screen(features, start, weight, signed))(weights)
    rows = jnp.pad(chosen + 1, ((0, 0), (1, 0)))
    free = jnp.concatenate([clear.any(1, keepdims=True), clear], axis=1)[..., (1, 0, 1, 1)]
    with_intercept = jnp.pad(features.T, ((1, 0), (0, 0)), constant_values=1)
    ridge = jnp.asarray(_RIDGE * rows.shape[1], dtype)

    def one_fold(inputs: tuple[Array, ...]) -> Array:
        rows, weight, free, guess = inputs
        design, free = with_intercept[rows], free.astype(dtype)
        rooted = design * (root := jnp.sqrt(weight))[None]
        spread = rooted @ rooted.T / (weight.sum() + 1e-12)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, _, coefficients = state
            scores = _scores(bands, ratios, offset + coefficients.T @ design)
            each = (rooted[:, None] * scores[None] * free[..., None]).reshape(free.size, -1)
            information = each @ each.T
            damping = jnp.diag(ridge + 1e-4 * jnp.diag(information))
            gradient = each @ root - ridge * coefficients.ravel()
            move = solve_positive(information + damping, gradient).reshape(free.shape)
            size = jnp.sqrt(jnp.abs(jnp.sum(move * (spread @ move))))
            return count + 1, size, coefficients + move * _MAX_STEP / jnp.maximum(size, _MAX_STEP)

        return loops.while_loop(
            lambda state: (state[0] < _STEPS) & (state[1] > _SETTLED),
            step,
            (jnp.zeros((), int), free.max(), guess * free),
        )[2]

    whole = jnp.zeros((len(weights), len(with_intercept), 4), dtype)
    places = jnp.arange(len(weights))[:, None], rows
    guesses = (whole if guess is None else guess)[places]
    return placed(whole, places, hardware.map_leading(one_fold, (rows, weights, free, guesses)))
