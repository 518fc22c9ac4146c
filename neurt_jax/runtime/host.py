"""The three rules as `discover` runs them: in a few programs, whose shapes serve many tables.

Making a rule goes through its programs for their shapes alone, which sets them all compiling side
by side. Only ``run`` looks at the tests. Step 6 is left to the caller, who takes it in float64.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.blocks import side_by_side
from neurt_jax.procedures import learning, masked, weighted
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.halves import Halves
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

    def null(self, call: Call, sample: Sample) -> PyTree:
        """With a status. An empirical null needs every test, so its program follows the height."""
        if self.config.null != "empirical":
            return steps.Null(*np.array(self.config.stated_null, sample.z.dtype)), np.int32(0)
        z = np.abs(self.tests.z) if self.tests.unsigned else self.tests.z
        rows = padding.padded_rows(self.height)
        columns = (padding.padded(column, rows) for column in (z, np.ones(len(z), bool)))
        return call(_null, (self.config,), *columns)


def _null(z: Array, where: Array, config: Config) -> tuple[steps.Null, Array]:
    return learning.choose_null(check_tests(z, where=where), config)


class Weighted(_Rule):
    """The networks are trained side by side; and then each fold is weighted and scored."""

    def __init__(self, tests: HostTests, height: int, seed: int, config: Config) -> None:
        super().__init__(tests, height, seed, config)
        _, model, weighters, _ = self._fit(programs.prepare, lambda _: None)
        self.scorer = Scorer(tests, model, by_fold=True, height=height, weighter=weighters[0])

    def _fit(self, call: Call, progress: ProgressCallback) -> PyTree:
        (keys, fold, sample), config = self.sample(call), self.config
        null, status = self.null(call, sample)
        networks = None
        if learning.has_network(sample, config):
            count, trained = Halves(config.folds).networks, []
            for network in _each(call, weighted.train_network, config, count, keys, sample):
                trained.append(network)
                progress(len(trained) / (count + 1))
            networks = _stacked(trained)
        values = sample.covariates.size or sample.z.size
        fit_model, fit_weights = (
            programs.light_if_small(step, values)
            for step in (weighted.fit_whole_model, weighted.fit_weights)
        )
        model = call(fit_model, (config,), keys, null, status, networks, sample)
        weighters = [*_each(call, fit_weights, config, config.folds, keys, networks, sample)]
        return fold, model, weighters, networks

    def run(self, progress: ProgressCallback) -> Outcome:
        """Fit and score."""
        fold, model, weighters, networks = self._fit(programs.call, progress)
        self.scorer.score_folds(model, weighters, fold)
        progress(1.0)
        model, weighters, networks = jax.device_get((model, weighters, networks))
        model = weighted.with_weights(model, _stacked([one.weighting for one in weighters]))
        return Outcome(
            self.scorer.scores, fold, model, weighted.training_by_fold(networks, self.config)
        )


def _each(
    call: Call, function: Callable[..., PyTree], config: Config, count: int, *arrays: PyTree
) -> Iterator[PyTree]:
    """``function`` of each number under ``count``, side by side."""

    def one(number: int) -> PyTree:
        return call(function, (config,), *arrays, np.int32(number))

    return side_by_side(programs.for_threads(one), range(count))


def _stacked(trees: list[PyTree]) -> PyTree:
    """Along a new first axis; or their shapes, if that is all they are."""

    def stack(*leaves: Array) -> PyTree:
        if isinstance(leaves[0], jax.ShapeDtypeStruct):
            return leaves[0].update(shape=(len(leaves), *leaves[0].shape))
        return np.stack(leaves)

    return jax.tree.map(stack, *trees)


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
        null = self.null(call, sample)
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
