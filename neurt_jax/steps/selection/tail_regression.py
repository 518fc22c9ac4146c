"""Regressions on the far tail of z, which turn a model's priors into stable weights.

A network's fit varies with the seed, and follows noise that the tests share. These regressions have
few coefficients and one optimum, and learn from large z alone. Each is shrunk by its evidence, to
nothing if there is little.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.adjustment import additive_adjustment
from neurt_jax.steps.common import loops
from neurt_jax.steps.densities.mixture import MAX_SHIFT
from neurt_jax.steps.densities.null import Alternative, signs
from neurt_jax.steps.prior.network import log_beta_from_log_odds
from neurt_jax.steps.prior.scaling import with_squares
from neurt_jax.steps.training.objective import log_mixture_ratio

MOST_COVARIATES = 16
"""More columns than this are left to the network."""
_STEPS, _SETTLED, _EM_STEPS = 12, 0.01, 8
_CERTAIN = 30.0  # A log likelihood ratio that leaves no doubt.

# The rest were tuned on splits of real samples and on the scenarios, with seeds from 50,000, and
# for agreement between seeds on estrogen too.
EXPONENT = 1.4
_SHIFT = 3.5  # Of the signals that count. With a smaller one, shared noise raises the FDR.
_FOUND_ANYWAY = 2.5  # A z this far beyond that shift needs no weight, so it must attract none.
_LEVEL_LOG_ODDS = -1.4  # Of such a signal. Beyond them, more weight would find little more.
_MARGIN = 20.0  # Twice the gain in log likelihood must pass the count of terms by this much.
# A term is left out up to this chi-square, and is in whole once its slope passes that by so much.
_LEAST_CHI_SQUARE, _WHOLE_SLOPE = 4.0, 0.15

_TAIL_FROM, _CENTRE_TO = 3.0, 1.0  # In |z|.
_SIDE_SCALE = 1.5  # Nulls in the tail flatten the log odds of a sign, and weak signals need more.
_LEAST_SIDE = 0.04
_TAIL_OVER_CENTRE = 6.0  # A shifted null's mean sign is about this many times larger in the tail.
_SIGMAS = 2.0


class TailRegression(NamedTuple):
    """The coefficients of both regressions. Each starts with an intercept."""

    signal: Float[Array, " 2"]
    """With ``covariates``, the log odds of a strong signal, from the model's log threshold on p."""
    covariates: Float[Array, "2 d"]
    """For each scaled covariate, and for its square."""
    side: Float[Array, " 2"]
    """The log odds that a signal is positive, from the model's tilt towards that side."""

    def log_chance(self, log_threshold: Float[Array, " n"], x: Float[Array, "n d"]) -> Array:
        """Up to a constant, the log chance of a strong signal, levelled off where it is high."""
        change = self.signal[1] * log_threshold + with_squares(x) @ self.covariates.ravel()
        intercept = self.signal[0] - _LEVEL_LOG_ODDS
        return jax.nn.log_sigmoid(intercept + change) - jax.nn.log_sigmoid(intercept)

    def side_weight(self, tilt: Float[Array, " n"], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """Twice the chance that a signal has the sign of z. The two signs' weights average 1."""
        return 1 + (1 - _LEAST_SIDE) * _mean_sign(self.side, tilt) * jnp.sign(z)


def _mean_sign(side: Float[Array, " 2"], tilt: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.tanh((side[0] + side[1] * tilt) / 2)


def regress_signals(
    log_threshold: Float[Array, " m"],
    x: Float[Array, "m d"],
    z: Float[Array, " m"],
    counts: Float[Array, " m"],
    alternative: Alternative,
    threshold: Array | float = 0.0,
) -> tuple[Float[Array, " 2"], Float[Array, "2 d"]]:
    """``signal`` and ``covariates``, by the likelihood of a mixture of nulls and strong signals.

    Each test stands for ``counts`` tests, and its threshold must not have been learnt from its own
    z. The model's threshold counts only where it says more than a quadratic in x does. Where the
    correction's ``threshold`` on log f1 / phi is higher than BH's at 0.1, stronger signals count.
    """
    shift = jnp.sqrt(_SHIFT**2 + jnp.maximum(threshold - math.log(10), 0)).astype(z.dtype)
    sides = jnp.asarray(signs(alternative), z.dtype)[:, None]
    sizes = sides * z.clip(-MAX_SHIFT, MAX_SHIFT)[None]
    counts = jnp.where(sizes.max(0) < shift + _FOUND_ANYWAY, counts, 0)
    log_ratio = jax.nn.logsumexp(shift * sizes, 0)
    log_ratio -= shift**2 / 2 + jnp.log(jnp.asarray(len(sides), z.dtype))
    centre = counts @ log_threshold / jnp.maximum(counts.sum(), 1)
    pooled, change = _shrunken_fit(log_threshold - centre, with_squares(x), log_ratio, counts)
    return change[:2].at[0].add(pooled - change[1] * centre), change[2:].reshape(2, -1)


def regress_sides(
    tilt: Float[Array, " m"], z: Float[Array, " m"], counts: Float[Array, " m"]
) -> Float[Array, " 2"]:
    """``side``, by a logistic regression of the signs of large z on their out-of-fold tilt.

    It is 0 unless the sign clearly depends on the covariates. A null that is off centre or skewed
    favours a side too, so whatever the fit predicts of the signs of small z is held against it.
    """
    sign, in_tail = jnp.sign(z), jnp.where(jnp.abs(z) > _TAIL_FROM, counts, 0)
    pooled, change = _shrunken_fit(tilt, jnp.zeros((len(z), 0), z.dtype), _CERTAIN * sign, in_tail)
    # A surplus of one sign among all the tests is what a faulty null gives, so alone it earns none.
    side = jnp.where(change[1] > 0, change.at[0].add(pooled), 0)
    mean_sign = _mean_sign(side, tilt)
    in_centre = jnp.where(jnp.abs(z) < _CENTRE_TO, counts, 0) * mean_sign
    score, information = in_centre @ sign, in_centre @ mean_sign + 1e-12
    # A shifted null has its small z on the side of its large ones, and a skewed null on the other.
    shift, skew = _TAIL_OVER_CENTRE * score / information, -score / jnp.sqrt(information) / _SIGMAS
    return _SIDE_SCALE * side * jnp.maximum(1 - jnp.maximum(shift, skew), 0)


def _screen(terms: Float[Array, "m k"], residual: Array, counts: Array) -> Float[Array, " k"]:
    """A factor from 0 to 1 for each term, by its score test. The ridge then acts more on it."""
    centred = terms - (counts @ terms / jnp.maximum(counts.sum(), 1))[None]
    score, information = (counts * residual) @ centred, (counts * residual**2) @ centred**2 + 1e-6
    excess = jnp.maximum(score**2 / information - _LEAST_CHI_SQUARE, 0)
    return jnp.minimum(jnp.sqrt(excess / information) / _WHOLE_SLOPE, 1)


def _shrunken_fit(
    proposal: Float[Array, " m"], terms: Float[Array, "m k"], log_ratio: Array, counts: Array
) -> tuple[Float[Array, ""], Float[Array, " 2+k"]]:
    """The mixture's pooled log odds, and what [1, proposal, terms] add to them.

    The terms enter first and the proposal second. Each change gets a James-Stein factor.
    """

    def em_step(log_odds: Array) -> Array:
        signals = counts @ jax.nn.sigmoid(log_odds + log_ratio)
        return jnp.log((signals + 0.5) / (jnp.maximum(counts.sum() - signals, 0) + 0.5))

    pooled = loops.iterate(_EM_STEPS, em_step, jnp.zeros((), counts.dtype))

    scale = _screen(terms, jax.nn.sigmoid(pooled + log_ratio) - jax.nn.sigmoid(pooled), counts)
    terms *= scale[None]

    def log_likelihoods(coefficients: Array) -> Array:
        log_odds = coefficients[0] + coefficients[1] * proposal + terms @ coefficients[2:]
        return log_mixture_ratio(log_odds, log_ratio)

    def enter(last: Array, has_proposal: Array) -> tuple[Array, Array]:
        log_beta = log_beta_from_log_odds(jnp.where(has_proposal, proposal, 0))
        fit = additive_adjustment(
            log_beta, terms, log_ratio, counts, pooled, last, _STEPS, _SETTLED
        )
        gain = counts @ (log_likelihoods(fit) - log_likelihoods(last))
        entered = jnp.where(has_proposal, 1, (counts @ terms**2 > 0).sum()).astype(gain.dtype)
        needed = entered + _MARGIN
        return fit, (fit - last) * (1 - needed / jnp.maximum(2 * gain, needed))

    start = jnp.zeros(2 + terms.shape[1], counts.dtype).at[0].set(pooled)
    change = loops.scan(enter, start, jnp.array([False, True]))[1].sum(0)
    return pooled, change.at[2:].multiply(scale)
