"""Run a rule, a saved model or a step on the host's arrays."""

import jax
import numpy as np
from jaxtyping import Array

from neurt_jax import steps
from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.analysis.checks.null import is_like_null
from neurt_jax.analysis.inputs.encoding import Covariates
from neurt_jax.analysis.records import Asked
from neurt_jax.analysis.request import Request
from neurt_jax.procedures.inputs import Status
from neurt_jax.runtime import padding, programs
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.runtime.host import RULES, Outcome
from neurt_jax.runtime.padding import HostTests
from neurt_jax.runtime.scoring import Scorer

_NEAR_NULL = 3.0


def _tests(
    z: np.ndarray, covariates: Covariates, units: np.ndarray, height: int, request: Request
) -> HostTests:
    x, aux = covariates.x, covariates.aux
    columns = x.shape[1]
    if request.model is None:
        columns = padding.padded_columns(height, columns, aux.shape[1], request.config)
    structure = covariates.structure if request.config.scaling == "none" else None
    return HostTests(z, x, aux, units, columns, request.config.unsigned, structure)


def compile_ahead(height: int, sample: Covariates, request: Request) -> None:
    """Start on the programs that fit a table of this height, with covariates like these."""
    z = np.zeros(len(sample.matrix))
    tests = _tests(z, sample, z.astype(np.int32), height, request)
    if padding.is_padded(request.config):
        RULES[request.rule](tests, height, request.seed, request.config)


def run_rule(
    asked: Asked, units: np.ndarray, request: Request, progress: ProgressCallback | None
) -> Outcome:
    """Fit by the rule that was asked for, with each of the ``units`` whole in one fold; or score
    with the model that was given."""
    z, covariates = asked.z, asked.covariates
    tests = _tests(z, covariates, units, len(z), request)
    if request.model is not None:
        config = request.model.config.replace(sides=asked.config.sides)
        model = request.model.replace(encoding=None, calibration=None, config=config)
        scorer = Scorer(tests, model, by_fold=False, height=len(z))
        scorer.score_all(model, None)
        return _with_status(Outcome(scorer.scores, None, request.model, None))
    rule = RULES[request.rule](tests, len(z), request.seed, request.config)
    outcome = _with_status(rule.run(progress or (lambda _: None)))
    model = outcome.model.replace(status=np.int32(outcome.scores.status or 0))
    if spare := model.x_columns - covariates.x.shape[1]:
        model = padding.without_columns(model, spare)
    return outcome._replace(model=jax.device_put(model).replace(encoding=covariates.encoding))


def _with_status(outcome: Outcome) -> Outcome:
    scores, status = outcome.scores, Status(int(outcome.model.status))
    failed = any(np.isnan(v).any() for v in (scores.log_odds, scores.raw_weight) if v is not None)
    status = status or (Status.TRAINING_FAILED if failed else Status.OK)
    return outcome._replace(scores=scores._replace(status=status))


def _centre(z: Array, where: Array, unsigned: bool) -> steps.Null:
    return steps.empirical_null(z, unsigned=unsigned, where=where)


def central_null(z: np.ndarray, unsigned: bool) -> tuple[float, float]:
    """The mean and sd of the normal curve that fits the peak of z; NaN if there is no peak."""
    mean, sd = map(float, programs.call(_centre, (unsigned,), *padding.pad(z)))
    return mean, sd


def peaks_as_null(z: np.ndarray, unsigned: bool) -> bool:
    """Whether standardised z has a peak like N(0, 1), however many signals lie beyond it."""
    near = z[np.abs(z) < _NEAR_NULL]
    return len(near) >= MIN_TESTS and is_like_null(central_null(near, unsigned))
