"""Score tests in chunks of one shape, so that one small program serves every height."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.analysis.padding import Tests, padded, unpadded
from neurt_jax.inputs.blocks import side_by_side, spans
from neurt_jax.procedures.inputs import Arguments, Status
from neurt_jax.procedures.mirror import Mirror, mirror_images
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.parts import Call, light
from neurt_jax.procedures.predict import prepare_for, score_rows
from neurt_jax.storage import programs

_SMALL_CHUNK, _LARGE_CHUNK = 8192, 65_536
_CHUNK_VALUES, _FEW_VALUES = 2**23, 2**16


class Scores(NamedTuple):
    """What a rule tells the host. Most q-values are made there, so its programs need not sort."""

    odds: np.ndarray
    """The posterior log odds."""
    prior_mean: np.ndarray
    weight: np.ndarray | None = None
    """In proportion, within each fold, to the part of the weights that is not spread evenly."""
    standardised: np.ndarray | None = None
    """z under each fold's own null, if the weighted rule estimated them."""
    mirror: Mirror | None = None
    counted: np.ndarray | None = None
    """The masked rule's q-values, before the gate."""
    gate: float | None = None
    """If the rule has settled it already."""
    randomised: bool | None = None
    status: Status | None = None


def _score(model: Model, arguments: Arguments, fold: Array | None, tests: Array) -> Scores:
    model, z, design = prepare_for(model, arguments)
    beliefs = model.beliefs(design.x, design.aux, fold)
    rows = score_rows(model, z, beliefs)
    found: PyTree = [rows.posterior, jax.nn.sigmoid(rows.prior), None, None, None]
    if model.weighting is None or rows.log_area is None:
        found[4] = mirror_images(model, z, beliefs, model.config.mask_for(tests))
    else:
        found[2] = jax.numpy.exp(model.weighting.power * rows.log_area)
        found[3] = rows.standardised if model.config.null == "empirical" else None
    return Scores(*found)


@light
def _score_few(*arguments: PyTree) -> Scores:
    return _score(*arguments)


class Scorer:
    """Fills in the tests' scores, by models of one shape. Its program starts compiling at once."""

    def __init__(self, tests: Tests, model: Model, *, by_fold: bool, height: int) -> None:
        self._tests, width = tests, tests.columns + tests.aux.shape[1]
        self._chunk = _LARGE_CHUNK if height > _LARGE_CHUNK else _SMALL_CHUNK
        while self._chunk * width > _CHUNK_VALUES:
            self._chunk //= 2
        self._part = _score_few if self._chunk * max(width, 1) < _FEW_VALUES else _score
        shapes = self._of(programs.prepare, model, slice(0), np.zeros(0) if by_fold else None)
        self.scores: Scores = jax.tree.map(lambda own: np.empty(len(tests.z), own.dtype), shapes)

    def _of(
        self, call: Call, model: Model, rows: slice | np.ndarray, fold: np.ndarray | None
    ) -> Scores:
        arguments = self._tests.take(rows, self._chunk)._replace(groups=None, where=None)
        fold = None if fold is None else padded(fold.astype(np.int32), self._chunk)
        return call(self._part, (), model, arguments, fold, np.int32(len(self._tests.z)))

    def _fill(self, model: Model, rows: slice | np.ndarray, fold: np.ndarray | None) -> None:
        found = unpadded(self._of(programs.call, model, rows, fold), len(self._tests.z[rows]))
        for whole, part in zip(*map(jax.tree.leaves, (self.scores, found)), strict=True):
            whole[rows] = part

    def some(self, model: Model, chosen: np.ndarray, fold: int) -> None:
        """Score the ``chosen`` tests by one of the model's folds."""
        for span in spans(len(chosen), 64 * self._chunk):
            rows = span.start + np.flatnonzero(chosen[span])
            for own in spans(len(rows), self._chunk):
                self._fill(model, rows[own], np.full(own.stop - own.start, fold))

    def all(self, model: Model, fold: np.ndarray | None) -> None:
        """Score every test by its own fold, or without folds by their mean."""

        def work(rows: slice) -> None:
            self._fill(model, rows, None if fold is None else fold[rows])

        list(side_by_side(programs.for_threads(work), spans(len(self._tests.z), self._chunk)))
