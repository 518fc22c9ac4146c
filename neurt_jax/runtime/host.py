"""The three rules as `discover` runs them: in a few programs, whose shapes serve many tables.

Making a rule goes through its programs for their shapes alone, which sets them all compiling side
by side. Only ``run`` looks at the tests. Step 6 is left to the caller, who takes it in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.blocks import side_by_side
from neurt_jax.procedures import masked, weighted
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Tests, check_tests, first_failure
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.posterior import posterior_rule
from neurt_jax.procedures.sample import Sample
from neurt_jax.runtime import padding, programs
from neurt_jax.runtime.arguments import Arguments, as_tests
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.runtime.host_sample import folds_and_sample
from neurt_jax.runtime.padding import HostTests
from neurt_jax.runtime.programs import Call
from neurt_jax.runtime.scoring import HostScores, Scorer
from neurt_jax.steps.training.loop import Training


class Outcome(NamedTuple):
    """A rule's results on the host."""

    scores: HostScores
    fold: np.ndarray | None
    model: Model
    training: Training | None


class _Rule:
    """Has the programs for a table of this ``height``, which may be more than ``tests`` holds."""

    def __init__(self, tests: HostTests, height: int, seed: int, config: Config) -> None:
        self.tests, self.height, self.seed, self.config = tests, height, np.uint32(seed), config

    def sample(self, call: Call) -> PyTree:
        keys, fold, sample = folds_and_sample(call, self.tests, self.height, self.seed, self.config)  # type: ignore[arg-type]
        fold = np.zeros(len(self.tests.z), np.int32) if call is programs.prepare else fold
        return keys, np.asarray(fold)[: len(self.tests.z)], sample

    def null(self, call: Call, fold: np.ndarray, sample: Sample, held_out: int) -> PyTree:
        """With a status. An empirical null needs every test, so its program follows the height."""
        if self.config.null != "empirical":
            return steps.Null(*np.array(self.config.stated_null, sample.z.dtype)), np.int32(0)
        z = np.abs(self.tests.z) if self.tests.unsigned else self.tests.z
        rows = padding.padded_rows(self.height)
        columns = (padding.padded(column, rows) for column in (z, np.ones(len(z), bool), fold))
        return call(
            _null_without_fold, (self.config,), *columns, sample.fold_sizes, np.int32(held_out)
        )


def _null_without_fold(
    z: Array, where: Array, fold: Array, sizes: Array, held_out: Array, config: Config
) -> tuple[steps.Null, Array]:
    return weighted.null_without_fold(check_tests(z, where=where), fold, sizes, held_out, config)


class Weighted(_Rule):
    """The fits go side by side, and each scores its own fold."""

    def __init__(self, tests: HostTests, height: int, seed: int, config: Config) -> None:
        super().__init__(tests, height, seed, config)
        keys, fold, sample = self.sample(programs.prepare)
        model, *_ = self._fit(programs.prepare, keys.training, fold, sample, 0)
        self.scorer = Scorer(tests, model, by_fold=True, height=height)

    def _fit(
        self, call: Call, key: PRNGKeyArray, fold: np.ndarray, sample: Sample, held_out: int
    ) -> PyTree:
        number, null = np.int32(held_out), self.null(call, fold, sample, held_out)
        if call is programs.prepare:  # The slowest to compile goes first.
            call(weighted.fit_model, (self.config,), key, *null, sample)
        key, others, inner_fold = call(programs.light(weighted.hold_out), (), key, sample, number)
        state, training = call(weighted.fit_model, (self.config,), key, *null, others)
        state = call(weighted.add_tilt, (), state, others)
        model = call(programs.light(weighted.add_weighting), (self.config,), state, others, number)
        return model, training, inner_fold

    def run(self, progress: ProgressCallback) -> Outcome:
        """Fit and score."""
        (keys, fold, sample), config = self.sample(programs.call), self.config
        folds_to_hold_out = weighted.held_out_folds(sample.covariates.shape[1] > 0, config)

        def fit_and_score(held_out: int) -> PyTree:
            model, *rest = self._fit(programs.call, keys.training, fold, sample, held_out)
            training, inner_fold = jax.device_get(rest)
            if held_out < config.folds:
                self.scorer.score_chosen(model, fold == held_out, int(inner_fold[held_out]))
            elif len(folds_to_hold_out) == 1:
                self.scorer.score_all(model, inner_fold[fold])
            return jax.device_get(model), training, inner_fold

        fits = []
        for result in side_by_side(programs.for_threads(fit_and_score), folds_to_hold_out):
            fits.append(result)
            progress(len(fits) / len(folds_to_hold_out))
        model, training, inner_fold = fits[-1]
        model, training = weighted.for_outer_folds(model, training, inner_fold, config)
        model = model.replace(status=max(fit[0].status for fit in fits))
        return Outcome(self.scorer.scores, fold, model, training)


