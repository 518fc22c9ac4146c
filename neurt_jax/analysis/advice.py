"""The warnings that need a fitted model. One cause gets one warning, which says what to do."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from neurt_jax.analysis.checks import null
from neurt_jax.analysis.checks.categories import check_categories
from neurt_jax.analysis.checks.controls import has_fewer_large_p
from neurt_jax.analysis.checks.dependence import check_dependence
from neurt_jax.analysis.checks.leaks import leak_warnings
from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.analysis.checks.mirror import (
    check_large_p,
    check_mirror,
    has_fine_large_p,
    mirror_fdp,
    weighted_mirror_fdp,
)
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.checks.shortfall import check_shortfall
from neurt_jax.analysis.gain import found_by_bh
from neurt_jax.analysis.inputs.thinning import sample_of, thinned
from neurt_jax.analysis.records import Analysis
from neurt_jax.analysis.running import central_null
from neurt_jax.blocks import only
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.mirror import Mirror

_MAX_THRESHOLDS = 100_000
_MAX_CHECKED, _STRONGEST = 250_000, 20_000  # More tests would tell the checks no more.
_ONE_GROUP = (
    "all the tests are in one group, so there is no other to learn from, and the covariates add "
    "nothing; give smaller groups, such as blocks of neighbours"
)
_UNLIKE_CONTROLS = (
    "Unless most tests are signals, the controls are unlike the other null rows: use controls that "
    "were measured and tested as those were"
)


def advised(
    result: Analysis, mirror: Mirror | None, z_as_listed: np.ndarray, vouched: Sequence[str] = ()
) -> Analysis:
    """``result``, with the warnings and the mirror estimate that its fit calls for.

    Only the check of neighbouring rows needs the table's own order, which ``z_as_listed`` has.
    """
    model, tested = result.model, result.tested
    assert model is not None
    if result.status != Status.OK:
        failure = f"{result.status.message}. No test was rejected"
        return dataclasses.replace(result, warnings=[*result.warnings, failure])
    (p, rejected), covariates = (
        (only(tested, a) for a in (result.p, result.rejected)),
        result.covariates,
    )
    rows = sample_of(len(p), _MAX_CHECKED)
    conservative = result.conservative or is_conservative(p[rows])
    # Each of these causes can pass for those after it, so only the first that is found is named.
    warnings = result.warnings or _about_noise(result, rows, z_as_listed, conservative)
    if not isinstance(rows, slice):  # A leak may show in the strongest tests alone.
        rows = np.union1d(rows, _strongest(p))
    z = _standardised(result, rows)
    warnings = warnings + leak_warnings(
        covariates.matrix[rows], covariates.owners, z, p[rows], conservative, vouched
    )
    estimate, mask = None, model.config.mask_for(len(p))
    # Conservative p are too many just where the mirror counts.
    if result.weight is not None and not conservative:
        # It rests on the middle of the histogram, which this rule does not, so it raises no alarm.
        estimate = weighted_mirror_fdp(p, only(tested, result.weight), rejected, mask)
    elif mirror is not None and not conservative:
        estimate = mirror_fdp(mirror, only(tested, result.lfdr), rejected, mask.stretch)
        warnings = warnings or check_mirror(estimate, int(rejected.sum()), result.alpha)
    if not has_fine_large_p(p[rows], result.alpha * rejected.mean()):
        estimate = None
    if result.rule == "masked":
        warnings = warnings + check_large_p(p[rows])
    if result.groups is not None and result.groups.size == 1 and covariates.names:
        warnings = [*warnings, _ONE_GROUP]
    elif result.groups is not None and result.fold is not None:
        warnings = warnings + check_categories(covariates, result.groups, rows)
    return dataclasses.replace(result, warnings=warnings, mirror_fdp=estimate)


def beside_bh(result: Analysis) -> Analysis:
    """``result``, with a warning if it has far fewer discoveries than BH for the same claim."""
    if result.rule == "weighted" and result.config.correction not in ("bh", "adaptive"):
        return result
    if warnings := check_shortfall(result.rule, int(result.rejected.sum()), found_by_bh(result)):
        return dataclasses.replace(result, warnings=[*result.warnings, *warnings])
    return result


def _strongest(p: np.ndarray) -> np.ndarray:
    """The rows of the smallest p. A sample gives a cut, so that few need be ordered."""
    cut = np.quantile(thinned(p, _MAX_CHECKED), min(2 * _STRONGEST / len(p), 1))
    rows = np.flatnonzero(p <= cut)
    return rows[np.argsort(p[rows])[:_STRONGEST]]


def _standardised(result: Analysis, rows: slice | np.ndarray) -> np.ndarray:
    """The z of some of the tested rows."""
    assert result.model is not None
    mean, sd = map(float, result.model.null)
    return (only(result.tested, result.z)[rows] - mean) / sd


def _about_noise(
    result: Analysis, rows: slice | np.ndarray, z_as_listed: np.ndarray, conservative: bool
) -> list[str]:
    assert result.model is not None
    if len(z := _standardised(result, rows)) < MIN_TESTS:
        return []
    # A saved model is not fitted here, so groups would change nothing.
    if result.groups is None and result.fold is not None:
        mean, sd = map(float, result.model.null)
        neighbours = (z_as_listed[:_MAX_CHECKED] - mean) / sd
        if warnings := check_dependence(neighbours, result.rule == "weighted"):
            return warnings
    if result.config.null == "empirical":
        return null.check_estimated_null(*map(float, result.model.null))
    if conservative or (finding := null.misfit(z, result.config.alternative)) is None:
        return []
    unsigned, peak, doubt = result.config.unsigned, None, ""
    if result.weight is None:
        peak = central_null(z, unsigned)
    elif finding != null.CROWDED and not _in_doubt(result, z, result.weight):
        return []
    elif result.rejected.any():
        doubt = " Many of the discoveries may be false."
    if result.controls is not None:
        # Folding a shifted null flattens its peak, which is no fault if the controls show it too.
        of_controls = result.controls.calibrated_z
        if unsigned and of_controls is not None and not has_fewer_large_p(of_controls, z):
            return []
        return [f"{finding}, even after calibration by the controls.{doubt} {_UNLIKE_CONTROLS}"]
    advice = null.null_advice(peak, finding, unsigned=unsigned, omics=result.omics)
    return [f"{finding}.{doubt} {advice}"]


def _in_doubt(result: Analysis, z: np.ndarray, weight: np.ndarray) -> bool:
    """Whether a misfit in the centre of z reaches the tail, on which alone the weights decide."""
    rejected, config = result.rejected, result.config
    if not rejected.any():
        return False
    level = (result.p[rejected] / weight[rejected]).max()
    thresholds = level * thinned(only(result.tested, weight), _MAX_THRESHOLDS)
    discovered_z = _standardised(result, only(result.tested, rejected))
    return null.reaches_tail(
        central_null(z, config.unsigned), thresholds, discovered_z, config.alternative
    )
