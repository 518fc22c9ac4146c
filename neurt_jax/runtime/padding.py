"""Arrays padded to a few sizes, so that a new table reuses a compiled program."""

import bisect
import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.sample import Structure
from neurt_jax.runtime.arguments import Arguments
from neurt_jax.steps.selection.tail_regression import TailRegression

_Tree = TypeVar("_Tree")
# Small fits are quick whatever their padding. Large ones grow by a ninth at most, each way.
_SMALL_ROWS = (1024, 3072, 8192, 16_384, 26_624, 40_960, 65_536)
_SMALL_COLUMNS = (1, 2, 4, 8, 16, 32, 64, 128)
_STEPS_PER_DOUBLING = 7


def _next_step(size: int) -> int:
    count = math.ceil(_STEPS_PER_DOUBLING * math.log2(size) - 1e-9)
    return max(int(2 ** (count / _STEPS_PER_DOUBLING)), size)


def padded_rows(rows: int) -> int:
    """The bucket that holds this many rows."""
    if rows <= _SMALL_ROWS[-1]:
        return _SMALL_ROWS[bisect.bisect_left(_SMALL_ROWS, rows)]
    return -(-_next_step(rows) // 1024) * 1024


def is_padded(config: Config) -> bool:
    """The paper's presets have no budget, and a fit would pay in full for every padded row."""
    return None not in (config.max_steps, config.recursion_steps)


def padded_columns(rows: int, x: int, aux: int, config: Config) -> int:
    """The columns of x that a fit is given. Only our own network can do without the spare ones."""
    is_ours = config.network_sees_aux and type(config.network) is steps.PriorNetwork
    if not (x and is_ours and is_padded(config)) or config.scaling == "none":
        return x
    if rows <= _SMALL_ROWS[-1] and x + aux <= _SMALL_COLUMNS[-1]:
        return _SMALL_COLUMNS[bisect.bisect_left(_SMALL_COLUMNS, x + aux)] - aux
    return _next_step(x + aux) - aux


class HostTests(NamedTuple):
    """The tested rows, on the host."""

    z: np.ndarray
    x: np.ndarray
    aux: np.ndarray
    groups: np.ndarray
    columns: int
    """Of x, once it is padded."""
    unsigned: bool
    structure: Structure | None = None
    """If the network is given x as it is."""

    def first_row(self) -> "HostTests":
        """The same columns, cut short."""
        return self._replace(z=self.z[:1], x=self.x[:1], aux=self.aux[:1], groups=self.groups[:1])

    def take(self, rows: slice | np.ndarray, height: int | None) -> Arguments:
        """Some rows, padded to ``height`` if that is given."""
        z, x, aux, groups = jax.tree.map(lambda column: column[rows], tuple(self[:4]))
        columns = np.abs(z) if self.unsigned else z, aux, groups, height and np.ones(len(z), bool)
        z, aux, *labels = jax.tree.map(lambda column: padded(column, height or len(z)), columns)
        x = padded(x, len(z), self.columns)
        return Arguments._make(
            (z, self.structure.restore(x) if self.structure else x, aux, *labels)
        )


def padded(values: np.ndarray, rows: int, columns: int | None = None) -> np.ndarray:
    """Zeros after the last row, and before the first column."""
    dtype = jax.dtypes.canonicalize_dtype(float if values.dtype.kind == "f" else values.dtype)
    if values.ndim == 1:
        return np.concatenate([values, np.zeros(rows - len(values), dtype)], dtype=dtype)
    whole = np.zeros((rows, columns or values.shape[1]), dtype)
    whole[: len(values), whole.shape[1] - values.shape[1] :] = values
    return whole


def pad(*arrays: np.ndarray | None) -> PyTree:
    """The arrays with the rows of their bucket, and then which of those rows are tests."""
    count = len(jax.tree.leaves(arrays)[0])
    return jax.tree.map(lambda a: padded(a, padded_rows(count)), (*arrays, np.ones(count, bool)))


def unpadded(tree: _Tree, rows: int) -> _Tree:
    """On the host, with each array cut to the true rows."""
    return jax.tree.map(lambda a: a[:rows] if np.ndim(a) else a, jax.device_get(tree))


def without_columns(model: Model, count: int) -> Model:
    """The same model, without its first ``count`` columns, which are always 0."""
    if isinstance(regression := model.weighting, TailRegression):
        kept = min(model.tail_columns, model.tilt_columns - count)
        covariates = regression.covariates[:, model.tail_columns - kept :]
        side: PyTree = np.delete(regression.side, np.s_[2 : 2 + count])
        model = model.replace(weighting=regression._replace(covariates=covariates, side=side))
    return model.replace(
        params=model.config.module.without_inputs(model.params, count),
        scaler=jax.tree.map(lambda leaf: leaf[..., count:], model.scaler),
        tilt=None if model.tilt is None else np.delete(model.tilt, np.s_[2 : 2 + count], axis=1),
        x_columns=model.x_columns - count,
    )
