"""The three rules, driven from the host: the parts of the pure fits, each a program of its own.

Making a rule goes through its parts for their shapes alone, which sets them all compiling side by
side. Only ``run`` looks at the tests.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.analysis import padding, pooling
from neurt_jax.analysis.padding import Tests
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.scoring import Scorer, Scores
from neurt_jax.inputs.blocks import side_by_side
from neurt_jax.procedures import fit, fold_fits, masked
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fold_fits import FoldFit
from neurt_jax.procedures.inputs import Arguments, Design, choose_null
from neurt_jax.procedures.learning import Progress
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.parts import Call
from neurt_jax.procedures.pool import Pool
from neurt_jax.steps.training.loop import Training
from neurt_jax.storage import programs


class Outcome(NamedTuple):
    """A rule's results on the host."""

    scores: Scores
    fold: np.ndarray | None
    model: Model
    training: Training | None


class _Rule:
    """Has the programs for a table of this ``height``, which may be more than ``tests`` holds."""

    def __init__(self, tests: Tests, height: int, request: Request) -> None:
        self.tests, self.height, self.request, self.config = tests, height, request, request.config
        self.seed = np.uint32(request.seed)

    def padded(self, most: int | None = None) -> Arguments:
        rows = min(padding.padded_rows(self.height), most or 2**31)
        return self.tests.take(slice(None), rows if padding.is_padded(self.request) else None)

    def pool(self, call: Call, *, with_folds: bool) -> tuple[Pool, PyTree]:
        room = self.config.max_tests
        if room is None or self.height <= room:
            own = call(pooling.whole, (self.config, with_folds), self.seed, self.padded(room))
            return own, own.design.fold
        # One row has the shapes of them all.
        tests = self.tests.first_row() if call is programs.prepare else self.tests
        return pooling.sampled(call, tests, self.request.seed, room, self.config)

    def whole(self, pool: Pool, fold: np.ndarray) -> PyTree:
        """An empirical null is estimated from every test, so its program follows the height."""
        if self.config.null != "empirical" or pool.design.counts is None:
            return None
        z = np.abs(self.tests.z) if self.tests.unsigned else self.tests.z
        columns, rows = (z, fold, np.ones(len(z), bool)), padding.padded_rows(self.height)
        return jax.device_put(tuple(padding.padded(column, rows) for column in columns))

    def on_host(self, fold: PyTree) -> np.ndarray:
        return np.asarray(fold)[: len(self.tests.z)]


class Weighted(_Rule):
    """The fits go side by side, and each scores its own fold."""

    def __init__(self, tests: Tests, height: int, request: Request) -> None:
        super().__init__(tests, height, request)
        pool, fold = self.pool(programs.prepare, with_folds=True)
        given = pool, np.int32(0), self.whole(pool, fold), self.config
        model = fold_fits.fold_fit(programs.prepare, *given).model  # type: ignore[arg-type]
        self.scorer = Scorer(tests, model, by_fold=True, height=height)

    def run(self, progress: Progress) -> Outcome:
        """Fit and score."""
        pool, fold = self.pool(programs.call, with_folds=True)
        fold, config = self.on_host(fold), self.config
        pool, whole = jax.device_put(pool), self.whole(pool, fold)
        numbers = fold_fits.fits_needed(self.tests.columns + self.tests.aux.shape[1], config)

        def one(number: int) -> FoldFit:
            own = fold_fits.fold_fit(programs.call, pool, np.int32(number), whole, config)  # type: ignore[arg-type]
            if number < config.folds:
                self.scorer.some(own.model, fold == number, int(np.asarray(own.inner_fold)[number]))
            return own

        fits = []
        for own in side_by_side(programs.for_threads(one), numbers):
            fits.append(jax.device_get(own))
            progress(len(fits) / len(numbers))
        if len(fits) == 1:
            self.scorer.all(own.model, fits[0].inner_fold[fold])
        model, training = fold_fits.by_fold(fits[-1], config)
        model = model.replace(status=max(own.model.status for own in fits))
        return Outcome(self.scorer.scores, fold, model, training)


def _null_of(whole: PyTree, status: Array, config: Config) -> PyTree:
    z, _, where = whole
    none = jax.numpy.zeros((len(z), 0), z.dtype)
    return choose_null(z, Design(none, none, where=where), status, config)


class Posterior(_Rule):
    """One fit, in one pass or two."""

    def __init__(self, tests: Tests, height: int, request: Request) -> None:
        super().__init__(tests, height, request)
        _, (learner, seen, first, _) = self._begin(programs.prepare)
        learner, _ = fit.train_and_adjust(programs.prepare, learner, seen, first)
        self.scorer = Scorer(tests, learner.model, by_fold=True, height=height)

    def _begin(self, call: Call) -> PyTree:
        pool, fold = self.pool(call, with_folds=False)
        null, status = None, pool.status
        if whole := self.whole(pool, fold):
            null, status = call(_null_of, (self.config,), whole, status)
        drawn = call(fit.opening, (self.config,), pool.key, pool.design)
        begun = call(fit.begin, (self.config,), pool._replace(status=status), drawn, null)
        return fold, (*begun, drawn.first, drawn.second)

    def run(self, progress: Progress) -> Outcome:
        """Fit and score."""
        fold, (learner, seen, first, second) = self._begin(programs.call)
        learner, training = fit.train_and_adjust(programs.call, learner, seen, first)
        progress(1 / 3)
        if jax.device_get(learner.model).sizes_vary:
            learner, training = fit.train_and_adjust(programs.call, learner, seen, second)
        progress(2 / 3)
        fold = self.on_host(learner.sample.fold if fold is None else fold)
        self.scorer.all(learner.model, fold)
        progress(1.0)
        return Outcome(self.scorer.scores, fold, *jax.device_get((learner.model, training)))


def _start_masked(seed: Array, arguments: Arguments, config: Config) -> PyTree:
    return masked.start(jax.random.key(seed), arguments, config)


def _finish_masked(path: masked.Path, secret: masked.Secret, design: Design) -> PyTree:
    found, seen = masked.finish(path, secret, design)
    counted = found.qvalue if seen.ungated is None else seen.ungated
    return seen.odds, found.prior_mean, counted, seen.gate, seen.randomised, found.status


class Masked(_Rule):
    """Each stage scores all the tests that are still masked, so its programs follow the height."""

    def __init__(self, tests: Tests, height: int, request: Request) -> None:
        super().__init__(tests, height, request)
        self._walk(programs.prepare, lambda _: None)

    def _walk(self, call: Call, progress: Progress) -> PyTree:
        key, path, *known = call(_start_masked, (self.config,), self.seed, self.padded())
        for index in range(self.config.stages):
            path, training = call(masked.stage, (), key, path, *known, np.int32(index))
            progress((index + 1) / self.config.stages)
        return call(_finish_masked, (), path, *known), path.learner, training

    def run(self, progress: Progress) -> Outcome:
        """Fit and score."""
        found, learner, training = self._walk(programs.call, progress)
        odds, prior, counted, gate, randomised, status = padding.unpadded(found, len(self.tests.z))
        gate = None if gate is None else float(gate)
        scores = Scores(odds, prior, counted=counted, gate=gate, randomised=bool(randomised))
        model, training = jax.device_get((learner.model.replace(status=status), training))
        return Outcome(scores, self.on_host(learner.sample.fold), model, training)


RULES: dict[str, type[Weighted | Posterior | Masked]]
RULES = {"weighted": Weighted, "posterior": Posterior, "masked": Masked}
