"""Effects on the host: their units, their posterior, and the claim that one exceeds a size."""

import jax
import numpy as np
from scipy import special

from neurt_jax import steps
from neurt_jax.analysis import floors
from neurt_jax.analysis.checks.corrections import TINY
from neurt_jax.analysis.inputs.statistics import Statistic, chance_within
from neurt_jax.analysis.records import Analysis, has_fit, remembered, spread, why_no_model
from neurt_jax.analysis.shrinkage import Estimates, shrink
from neurt_jax.blocks import only
from neurt_jax.errors import InputError
from neurt_jax.options import option, options
from neurt_jax.procedures.effects import EffectPosterior, Effects
from neurt_jax.procedures.model import Model
from neurt_jax.runtime import programs
from neurt_jax.runtime.arguments import Arguments
from neurt_jax.runtime.entry_points import effects_of, sizing_of
from neurt_jax.runtime.padding import pad, unpadded

_UNDERFLOW = 1e-30  # A float32 chance under this may have been lost.
_CONSERVATIVE = (
    "effects need p-values that test against zero, and these are conservative, as a test against "
    "a threshold gives; use the z of effect / se instead"
)


def _obstacle(cause: str, unsigned: bool, conservative: bool) -> str:
    """Why there can be no effects; empty if there can."""
    if cause:
        return (
            f"effects need a p that tells their size, and {cause}; export a Wald test of the one "
            f"effect, unshrunken, or do without effects and {option('min_effect')}"
        )
    if unsigned:
        return (
            "effects need signed statistics, and these have no sign; give z, or in a table name "
            f"the effect's column with {option('effect')}"
        )
    return _CONSERVATIVE if conservative else ""


def require_sizes(statistic: Statistic) -> None:
    """Refuse statistics that cannot give effects."""
    unsigned = statistic.alternative == "unsigned"
    if obstacle := _obstacle(statistic.why_no_effects, unsigned, statistic.conservative):
        raise InputError(obstacle)


def check_least_effect(statistic: Statistic, min_effect: float) -> None:
    """Refuse a least effect that these statistics cannot serve."""
    if min_effect and statistic.conservative and statistic.alternative != "unsigned":
        raise InputError(
            f"these p-values already test against a threshold; leave out {option('min_effect')}"
        )
    if min_effect:
        require_sizes(statistic)


def _padded(result: Analysis) -> tuple[Model, Arguments, np.ndarray | None, np.ndarray | None]:
    """The model, the tests, their standard errors and their folds."""
    covariates, tested = result.covariates, result.tested
    assert result.model is not None
    # A standard error of 0 counts as unknown, so padding teaches the sizing nothing.
    se = None if result.se is None else result.se[tested]
    z, x, aux, se, fold, where = pad(
        result.z[tested], covariates.x, covariates.aux, se, result.fold
    )
    return (
        result.model.replace(encoding=None, calibration=None),
        Arguments(z, x, aux, None, where),
        se,
        fold,
    )


def sized(result: Analysis) -> Model:
    """The result's model, with what the standard errors say of the effects' sizes."""
    assert result.model is not None
    return result.model.replace(sizing=programs.call(sizing_of, (), *_padded(result)))


@remembered
def effects(result: Analysis) -> Effects:
    """The effects of all rows."""
    found = posterior_effects(result)[0]
    if result.weight is not None and not result.min_effect:
        # A sign is no surer than the effect itself, and on that the q-value has the last word.
        lfsr = np.maximum(found.lfsr, only(result.tested, result.qvalue))
        found = found._replace(lfsr=lfsr, svalue=steps.qvalues(lfsr, xp=np))
    return Effects(*(spread(result, values) for values in found))


def has_effects(result: Analysis) -> bool:
    """Whether ``effects`` can answer."""
    obstacle = _obstacle(result.why_no_effects, result.config.unsigned, result.conservative)
    return has_fit(result) and not obstacle


def posterior_effects(result: Analysis) -> tuple[Effects, np.ndarray]:
    """For the tested rows: the effects, and the chance that each is within ``min_effect``."""
    if obstacle := _obstacle(result.why_no_effects, result.config.unsigned, result.conservative):
        unasked = result.origin.call and not result.origin.effects
        if unasked and result.config.unsigned and not result.why_no_effects:
            obstacle += f". Where a skewed null cost it, {options(effects=True)} keeps the sign"
        raise InputError(obstacle)
    if not has_fit(result):
        raise InputError(f"effects need a fitted model, and there is none: {why_no_model(result)}")
    posterior = programs.call(effects_of, (), *_padded(result), np.float64(result.min_effect))
    posterior = _under_controls(result, unpadded(posterior, result.tested.sum()))
    return floors.unshrunken(result, *_in_float64(result, _under_t(result, posterior)))


def _under_t(result: Analysis, posterior: EffectPosterior) -> EffectPosterior:
    """With few degrees of freedom, z still tells the sign, but the sizes come from t."""
    if result.student is None or result.se is None or result.model is None:
        return posterior
    (mean, sd), tested = map(float, result.model.null), result.tested
    (t, df), se = (values[tested.ravel()] for values in result.student), result.se[tested]
    estimates = Estimates((t - mean) * se, sd * se, df)
    shrunken = shrink(estimates, result.prior_mean[tested], result.min_effect)
    # An infinite t leaves nothing to shrink, and is beyond any least effect.
    return posterior._replace(
        mean=np.where(np.isinf(t), estimates.value, shrunken.mean),
        sd=np.where(np.isinf(t), estimates.se, shrunken.sd),
        chance_small=np.where(np.isinf(t), 0, shrunken.chance_small),
    )


def _under_controls(result: Analysis, posterior: EffectPosterior) -> EffectPosterior:
    """Calibration draws large z together, so f1 no longer tells the size of a signal.

    A signal is therefore taken at its corrected estimate, and only the chance of none shrinks it.
    """
    if result.corrected is None:
        return posterior
    estimate, sd, z, least = jax.tree.map(lambda v: v[result.tested.ravel()], result.corrected)
    chance = special.expit(np.asarray(posterior.log_odds, float))
    return posterior._replace(
        mean=chance * estimate,
        sd=np.sqrt(chance * (sd**2 + (1 - chance) * estimate**2)),
        chance_small=0 * chance if z is None or least is None else chance_within(z, least),
    )


def _in_float64(result: Analysis, posterior: EffectPosterior) -> tuple[Effects, np.ndarray]:
    """Where float32 underflows, the lfsr is the lfdr, and the effect is as it was observed."""
    assert result.model is not None
    (mean, sd), tested = map(float, result.model.null), result.tested
    lfdr = np.maximum(special.expit(-np.asarray(posterior.log_odds, float)), TINY)
    least = result.min_effect / (1 if result.se is None else result.se[tested])
    far = special.ndtr((least - np.abs(result.z[tested] - mean)) / sd)
    small = np.maximum(posterior.chance_small, np.minimum(far, _UNDERFLOW))
    lfsr = np.maximum(posterior.lfsr, np.minimum(lfdr, _UNDERFLOW))
    within = np.nan_to_num(np.minimum(lfdr + (1 - lfdr) * small, 1), nan=1)
    return Effects(posterior.mean, posterior.sd, lfsr, steps.qvalues(lfsr, xp=np)), within
