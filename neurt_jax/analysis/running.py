"""Run a rule on arrays padded to a few sizes, so that a new table reuses a compiled program."""

import bisect
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from neurt_jax.analysis.request import Request
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import posterior_rule
from neurt_jax.procedures.inputs import Arguments
from neurt_jax.procedures.learning import Progress
from neurt_jax.procedures.masked import masked_rule
from neurt_jax.procedures.mirror import Mirror, mirror_images
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.predict import Diagnostics, prediction_rule, weighted_selection
from neurt_jax.procedures.weighted import weighted_rule
from neurt_jax.steps.densities.null import Null, empirical_null
from neurt_jax.steps.prior.network import PriorNetwork
from neurt_jax.storage import programs
from neurt_jax.storage.saving import is_built_in

_RULES: dict[str, Any] = {
    "posterior": posterior_rule,
    "masked": masked_rule,
    "weighted": weighted_rule,
}
# Small fits are quick whatever their padding. Large ones grow by a ninth at most, each way.
_SMALL_ROWS = (1024, 3072, 8192, 16_384, 26_624, 40_960, 65_536)
_SMALL_COLUMNS = (1, 2, 4, 8, 16, 32, 64, 128)
_STEPS_PER_DOUBLING = 7


class Outcome(NamedTuple):
    """A rule's results on the host, without the padding."""

    scores: Any
    diagnostics: Diagnostics
    mirror: Mirror | None
    model: Model


def _next_step(size: int) -> int:
    steps = math.ceil(_STEPS_PER_DOUBLING * math.log2(size) - 1e-9)
    return max(int(2 ** (steps / _STEPS_PER_DOUBLING)), size)


def padded_rows(rows: int) -> int:
    """The bucket that holds this many rows."""
    if rows <= _SMALL_ROWS[-1]:
        return _SMALL_ROWS[bisect.bisect_left(_SMALL_ROWS, rows)]
    return -(-_next_step(rows) // 1024) * 1024


def _is_padded(request: Request) -> bool:
    """The paper's presets have no budget, and would pay in full for every padded row."""
    budgets = request.config.max_steps, request.config.recursion_steps
    return request.model is not None or None not in budgets


def padded_shape(rows: int, x: int, aux: int, request: Request) -> tuple[int, int]:
    """The rows, and the columns of x, that a run is given."""
    config, fitting = request.config, request.model is None
    if not _is_padded(request):
        return rows, x
    if not (fitting and x and config.network_sees_aux and type(config.network) is PriorNetwork):
        return padded_rows(rows), x
    if rows <= _SMALL_ROWS[-1] and x + aux <= _SMALL_COLUMNS[-1]:
        return padded_rows(rows), _SMALL_COLUMNS[bisect.bisect_left(_SMALL_COLUMNS, x + aux)] - aux
    return padded_rows(rows), _next_step(x + aux) - aux


def padded(values: np.ndarray, rows: int, columns: int | None = None) -> np.ndarray:
    """Zeros after the last row, and before the first column."""
    dtype = jax.dtypes.canonicalize_dtype(float if values.dtype.kind == "f" else values.dtype)
    if values.ndim == 1:
        return np.pad(values.astype(dtype), (0, rows - len(values)))
    whole = np.zeros((rows, columns or values.shape[1]), dtype)
    whole[: len(values), whole.shape[1] - values.shape[1] :] = values
    return whole


def _with_mirror(model: Model, arguments: Arguments, scores: Any, diagnostics: Diagnostics) -> Any:
    mirror, count = None, len(arguments.z) if arguments.where is None else arguments.where.sum()
    if diagnostics.beliefs is not None:
        z = arguments.z.astype(model.null.sd.dtype)
        mirror = mirror_images(model, z, diagnostics.beliefs, model.config.mask_for(count))
    return scores, diagnostics._replace(beliefs=None), mirror


def _fit(seed: Any, arguments: Arguments, rule: str, config: Config, progress: Any) -> Any:
    fitted, diagnostics = _RULES[rule](jax.random.key(seed), arguments, config, progress)
    return _with_mirror(fitted.model, arguments, fitted, diagnostics)


def _predict(model: Model, arguments: Arguments) -> Any:
    return _with_mirror(model, arguments, *prediction_rule(model, arguments))


def _call(arguments: Arguments, request: Request, progress: Progress | None) -> tuple[Any, ...]:
    if request.model is not None:
        return _predict, (), request.model.replace(encoding=None), arguments
    return _fit, (request.rule, request.config, progress), np.uint32(request.seed), arguments


def _arguments(
    z: np.ndarray, x: np.ndarray, aux: np.ndarray, groups: np.ndarray | None, request: Request
) -> Arguments:
    rows, columns = padded_shape(len(z), x.shape[1], aux.shape[1], request)
    arrays: list[Any] = [padded(z, rows), padded(x, rows, columns), padded(aux, rows)]
    arrays += [None if groups is None else padded(groups, rows)]
    arrays += [np.arange(rows) < len(z) if _is_padded(request) else None]
    return Arguments(*arrays)


def compile_ahead(rows: int, x: int, aux: int, grouped: bool, request: Request) -> None:
    """Get ready the program for a table of this shape."""
    small = _arguments(
        np.zeros(1),
        np.zeros((1, x)),
        np.zeros((1, aux)),
        np.zeros(1, np.int32) if grouped else None,
        request,
    )
    rows, columns = padded_shape(rows, x, aux, request)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape[1:]), a.dtype), small)
    shapes = shapes._replace(x=jax.ShapeDtypeStruct((rows, columns), shapes.x.dtype))
    programs.program(*_call(shapes, request, None), keep=is_built_in(request.config))


