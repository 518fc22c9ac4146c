"""What can be said only of a fit. One cause gets one warning, whose remedy works."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from neurt_jax.analysis.records import Analysis
from neurt_jax.analysis.running import central_null
from neurt_jax.analysis.summary import found_by_bh
from neurt_jax.checks import null
from neurt_jax.checks.dependence import check_dependence
from neurt_jax.checks.leaks import leak_warnings
from neurt_jax.checks.limits import MIN_TESTS
from neurt_jax.checks.mirror import check_mirror, mirror_fdp, weighted_mirror
from neurt_jax.checks.relation import is_conservative
from neurt_jax.checks.shortfall import check_shortfall
from neurt_jax.inputs.thinning import thinned
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.mirror import Mirror

_MAX_THRESHOLDS = 100_000
_ONE_GROUP = (
    "all the tests are in one group, so there is no other to learn from, and the covariates add "
    "nothing; give smaller groups, such as blocks of neighbours"
)


def advised(result: Analysis, mirror: Mirror | None, vouched: Sequence[str] = ()) -> Analysis:
    """``result``, with the warnings and the mirror estimate that its fit calls for."""
    model, tested = result.model, result.tested
    assert model is not None
    if result.status != Status.OK:
        failure = f"{result.status.message}. No test was rejected"
        return dataclasses.replace(result, warnings=[*result.warnings, failure])
    p, rejected, covariates = result.p[tested], result.rejected[tested], result.covariates
    z = (result.z[tested] - float(model.null.mean)) / float(model.null.sd)
    conservative = result.conservative or is_conservative(p)
    # Each of these causes can pass for those after it, so only the first that is found is named.
    warnings = result.warnings or _about_noise(result, z, conservative)
    warnings = warnings + leak_warnings(
        covariates.matrix, covariates.owners, z, p, conservative, vouched
    )
    estimate, mask = None, model.config.mask_for(len(z))
    # Conservative p pile up just where the mirror counts.
    if result.weight is not None and not conservative:
        # It rests on the middle of the histogram, which this rule does not, so it raises no alarm.
        weight = result.weight[tested]
        estimate = mirror_fdp(weighted_mirror(p, weight, mask), p / weight, rejected, mask.stretch)
    elif mirror is not None and not conservative:
        estimate = mirror_fdp(mirror, result.lfdr[tested], rejected, mask.stretch)
        warnings = warnings or check_mirror(estimate, int(rejected.sum()), result.alpha)
    if result.groups is not None and result.groups.size == 1 and covariates.names:
        warnings = [*warnings, _ONE_GROUP]
    return dataclasses.replace(result, warnings=warnings, mirror_fdp=estimate)


def beside_bh(result: Analysis) -> Analysis:
    """``result``, with a warning if it has far fewer discoveries than BH for the same claim."""
    if result.rule == "weighted" and result.config.correction not in ("bh", "adaptive"):
        return result
    if warnings := check_shortfall(result.rule, int(result.rejected.sum()), found_by_bh(result)):
        return dataclasses.replace(result, warnings=[*result.warnings, *warnings])
    return result


def _about_noise(result: Analysis, z: np.ndarray, conservative: bool) -> list[str]:
    assert result.model is not None
    if len(z) < MIN_TESTS:
        return []
    # A saved model is not fitted here, so groups would change nothing.
    ungrouped = result.groups is None and result.fold is not None
    if ungrouped and (warnings := check_dependence(z, result.rule == "weighted")):
        return warnings
    if result.config.null == "empirical":
        return null.check_estimated_null(*map(float, result.model.null))
    if conservative or (finding := null.misfit(z, result.config.alternative)) is None:
        return []
    unsigned = result.config.unsigned
    if result.weight is None:
        advice = null.null_advice(central_null(z, unsigned), finding, unsigned=unsigned)
        return [f"{finding}. {advice}"]
    if finding == null.CROWDED or _in_doubt(result, z, result.weight[result.tested]):
        advice = null.null_advice(None, finding, unsigned=unsigned)
        return [f"{finding}. Many of the discoveries may be false. {advice}"]
    return []


def _in_doubt(result: Analysis, z: np.ndarray, weight: np.ndarray) -> bool:
    """Whether a misfit in the centre of z reaches the tail, on which alone the weights decide."""
    rejected, config = result.rejected[result.tested], result.config
    if not rejected.any():
        return False
    level = (result.p[result.tested] / weight)[rejected].max()
    thresholds = level * thinned(weight, _MAX_THRESHOLDS)
    peak = central_null(z, config.unsigned)
    return null.reaches_tail(peak, thresholds, z[rejected], config.alternative)
