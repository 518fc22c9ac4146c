"""How large each effect is, and how sure its sign (Stephens 2017)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from neurt_jax.procedures.inputs import Tests, first_failure
from neurt_jax.procedures.model import Fold, Model, PriorParameters, Sizing
from neurt_jax.procedures.scoring import scores_given_prior
from neurt_jax.steps.densities.bands import Bands, band_factors, membership
from neurt_jax.steps.densities.mixture import log_shift_ratio
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.tilting import band_ratios, learn_tilt

# Between these |z| the posterior gives way to N(z, 1): the grid of shifts ends at 10.
_NEAR, _FAR = 6.5, 8.5
# f1 cannot place a shift more finely, so one this near a least effect is within it.
_BLUR = 0.15  # Tuned on the FDR of a least effect in benchmarks/effects.py, with other seeds.
Values = Array | np.ndarray


class Effects(NamedTuple):
    """Posterior summaries: in the units of the standard errors if given, and else in those of z."""

    mean: Values
    """The shrunken effect."""
    sd: Values
    """Its posterior standard deviation."""
    lfsr: Values
    """The local false sign rate: the chance that the effect is zero or has the other sign."""
    svalue: Values
    """The mean lfsr of the tests whose sign is at least as sure."""


class EffectPosterior(NamedTuple):
    """What is known of each effect, before any other test is looked at."""

    mean: Values
    sd: Values
    lfsr: Values
    log_odds: Values
    """Of any effect at all."""
    chance_small: Values
    """That it is no larger than a least effect, given that there is one."""


def fit_sizing(model: Model, tests: Tests, se: Array, fold: Fold) -> Sizing:
    """Learn a further tilt of f1, whose one feature is the log of the standard error."""
    log_beta, tilt = tests.map(lambda *rows: _prior(model, *rows), fold)
    known = jnp.isfinite(log_se := jnp.log(se))
    centre, spread = (jnp.nan_to_num(f(log_se, where=known)) for f in (jnp.mean, jnp.std))
    sizing = Sizing(centre, spread + 1e-3, jnp.zeros((2, 4), se.dtype))
    bands, weights = Bands.of(model.mixture), known.astype(se.dtype)[None]
    ratios = band_ratios(bands, model.null.standardise(tests.z), None, model.null_shifts)
    coefficients = learn_tilt(
        bands, ratios, sizing.feature(se), weights, prior_log_odds(log_beta), tilt, signed=False
    )
    return sizing._replace(coefficients=coefficients[0])


def effect_posterior(
    model: Model, tests: Tests, se: Array | None, fold: Fold, least_effect: Array | float
) -> EffectPosterior:
    """In the units of ``se``, if it is given. After a failure, every lfsr is 1."""

    def summarise(tests: Tests, se: Array | None, fold: Fold) -> EffectPosterior:
        prior, unit = _prior(model, tests, fold), model.null.sd * jnp.ones_like(tests.z)
        if se is not None:
            prior, unit = (
                prior if model.sizing is None else prior.changed(model.sizing(se)),
                unit * se,
            )
        in_sds = _in_null_sds(model, tests.z, prior, least_effect / unit)
        return in_sds._replace(mean=unit * in_sds.mean, sd=unit * in_sds.sd)

    effects, is_ok = tests.map(summarise, se, fold), first_failure(model.status, tests.status) == 0
    return effects._replace(
        mean=jnp.where(is_ok, effects.mean, jnp.nan),
        sd=jnp.where(is_ok, effects.sd, jnp.nan),
        lfsr=jnp.where(is_ok, jnp.minimum(effects.lfsr, 1), 1),
    )


def _prior(model: Model, tests: Tests, fold: Fold) -> PriorParameters:
    log_beta, tilt = model.prior_parameters(tests.x, tests.aux, fold)
    no_tilt = jnp.zeros((len(log_beta), 3), log_beta.dtype)
    return PriorParameters(log_beta, no_tilt if tilt is None else tilt)


def _in_null_sds(model: Model, z: Array, prior: PriorParameters, least: Array) -> EffectPosterior:
    shifts, standard, (log_beta, tilt) = model.mixture.shifts, model.null.standardise(z), prior
    assert tilt is not None
    tilted = band_factors(tilt) @ (membership(shifts) * model.mixture.mass[None])
    mass = jax.nn.softmax(jnp.log(jnp.maximum(tilted, 1e-37)) + log_shift_ratio(standard, shifts))
    # Calibration counts weak signals as null. That suits error rates, but would bias the sizes.
    signal = jax.nn.sigmoid(prior_log_odds(log_beta) + model.log_ratio(standard, tilt))
    log_odds = scores_given_prior(model, z, prior).posterior_log_odds
    lfdr = jax.nn.sigmoid(-log_odds)
    observed = (z - model.null.mean) / model.null.sd
    far = jnp.clip((jnp.abs(standard) - _NEAR) / (_FAR - _NEAR), 0, 1)
    mean = signal * (mass @ shifts)
    variance = signal * (mass * (shifts[None] - mean[:, None]) ** 2).sum(1) + (1 - signal) * mean**2
    wrong_sign = jnp.minimum(
        *(jnp.where(side[None], mass, 0).sum(1) for side in (shifts <= 0, shifts >= 0))
    )
    # Each shift stands for the interval about it.
    margin = least[:, None] + _BLUR - jnp.abs(shifts)[None]
    inside = jnp.clip(0.5 + margin / (shifts[1] - shifts[0]), 0, 1)
    return EffectPosterior(
        mean=(1 - far) * mean + jnp.where(far > 0, far * observed, 0),
        sd=jnp.sqrt((1 - far) * variance + far),
        lfsr=lfdr + (1 - lfdr) * wrong_sign,
        log_odds=log_odds,
        chance_small=(1 - far) * (mass * inside).sum(1) + far * ndtr(least - jnp.abs(observed)),
    )
