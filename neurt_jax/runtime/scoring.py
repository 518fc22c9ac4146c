"""Score tests in chunks of one shape, so that one small program serves every height."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.blocks import side_by_side, spans
from neurt_jax.procedures.inputs import Status, Tests
from neurt_jax.procedures.mirror import Mirror, mirror_images
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.scoring import prior_and_scores
from neurt_jax.runtime import programs
from neurt_jax.runtime.arguments import Arguments, tests_for_model
from neurt_jax.runtime.padding import HostTests, padded, unpadded

_SMALL_CHUNK, _LARGE_CHUNK = 8192, 65_536
_CHUNK_VALUES = 2**23


class HostScores(NamedTuple):
    """What a rule tells the host, which then selects in float64."""

    log_odds: np.ndarray
    """Of the posterior."""
    prior_mean: np.ndarray
    raw_weight: np.ndarray | None = None
    """In proportion, within each fold, to the part of the weights that is not spread evenly."""
    standardised: np.ndarray | None = None
    """z under each fold's own null, if the weighted rule estimated them."""
    mirror: Mirror | None = None
    masked_qvalue: np.ndarray | None = None
    """The masked rule's q-values, before the gate."""
    gate: float | None = None
    """In place of the rule's own."""
    randomised: bool | None = None
    status: Status | None = None


def _score(model: Model, arguments: Arguments, fold: Array | None, count: Array) -> HostScores:
    def score(tests: Tests, fold: Array | None) -> HostScores:
        prior, scores = prior_and_scores(model, tests, fold)
        fields: PyTree = [scores.posterior_log_odds, jax.nn.sigmoid(scores.prior_log_odds)]
        if scores.raw_weight is None:
            mirror = mirror_images(model, tests.z, prior, model.config.mask_for(count))
            return HostScores(*fields)._replace(mirror=mirror)
        standardised = model.null.standardise(tests.z) if model.config.null == "empirical" else None
        fields += [scores.raw_weight, standardised]
        return HostScores(*fields)

    return tests_for_model(model, arguments).map(score, fold)


class Scorer:
    """Fills in the tests' scores, by models of one shape. Its program starts compiling at once."""

    def __init__(self, tests: HostTests, model: Model, *, by_fold: bool, height: int) -> None:
        self._tests, width = tests, tests.columns + tests.aux.shape[1]
        self._chunk = _LARGE_CHUNK if height > _LARGE_CHUNK else _SMALL_CHUNK
        while self._chunk * width > _CHUNK_VALUES:
            self._chunk //= 2
        self._function = programs.light_if_small(_score, self._chunk * max(width, 1))
        shapes = self._run(programs.prepare, model, slice(0), np.zeros(0) if by_fold else None)
        self.scores: HostScores = jax.tree.map(
            lambda leaf: np.empty(len(tests.z), leaf.dtype), shapes
        )

    def _run(
        self, call: programs.Call, model: Model, rows: slice | np.ndarray, fold: np.ndarray | None
    ) -> HostScores:
        arguments = self._tests.take(rows, self._chunk)._replace(groups=None, where=None)
        fold = None if fold is None else padded(fold.astype(np.int32), self._chunk)
        return call(self._function, (), model, arguments, fold, np.int32(len(self._tests.z)))

    def _fill(self, model: Model, rows: slice | np.ndarray, fold: np.ndarray | None) -> None:
        scores = unpadded(self._run(programs.call, model, rows, fold), len(self._tests.z[rows]))
        for whole, part in zip(*map(jax.tree.leaves, (self.scores, scores)), strict=True):
            whole[rows] = part

    def score_chosen(self, model: Model, chosen: np.ndarray, fold: int) -> None:
        """Score the ``chosen`` tests by one of the model's folds."""
        for span in spans(len(chosen), 64 * self._chunk):
            rows = span.start + np.flatnonzero(chosen[span])
            for part in spans(len(rows), self._chunk):
                self._fill(model, rows[part], np.full(part.stop - part.start, fold))

    def score_all(self, model: Model, fold: np.ndarray | None) -> None:
        """Score every test by its own fold, or without folds by their mean."""

        def work(rows: slice) -> None:
            self._fill(model, rows, None if fold is None else fold[rows])

        list(side_by_side(programs.for_threads(work), spans(len(self._tests.z), self._chunk)))
