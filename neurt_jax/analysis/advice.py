"""The warnings that need a fitted model. One cause gets one warning, which says what to do."""

import dataclasses

import numpy as np

from neurt_jax.analysis import about_families
from neurt_jax.analysis.checks import null
from neurt_jax.analysis.checks.categories import check_categories
from neurt_jax.analysis.checks.controls import has_fewer_large_p
from neurt_jax.analysis.checks.dependence import check_dependence
from neurt_jax.analysis.checks.limits import MAX_CHECKED, MIN_TESTS
from neurt_jax.analysis.checks.mirror import (
    check_large_p,
    check_mirror,
    has_fine_large_p,
    mirror_fdp,
    weighted_mirror_fdp,
)
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.checks.shortfall import check_shortfall
from neurt_jax.analysis.families import families_of
from neurt_jax.analysis.gain import found_by_bh
from neurt_jax.analysis.inputs.thinning import sample_of, thinned
from neurt_jax.analysis.records import Analysis
from neurt_jax.analysis.running import central_null, peaks_as_null
from neurt_jax.blocks import only
from neurt_jax.options import option
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.mirror import Mirror

_MAX_THRESHOLDS = 100_000
_ONE_GROUP = (
    "all the tests are in one group, so there is no other to learn from, and the covariates add "
    "nothing; give smaller groups, such as blocks of neighbours"
)
_UNLIKE_CONTROLS = (
    "Unless most tests are signals, the controls are unlike the other null rows: use controls that "
    "were measured and tested as those were"
)


def advised(result: Analysis, mirror: Mirror | None, z_as_listed: np.ndarray) -> Analysis:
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
    rows = sample_of(len(p), MAX_CHECKED)
    conservative = result.conservative or is_conservative(p[rows])
    # Each of these causes can pass for those after it, so only the first that is found is named.
    no_null = _without_null(result, rows)
    earlier = no_null + result.warnings
    warnings = earlier or _about_noise(result, rows, z_as_listed, conservative)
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
    return dataclasses.replace(
        result, warnings=warnings, mirror_fdp=estimate, lacks_null=bool(no_null)
    )


def beside_bh(result: Analysis) -> Analysis:
    """``result``, with a warning if it has far fewer discoveries than BH for the same claim."""
    if result.rule == "weighted" and result.config.correction not in ("bh", "adaptive"):
        return result
    if warnings := check_shortfall(result.rule, int(result.rejected.sum()), found_by_bh(result)):
        return dataclasses.replace(result, warnings=[*result.warnings, *warnings])
    return result


def _without_null(result: Analysis, rows: slice | np.ndarray) -> list[str]:
    """Warn if most tests, or most families, are discoveries, and z shows no null beside them."""
    z, unsigned = _standardised(result, rows), result.config.unsigned
    bulk = null.bulk(z, unsigned)
    # Controls are the remedy, and have a warning of their own.
    if result.controls is not None or len(z) < MIN_TESTS or null.is_like_null(bulk):
        return []
    shares = {"tests": only(result.tested, result.rejected).mean()}
    if result.membership is not None:
        families = families_of(result)
        shares[about_families.plural(result)] = families.rejected.sum() / np.sum(families.tests > 0)
    most = max(shares, key=shares.__getitem__)
    if shares[most] <= 0.5 or peaks_as_null(z, unsigned):
        return []
    finding = null.misfit(z, result.config.alternative) or ""
    return [
        f"{shares[most]:.0%} of the {most} are discoveries, and nothing looks like the null: z has "
        f"{null.describe(bulk, unsigned)}. Unless most tests are "
        "signals, the p-values are too small and most discoveries may be false. If some rows are "
        f"known to be null, give them as negative controls ({option('controls')}). "
        + null.null_advice(None, finding, unsigned=unsigned, omics=result.omics)
    ]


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
        neighbours = (z_as_listed[:MAX_CHECKED] - mean) / sd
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