class _DrawnTests(Tests):
    """Stands in for a table whose training sample has been drawn already."""

    sample: Sample

    def training_sample(self, key: PRNGKeyArray, fold: Array, config: Config) -> Sample:
        return self.sample


def _posterior_model(
    seed: Array, null: steps.Null, status: Array, sample: Sample, config: Config
) -> tuple[Model, Training | None]:
    """The rule on standardised z. Its scores are not asked for, so they are not compiled."""
    x, aux = jnp.split(sample.covariates[:1], [sample.x_columns], axis=1)
    sample = sample.replace(z=null.standardise(sample.z))
    tests = _DrawnTests(**vars(check_tests(sample.z[:1], x, aux)), sample=sample)
    fit = posterior_rule(
        jax.random.key(seed), tests, config.replace(null="theoretical"), lambda _: None
    )
    status = first_failure(status, fit.model.status)
    return fit.model.replace(null=null, status=status, config=config), fit.training


class Posterior(_Rule):
    """One fit, which then scores every test."""

    def __init__(self, tests: HostTests, height: int, seed: int, config: Config) -> None:
        super().__init__(tests, height, seed, config)
        _, model, _ = self._fit(programs.prepare)
        self.scorer = Scorer(tests, model, by_fold=True, height=height)

    def _fit(self, call: Call) -> PyTree:
        _, fold, sample = self.sample(call)
        null = self.null(call, fold, sample, self.config.folds)
        return fold, *call(_posterior_model, (self.config,), self.seed, *null, sample)

    def run(self, progress: ProgressCallback) -> Outcome:
        """Fit and score."""
        fold, model, training = self._fit(programs.call)
        progress(2 / 3)
        self.scorer.score_all(model, fold)
        progress(1.0)
        return Outcome(self.scorer.scores, fold, *jax.device_get((model, training)))


def _mask_and_init(seed: Array, arguments: Arguments, config: Config) -> PyTree:
    return masked.mask_and_init(jax.random.key(seed), as_tests(arguments), config)


def _posteriors_and_qvalues(
    unmasking: masked.Unmasking, visible: masked.Visible, hidden: masked.Hidden
) -> PyTree:
    model, scores, qvalue = masked.posteriors_and_qvalues(unmasking, visible, hidden)
    prior_mean = jax.nn.sigmoid(scores.prior_log_odds)
    return model, (scores.posterior_log_odds, prior_mean, qvalue, visible.fold, hidden.randomised)


class Masked(_Rule):
    """Each stage scores all the tests that are still masked, so its programs follow the height."""

    def __init__(self, tests: HostTests, height: int, seed: int, config: Config) -> None:
        super().__init__(tests, height, seed, config)
        self._fit(programs.prepare, lambda _: None)

    def _fit(self, call: Call, progress: ProgressCallback) -> PyTree:
        rows = padding.padded_rows(self.height) if padding.is_padded(self.config) else None
        arguments = self.tests.take(slice(None), rows)
        unmasking, visible, hidden = call(_mask_and_init, (self.config,), self.seed, arguments)
        del arguments  # `visible` has its own copy of the covariates.
        for stage in range(self.config.stages):
            arrays = unmasking, visible, hidden.z, np.int32(stage)
            unmasking, training = call(masked.refit_and_unmask, (self.config,), *arrays)
            progress((stage + 1) / self.config.stages)
        return *call(_posteriors_and_qvalues, (), unmasking, visible, hidden), training

    def run(self, progress: ProgressCallback) -> Outcome:
        """Fit and score."""
        model, columns, training = self._fit(programs.call, progress)
        log_odds, prior_mean, qvalue, fold, randomised = padding.unpadded(
            columns, len(self.tests.z)
        )
        scores = HostScores(log_odds, prior_mean, masked_qvalue=qvalue, randomised=bool(randomised))
        return Outcome(scores, fold, *jax.device_get((model, training)))


RULES: dict[str, type[Weighted | Posterior | Masked]]
RULES = {"weighted": Weighted, "posterior": Posterior, "masked": Masked}
