"""A regression on the far tail of z, which turns a network's priors into stable weights.

A network's fit varies with the seed, and follows noise that the tests share. This regression has
few coefficients and one optimum, and learns from large z alone. It is shrunk by its evidence, to
nothing if there is little.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.steps.adjustment import additive_adjustment
from neurt_jax.steps.common import loops
from neurt_jax.steps.densities.mixture import MAX_SHIFT
from neurt_jax.steps.densities.null import Alternative, extremeness, signs
from neurt_jax.steps.prior.network import log_beta_from_log_odds
from neurt_jax.steps.prior.scaling import with_squares
from neurt_jax.steps.selection.corrections import Correction, harmonic
from neurt_jax.steps.selection.sides import regress_sides
from neurt_jax.steps.training.objective import log_mixture_ratio

MOST_COVARIATES = 16
"""More columns than this are left to the network."""
_STEPS, _SETTLED, _EM_STEPS = 12, 0.01, 8

# The rest were tuned on splits of real samples and on scenarios, with seeds from 50,000, and
# for agreement between seeds on estrogen too.
_EXPONENT = 1.4
_SHIFT = 3.5  # Of the signals that count. With a smaller one, shared noise raises the FDR.
_FOUND_ANYWAY = 2.5  # A z this far beyond that shift needs no weight, so it must attract none.
_LEVEL_LOG_ODDS = -1.4  # Of such a signal. Beyond them, more weight would find little more.
_MARGIN = 15.0  # Twice the gain in log likelihood must pass the count of terms by this much.
# A term is left out up to this chi-square, and is in whole once its slope passes that by so much.
_LEAST_CHI_SQUARE, _WHOLE_SLOPE = 4.0, 0.15
_USUAL_LEVEL = 0.1  # That shift suits BH at this alpha.


class TailRegression(NamedTuple):
    """The coefficients from which a test gets its weight."""

    signal: Float[Array, " 2"]
    """With ``covariates``, the log odds of a strong signal, on [1, the network's log odds]."""
    covariates: Float[Array, "2 c"]
    """For each of the last c scaled covariates, and for its square."""
    side: Float[Array, " 2+d"]
    """A signal's mean sign over all the tests, and what [1, the scaled covariates] add to it."""

    def change(self, proposal: Float[Array, " n"], x: Float[Array, "n d"]) -> Float[Array, " n"]:
        """What the network and the covariates add to the log odds of a strong signal."""
        terms = with_squares(x[:, x.shape[1] - self.covariates.shape[1] :])
        return self.signal[1] * proposal + terms @ self.covariates.ravel()

    def weight(
        self,
        proposal: Float[Array, " n"],
        x: Float[Array, "n d"],
        exponent: Array | float = _EXPONENT,
    ) -> Float[Array, " n"]:
        """A power of the chance of a strong signal of either sign, levelled off where high."""
        intercept = self.signal[0] - _LEVEL_LOG_ODDS
        log_chance = jax.nn.log_sigmoid(intercept + self.change(proposal, x))
        return jnp.exp(exponent * (log_chance - jax.nn.log_sigmoid(intercept)))

    @property
    def has_sides(self) -> Array:
        """Whether any weight depends on the sign of z."""
        return self.side.any()

    def mean_sign(self, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Of a signal with these covariates."""
        return self.side[0] + self.side[1] + x @ self.side[2:]


def strong_shift(
    z: Float[Array, " m"], counts: Float[Array, " m"], level: float | Array, correction: Correction
) -> Float[Array, ""]:
    """The shift of the signals that count: a larger one where rejections need a smaller p.

    BY is BH at a level that is smaller by the harmonic number, and a family-wise correction by
    about the count of signals.
    """
    divisor = jnp.ones((), counts.dtype)
    if correction == "by":
        divisor = harmonic(counts.sum())
    elif correction in ("bonferroni", "holm"):
        divisor = counts.sum(where=jnp.abs(z) > _SHIFT)
    stricter = jnp.maximum(divisor * _USUAL_LEVEL / level, 1)
    return jnp.sqrt(_SHIFT**2 + jnp.log(stricter)).astype(z.dtype)


def regress_tail(
    proposal: Float[Array, " m"],
    x: Float[Array, "m d"],
    columns: int,
    z: Float[Array, " m"],
    counts: Float[Array, " m"],
    shift: Array | float,
    alternative: Alternative,
    by_side: bool,
) -> TailRegression:
    """Maximise the likelihood of a mixture of nulls and signals of this ``shift``.

    Each test stands for ``counts`` tests. Its ``proposal``, the network's log odds, must not have
    been learnt from its own z, and counts only for what a quadratic in the last ``columns`` misses.
    """

    def log_ratio(z: Array) -> Array:
        along = shift * z.clip(-MAX_SHIFT, MAX_SHIFT)
        each = [side * along for side in signs(alternative)]
        return functools.reduce(jnp.logaddexp, each) - shift**2 / 2 - math.log(len(each))

    undecided = jnp.where(extremeness(z, alternative) < shift + _FOUND_ANYWAY, counts, 0)
    centre = undecided @ proposal / jnp.maximum(undecided.sum(), 1)
    terms = with_squares(x[:, x.shape[1] - columns :])
    pooled, change = _shrunken_fit(proposal - centre, terms, log_ratio(z), undecided)
    regression = TailRegression(
        signal=change[:2].at[0].add(pooled - change[1] * centre),
        covariates=change[2:].reshape(2, -1),
        side=jnp.zeros(2 + x.shape[1], z.dtype),
    )
    if not by_side:
        return regression
    log_odds = regression.signal[0] + regression.change(proposal, x)
    side = regress_sides(x, z, lambda z: jax.nn.sigmoid(log_odds + log_ratio(z)), counts)
    return regression._replace(side=side)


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
