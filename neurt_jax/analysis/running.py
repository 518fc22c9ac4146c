"""Run a rule, or a step, as a compiled program on padded arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax import steps
from neurt_jax.analysis import padding
from neurt_jax.analysis.records import Asked
from neurt_jax.analysis.request import Request
from neurt_jax.procedures import predict
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import posterior_rule
from neurt_jax.procedures.inputs import Arguments
from neurt_jax.procedures.learning import Progress
from neurt_jax.procedures.masked import masked_rule
from neurt_jax.procedures.mirror import Mirror, mirror_images
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.predict import Diagnostics, Prediction
from neurt_jax.procedures.weighted import weighted_rule
from neurt_jax.steps.training.loop import Training
from neurt_jax.storage import programs

_RULES: dict[str, Callable[..., tuple[PyTree, Diagnostics]]]
_RULES = {"posterior": posterior_rule, "masked": masked_rule, "weighted": weighted_rule}


class Scores(NamedTuple):
    """What a rule's program tells the host. Most q-values are made there, so it need not sort."""

    status: np.ndarray
    odds: np.ndarray
    """The posterior log odds."""
    prior_mean: np.ndarray
    randomised: np.ndarray
    weight: np.ndarray | None = None
    standardised: np.ndarray | None = None
    """z under each fold's own null, if the weighted rule estimated them."""
    gate: np.ndarray | float | None = None
    """Of the other rules."""
    counted: np.ndarray | None = None
    """The masked rule's q-values, before the gate."""
    mirror: Mirror | None = None


class Outcome(NamedTuple):
    """A rule's results on the host, without the padding."""

    scores: Scores
    fold: np.ndarray | None
    model: Model
    training: Training | None


def _by_row(
    model: Model, arguments: Arguments, found: Prediction, seen: Diagnostics, rule: str
) -> Scores:
    own: dict[str, PyTree] = {"gate": seen.gate}
    if rule == "weighted":
        estimated = model.config.null == "empirical"
        own = {"weight": seen.weight, "standardised": seen.standardised if estimated else None}
    elif rule == "masked":
        own["counted"] = found.qvalue if seen.ungated is None else seen.ungated
    elif seen.beliefs is not None:
        count = len(arguments.z) if arguments.where is None else arguments.where.sum()
        z = arguments.z.astype(model.null.sd.dtype)
        own["mirror"] = mirror_images(model, z, seen.beliefs, model.config.mask_for(count))
    shared: PyTree = found.status, seen.odds, found.prior_mean, seen.randomised
    return Scores(*shared, **own)


def _fit(
    seed: Array, arguments: Arguments, rule: str, config: Config, progress: Progress | None
) -> PyTree:
    fit, seen = _RULES[rule](jax.random.key(seed), arguments, config, progress)
    return (_by_row(fit.model, arguments, fit, seen, rule), fit.fold), fit.model, seen.training


def _predict(model: Model, arguments: Arguments) -> Scores:
    rule = "posterior" if model.weighting is None else "weighted"
    return _by_row(model, arguments, *predict.prediction_rule(model, arguments), rule)


def _arguments(
    z: np.ndarray, x: np.ndarray, aux: np.ndarray, groups: np.ndarray | None, request: Request
) -> Arguments:
    rows, columns = padding.padded_shape(len(z), x.shape[1], aux.shape[1], request)
    where = np.ones(len(z), bool) if padding.is_padded(request) else None
    z, aux, *labels = jax.tree.map(lambda a: padding.padded(a, rows), (z, aux, groups, where))
    return Arguments._make((z, padding.padded(x, rows, columns), aux, *labels))


def compile_ahead(rows: int, x: int, aux: int, grouped: bool, request: Request) -> None:
    """Get ready the program that fits a table of this shape."""
    groups = np.zeros(1, np.int32) if grouped else None
    small = _arguments(np.zeros(1), np.zeros((1, x)), np.zeros((1, aux)), groups, request)
    rows, columns = padding.padded_shape(rows, x, aux, request)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape[1:]), a.dtype), small)
    shapes = shapes._replace(x=jax.ShapeDtypeStruct((rows, columns), shapes.x.dtype))
    programs.program(_fit, (request.rule, request.config, None), np.uint32(0), shapes)


def run_rule(asked: Asked, request: Request, progress: Progress | None) -> Outcome:
    """Fit by the rule that was asked for, or score with the model that was given."""
    z, covariates, groups = asked.z[asked.tested], asked.covariates, asked.groups
    z = np.abs(z) if asked.config.unsigned else z
    arguments = _arguments(z, covariates.x, covariates.aux, groups and groups.numbers, request)
    if request.model is not None:
        by_row = programs.call(_predict, (), request.model.replace(encoding=None), arguments)
        return Outcome(padding.unpadded(by_row, len(z)), None, request.model, None)
    static = request.rule, request.config, progress
    found = programs.call(_fit, static, np.uint32(request.seed), arguments)
    by_row, model, training = jax.device_get(found)
    if spare := model.x_columns - covariates.x.shape[1]:
        model = padding.without_columns(model, spare)
    model = jax.device_put(model).replace(encoding=covariates.encoding)
    return Outcome._make((*padding.unpadded(by_row, len(z)), model, training))


def _centre(z: Array, where: Array, unsigned: bool) -> steps.Null:
    return steps.empirical_null(z, unsigned=unsigned, where=where)


def central_null(z: np.ndarray, unsigned: bool) -> tuple[float, float]:
    """The mean and sd of the normal curve that fits the peak of z; NaN if there is no peak."""
    mean, sd = map(float, programs.call(_centre, (unsigned,), *padding.pad(z)))
    return mean, sd
