"""Score tests in chunks of one shape, so that one small program serves every height."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.blocks import side_by_side, spans
from neurt_jax.procedures.inputs import Status, Tests
from neurt_jax.procedures.mirror import Mirror, mirror_images
from neurt_jax.procedures.model import Model, PriorParameters
from neurt_jax.procedures.scoring import raw_weights, scores_given_prior
from neurt_jax.runtime import programs
from neurt_jax.runtime.arguments import Arguments, tests_for_model
from neurt_jax.runtime.padding import HostTests, padded, unpadded
from neurt_jax.steps.common.arrays import Values

_SMALL_CHUNK, _LARGE_CHUNK = 8192, 65_536
_CHUNK_VALUES = 2**23


class HostScores(NamedTuple):
    """What a rule tells the host, which then selects in float64."""

    log_odds: Values
    """Of the posterior."""
    prior_mean: Values
    raw_weight: Values | None = None
    """In proportion, within each fold, to the part of the weights that is not spread evenly."""
    mirror: Mirror | None = None
    masked_qvalue: np.ndarray | None = None
    """The masked rule's q-values, before the gate."""
    gate: float | None = None
    """In place of the rule's own."""
    randomised: bool | None = None
    status: Status | None = None


def _score(model: Model, arguments: Arguments, fold: Array | None, count: Array) -> HostScores:
    def score(tests: Tests, fold: Array | None) -> HostScores:
        scaled = model.scaler(jnp.hstack([tests.x, tests.aux]))
        prior = model.prior_of_scaled(scaled, fold)
        scores = _posteriors(model, tests.z, prior)
        if model.weighting is not None:
            return scores._replace(raw_weight=raw_weights(model, tests.z, scaled))
        mask = model.config.mask_for(count)
        return scores._replace(mirror=mirror_images(model, tests.z, prior, mask))

    return tests_for_model(model, arguments).map(score, fold)


def _score_fold(model: Model, arguments: Arguments, fold: Array, weighter: Model) -> HostScores:
    """For tests of one fold, which spares the other folds' networks."""
    parts = jax.tree.map(lambda leaf: leaf[fold], model.fold_parts)

    def score(tests: Tests) -> HostScores:
        scaled = model.scaler(jnp.hstack([tests.x, tests.aux]))
        scores = _posteriors(model, tests.z, model.prior_of_fold(parts, scaled))
        return scores._replace(raw_weight=raw_weights(weighter, tests.z, scaled))

    return tests_for_model(model, arguments).map(score)


def _posteriors(model: Model, z: Array, prior: PriorParameters) -> HostScores:
    scores = scores_given_prior(model, z, prior)
    return HostScores(scores.posterior_log_odds, jax.nn.sigmoid(scores.prior_log_odds))


class Scorer:
    """Fills in the tests' scores, by models of one shape. Its program starts compiling at once."""

    def __init__(
        self,
        tests: HostTests,
        model: Model,
        *,
        by_fold: bool,
        height: int,
        weighter: Model | None = None,
    ) -> None:
        self._tests, width = tests, tests.columns + tests.aux.shape[1]
        self._chunk = _LARGE_CHUNK if height > _LARGE_CHUNK else _SMALL_CHUNK
        while self._chunk * width > _CHUNK_VALUES:
            self._chunk //= 2
        function = _score if weighter is None else _score_fold
        self._function = programs.light_if_small(function, self._chunk * max(width, 1))
        rest = self._with_folds(np.zeros(0) if by_fold else None)
        rest = rest if weighter is None else (np.int32(0), weighter)
        shapes = self._run(programs.prepare, model, slice(0), rest)
        self.scores: HostScores = jax.tree.map(
            lambda leaf: np.empty(len(tests.z), leaf.dtype), shapes
        )

    def _with_folds(self, fold: np.ndarray | None) -> PyTree:
        fold = None if fold is None else padded(fold.astype(np.int32), self._chunk)
        return fold, np.int32(len(self._tests.z))

    def _run(
        self, call: programs.Call, model: Model, rows: slice | np.ndarray, rest: PyTree
    ) -> HostScores:
        arguments = self._tests.take(rows, self._chunk)._replace(groups=None, where=None)
        return call(self._function, (), model, arguments, *rest)

    def _fill(self, model: Model, rows: slice | np.ndarray, rest: PyTree) -> None:
        scores = unpadded(self._run(programs.call, model, rows, rest), len(self._tests.z[rows]))
        for whole, part in zip(*map(jax.tree.leaves, (self.scores, scores)), strict=True):
            whole[rows] = part

    def score_folds(self, model: Model, weighters: list[Model], fold: np.ndarray) -> None:
        """Score and weight the tests, a fold at a time."""

        def work(job: tuple[slice, int]) -> None:
            span, number = job
            rows = span.start + np.flatnonzero(fold[span] == number)
            for part in spans(len(rows), self._chunk):
                self._fill(model, rows[part], (np.int32(number), weighters[number]))

        jobs = itertools.product(spans(len(fold), 64 * self._chunk), range(len(weighters)))
        list(side_by_side(programs.for_threads(work), [*jobs]))

    def score_all(self, model: Model, fold: np.ndarray | None) -> None:
        """Score every test by its own fold, or without folds by their mean."""

        def work(rows: slice) -> None:
            self._fill(model, rows, self._with_folds(None if fold is None else fold[rows]))

        list(side_by_side(programs.for_threads(work), spans(len(self._tests.z), self._chunk)))