def run_rule(
    z: np.ndarray,
    x: np.ndarray,
    aux: np.ndarray,
    groups: np.ndarray | None,
    request: Request,
    progress: Progress | None,
) -> Outcome:
    """Fit by the rule that was asked for, or score with the model that was given."""
    arguments = _arguments(z, x, aux, groups, request)
    keep = is_built_in(request.config) and progress is None
    scores, diagnostics, mirror = jax.device_get(
        programs.call(*_call(arguments, request, progress), keep=keep)
    )
    model, whole, training = request.model, {}, diagnostics.training
    if model is None:
        whole = {k: v for k, v in scores._asdict().items() if k in ("model", "training")}
        spare = scores.model.x_columns - x.shape[1]
        model = jax.device_put(_without_columns(scores.model, spare) if spare else scores.model)
    by_row = scores._replace(**dict.fromkeys(whole)), diagnostics._replace(training=None), mirror
    scores, diagnostics, mirror = _unpadded(by_row, len(z))
    return Outcome(scores._replace(**whole), diagnostics._replace(training=training), mirror, model)


def _centre(z: Array, where: Array, unsigned: bool) -> Null:
    return empirical_null(z, unsigned=unsigned, where=where)


def central_null(z: np.ndarray, unsigned: bool) -> tuple[float, float]:
    """The mean and sd of the normal curve that fits the peak of z; NaN if there is no peak."""
    arrays = (padded(values, padded_rows(len(z))) for values in (z, np.ones(len(z), bool)))
    mean, sd = map(float, programs.call(_centre, (unsigned,), *arrays, keep=True))
    return mean, sd


def select_by_weights(
    p: np.ndarray, weight: np.ndarray, fold: np.ndarray | None, config: Config
) -> tuple[np.ndarray, Diagnostics]:
    """The weighted rule's last step again, for other p-values."""
    arrays = jax.tree.map(
        lambda values: padded(values, padded_rows(len(p))), (p, weight, fold, np.ones(len(p), bool))
    )
    found = programs.call(
        weighted_selection, (config,), *arrays, np.int32(0), keep=is_built_in(config)
    )
    return _unpadded(jax.device_get(found), len(p))


def _unpadded(tree: Any, rows: int) -> Any:
    return jax.tree.map(lambda values: values[:rows] if np.ndim(values) else values, tree)


def _without_columns(model: Model, count: int) -> Model:
    """The same model, without its first ``count`` columns, which are always 0."""
    return model.replace(
        params=model.config.network.without_inputs(model.params, count),
        scaler=jax.tree.map(lambda leaf: leaf[..., count:], model.scaler),
        tilt=None if model.tilt is None else np.delete(model.tilt, np.s_[2 : 2 + count], axis=1),
        x_columns=model.x_columns - count,
    )
