"""Effects on the host: their units, their posterior, and the claim that one exceeds a size."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import special

from neurt_jax.analysis.running import padded, padded_rows
from neurt_jax.errors import InputError, bad_rows
from neurt_jax.inputs.statistics import ONE_SIDED, Statistic
from neurt_jax.procedures.effects import Effects, effects_and_doubt, sizing_of
from neurt_jax.procedures.inputs import Arguments, Status
from neurt_jax.procedures.model import Model
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.storage import programs
from neurt_jax.storage.saving import is_built_in

if TYPE_CHECKING:
    from neurt_jax.analysis.result import Result

NEEDS_SIGNS = (
    "effects need signed statistics, and these have no sign; give z, or name the effect's column "
    "with --effect"
)


def check_sizes(statistic: Statistic, se: np.ndarray | None, min_effect: float) -> None:
    """Refuse standard errors, or a least effect, that these statistics cannot serve."""
    if se is not None and (bad := ~np.isnan(statistic.z) & ((se <= 0) | np.isinf(se))).any():
        raise bad_rows("se", "should hold positive standard errors", bad, se)
    if min_effect and statistic.alternative == "unsigned":
        raise InputError(NEEDS_SIGNS)
    if min_effect and statistic.conservative:
        raise InputError("these p-values already test against a threshold; leave out --min-effect")


def interval_p(z: np.ndarray, least: np.ndarray | float, alternative: Alternative) -> np.ndarray:
    """p-values of standardised z, against the null that its mean is within ``least`` of zero."""
    if alternative in ONE_SIDED:
        p = special.ndtr(least + (z if alternative == "less" else -z))
    else:
        p = special.ndtr(least - np.abs(z)) + special.ndtr(-least - np.abs(z))
    return np.nan_to_num(p, nan=1.0)


def _call(function: Any, result: "Result", *more: Any) -> Any:
    model, covariates, tested = result.model, result.covariates, result.tested
    assert model is not None
    z, x, aux = result.z[tested], covariates.x, covariates.aux
    rows = padded_rows(len(z))
    # A standard error of 0 counts as unknown, so padding teaches the sizing nothing.
    se = None if result.se is None else result.se[tested]
    z, x, aux, where, se, fold = jax.tree.map(
        lambda values: padded(values, rows), (z, x, aux, np.ones(len(z), bool), se, result.fold)
    )
    arrays = model.replace(encoding=None), Arguments(z, x, aux, None, where), se, fold, *more
    return programs.call(function, (), *arrays, keep=is_built_in(model.config))


def sized(result: "Result") -> Model:
    """The result's model, with what the standard errors say of the effects' sizes."""
    assert result.model is not None
    return result.model.replace(sizing=_call(sizing_of, result))


def posterior_effects(result: "Result") -> tuple[Effects, np.ndarray]:
    """For the tested rows: the effects, and the chance that each is within ``min_effect``."""
    if result.config.unsigned:
        raise InputError(NEEDS_SIGNS)
    if result.conservative:
        raise InputError(
            "effects need p-values that test against zero, and these are conservative, as a test "
            "against a threshold gives; use the z of effect / se instead"
        )
    if result.model is None or result.status != Status.OK:
        raise InputError(f"effects need a fitted model, and there is none: {result.why_no_model}")
    found = jax.device_get(_call(effects_and_doubt, result, np.float64(result.min_effect)))
    return jax.tree.map(lambda values: values[: result.tested.sum()], found)
