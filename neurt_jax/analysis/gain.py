"""Where a lead over BH comes from: the proportion of nulls, the signs, or the covariates."""

import dataclasses

import numpy as np

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.records import Analysis, has_fit, has_prior, p_under, remembered
from neurt_jax.errors import discoveries
from neurt_jax.procedures.scoring import select_by_weights
from neurt_jax.steps.selection.corrections import LEAST_NULL_SHARE, TAIL_END, Correction
from neurt_jax.steps.selection.sides import side_weight
from neurt_jax.steps.selection.tail_regression import TailRegression

_LITTLE = 0.02  # Of the discoveries. Another seed can move as many.
_WHAT_HELPS = (
    "Covariates help when they predict which tests are signals, as the z of an earlier study on "
    "other samples does, or when they predict each test's power"
)


def _count(result: Analysis, p: np.ndarray, correction: Correction) -> int:
    """Without weights. A larger p is no discovery and counts as null, so it need not be sorted."""
    largest = max(result.alpha / LEAST_NULL_SHARE, TAIL_END)
    small = p[p <= (largest if correction == "adaptive" else result.alpha)]
    if not len(small):
        return 0
    qvalue = adjusted(small, correction, result.total_tests or int(result.tested.sum()))
    return int(np.sum(qvalue <= result.alpha))


def _null_follows_covariates(result: Analysis) -> bool:
    return result.controls is not None and len(result.controls.calibration.columns) > 0


def _p_without_covariates(result: Analysis) -> np.ndarray | None:
    """With controls they shape the null too. A saved model's null cannot do without them."""
    if result.controls is None or not _null_follows_covariates(result):
        return result.claim_p
    if result.controls.without_covariates is None:
        return None
    z, corrected = result.controls.without_covariates
    plain = dataclasses.replace(result, z=z.reshape(result.z.shape), corrected=corrected)
    return p_under(plain, result.model, result.min_effect)


@remembered
def found_by_bh(result: Analysis) -> int:
    """BH's count of discoveries at an FDR of the same alpha."""
    return _count(result, result.claim_p, "bh")


def _common_sign(result: Analysis) -> float:
    """The mean sign of all the signals, if the weights lean towards it; else 0."""
    weighting = result.model and result.model.weighting
    if isinstance(weighting, TailRegression) and result.config.weights_by_side:
        return float(weighting.side[0])
    return 0.0


def _rejected_by_sign(result: Analysis, p: np.ndarray) -> np.ndarray:
    """With weights that depend on the sign of z alone."""
    if not has_prior(result):
        return result.rejected
    assert result.model is not None
    centred = result.z[result.tested] - float(result.model.null.mean)
    weight = side_weight(_common_sign(result), centred, np)
    qvalue, gate, _ = select_by_weights(p[result.tested], weight, None, None, result.config, np)
    rejected = np.zeros(result.z.shape, bool)
    rejected[result.tested] = np.maximum(qvalue, gate or 0) <= result.alpha
    return rejected


@remembered
def found_without_covariates(result: Analysis) -> int | None:
    """The weighted rule's count without their part of the weights. Other rules would need a fit."""
    if result.weight is None or not has_fit(result) or (p := _p_without_covariates(result)) is None:
        return None
    if _common_sign(result):
        return int(_rejected_by_sign(result, p).sum())
    config = result.config
    is_gated = config.correction == "adaptive" and config.gate and not _count(result, p, "bh")
    return 0 if is_gated else _count(result, p, config.correction)


def rejected_without_covariates(result: Analysis) -> np.ndarray:
    """Those discoveries; none, if the rule is another."""
    if not (count := found_without_covariates(result)):
        return np.zeros(result.z.shape, bool)
    p = _p_without_covariates(result)
    assert p is not None
    if _common_sign(result):
        return _rejected_by_sign(result, p)
    return p <= np.partition(p, count - 1, axis=None)[count - 1]


def _causes_without_covariates(result: Analysis) -> list[str]:
    causes = []
    if result.config.correction == "adaptive":
        causes.append("estimating the proportion of true nulls")
    if sign := _common_sign(result):
        causes.append(f"most effects being {'positive' if sign > 0 else 'negative'}")
    return causes


def steps_from_bh(result: Analysis) -> dict[str, str]:
    """The summary's lines that follow BH's count, by label."""
    if (without := found_without_covariates(result)) is None:
        return {}
    lines, found = {"without covariates": discoveries(without)}, int(result.rejected.sum())
    if _null_follows_covariates(result):
        lines["without covariates"] += " (with none in the controls' null either)"
    elif causes := _causes_without_covariates(result):
        gain = without - found_by_bh(result)
        lines["without covariates"] += f" ({gain:+,} from {', and from '.join(causes)})"
    if not has_prior(result):
        return lines
    lines["with covariates"] = f"{discoveries(found)} ({found - without:+,} from the covariates)"
    if found - without <= _LITTLE * without:
        amount = "almost nothing" if found > without else "nothing"
        lines["advice"] = f"these covariates add {amount}. {_WHAT_HELPS}"
    return lines
