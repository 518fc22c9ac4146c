"""The summary's lines on negative controls."""

import numpy as np

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, p_values
from neurt_jax.analysis.records import Analysis, remembered
from neurt_jax.errors import discoveries, listing, quote
from neurt_jax.steps.densities.controls import SD_PER_SPREAD, Slopes

_LEVEL, _FEW = 0.05, 50
_SIGMAS = 3.0  # A slope is named if it is this many of its standard errors from 0.
_CLEAR_BIAS = 0.1  # As a share of a typical control's variance.


@remembered
def answer(result: Analysis) -> dict[str, str]:
    """What the controls showed, and what BH would find without them."""
    controls, side = result.controls, result.config.alternative
    assert controls is not None
    lines, p = {}, p_values(controls.given_z, side)
    count = int(np.sum(adjusted(p[result.tested.ravel()]) <= result.alpha))
    lines["BH on the uncalibrated p-values"] = (
        f"{discoveries(count)}; every other count uses p-values calibrated by the controls"
    )
    if controls.rows is not None and controls.is_control is not None:
        z, marked = controls.given_z[controls.rows], int(controls.is_control.sum())
        used = (
            f", of which {len(z):,} could be used (repeats count once)" if len(z) < marked else ""
        )
        shape = f"mean {z.mean():z.3g} and sd {z.std(ddof=1):.3g}"
        if result.config.unsigned:
            shape = f"a root mean square of {np.mean(z**2) ** 0.5:.3g}"
        lines["controls"] = (
            f"{marked:,} ({quote(controls.name)}){used}; they are not counted as tests. Before "
            f"calibration their z have {shape}, and {np.mean(p[controls.rows] < _LEVEL):.1%} have "
            f"{'one-sided ' * (side in ONE_SIDED)}p < {_LEVEL} ({_LEVEL:.0%} is expected)"
        ) + ". With so few, the null is uncertain, which costs power" * (len(z) < _FEW)
    return lines


def null(result: Analysis) -> str:
    """The null that was fitted to the controls."""
    controls = result.controls
    assert controls is not None
    fitted, followed = controls.calibration.null, controls.calibration.columns
    source = "the" if controls.rows is not None else "the saved model's"
    parts = [
        f"from {source} {int(fitted.control_count):,} controls; for a typical test, z has mean "
        f"{controls.centre:z.3g} and sd {controls.sd:.3g}"
    ]
    owners = [result.covariates.owners[i] for i in followed] * 2 if result.covariates.names else []
    for what, slopes in (("mean", fitted.centre), ("sd", fitted.log_spread)):
        is_clear = _is_clear(slopes)[len(slopes.mean) - len(owners) :]
        if names := dict.fromkeys(o for o, clear in zip(owners, is_clear, strict=True) if clear):
            parts.append(f"its {what} depends on {listing(names)}")
    if (bias := fitted.bias) is not None and (
        bias.share > _CLEAR_BIAS or _is_clear(fitted.centre)[1]
    ):
        tau = bias.tau(SD_PER_SPREAD * np.exp(fitted.log_spread.mean[0]))
        mean = fitted.centre.mean[:2].sum() * bias.typical_se
        parts.append(f"in the units of the estimates, a bias of mean {mean:z.2g} and sd {tau:.2g}")
    return "; ".join(parts)


def _is_clear(slopes: Slopes) -> np.ndarray:
    return np.square(slopes.mean) > _SIGMAS**2 * np.diag(slopes.covariance)
