"""The posterior rule: NeurT-FDR (Qiu et al. 2021). `neurt_jax.fit` runs it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures import learning
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Tests, first_failure
from neurt_jax.procedures.learning import Observed, Progress, TrainState
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.networks import training_budget
from neurt_jax.procedures.sample import Sample
from neurt_jax.procedures.scoring import as_prediction, score_tests, select_by_posterior
from neurt_jax.steps.common import loops
from neurt_jax.steps.training.loop import Training

_SECOND_ROUND_STEPS = 1 / 3  # A share of the first round's.
_LARGE_FOLD = 0.3  # A share of the tests. Tuned on crossed, step and precision with few groups.


class Fit(NamedTuple):
    """The result of ``fit``."""

    posterior: Float[Array, " n"]
    """The probability that each test is a signal."""
    lfdr: Float[Array, " n"]
    """The local false discovery rate, 1 - posterior, accurate where it is tiny."""
    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    prior_mean: Float[Array, " n"]
    """The probability of a signal from the covariates alone."""
    status: Int[Array, ""]
    """A ``Status`` code; 0 when all is well."""
    model: Model
    fold: Int[Array, " n"]
    """The fold whose network scored each test, without having trained on it."""
    training: Training | None
    """Of the last round, which gave the model's networks. A second runs if effect sizes vary."""


class Round(NamedTuple):
    """What a round of training and adjustment leaves for the next."""

    number: int | Array
    state: TrainState
    log_ratio: Float[Array, " m"]
    """log f1 - log f0 of each test in the sample."""
    training: Training | None


def posterior_rule(key: PRNGKeyArray, tests: Tests, config: Config, progress: Progress) -> Fit:
    """Fit the two-groups model with a prior for each test, and select by the posteriors.

    The six steps are numbered as in the manual: 1 densities, 2 prior network, 3 adjustment,
    4 training, 5 posteriors, 6 selection. Step 3 comes after step 4, since it adjusts the output of
    trained networks on the tests that they did not train on.
    """
    keys = learning.split_keys(key)
    fold = steps.assign_folds(keys.folds, tests.groups, config.folds, tests.where)
    sample = tests.training_sample(keys.sample, fold, config)

    # 1. The densities f0 and f1.
    null, status = learning.choose_null(tests, config)
    observed = Observed(null.standardise(sample.z))
    densities = learning.estimate_densities(keys.densities, null, observed, sample, config)

    # 2. A network for each fold gives each test a Beta prior.
    state = learning.init_prior(keys.network, densities, observed, sample, config)

    def train_and_adjust(last: Round) -> Round:
        # 4. Maximise the likelihood. A second round starts from trained networks, and is shorter.
        step_share = jnp.where(last.number == 0, 1, _SECOND_ROUND_STEPS) if config.tilt else 1.0
        state, training = learning.train_prior(
            jax.random.fold_in(keys.training, last.number),
            last.state,
            last.log_ratio,
            sample,
            config,
            training_budget(config)._replace(step_share=step_share),
            lambda share: progress(jnp.maximum(share, last.number)),
        )
        # 3. Adjust the priors by a regression. Then let covariates set the effects' sign and size.
        keep_network = has_too_few_folds(state.model, sample)
        state = learning.adjust_prior(state, observed, sample, config.refits, keep_network)
        state = learning.fit_tilt(state, observed, sample)
        log_ratio = learning.log_likelihood_ratio(state.model, observed, state.tilt)
        return Round(last.number + 1, state, log_ratio, training)

    log_ratio = learning.log_likelihood_ratio(state.model, observed)
    start = Round(0, state, log_ratio, learning.no_training_yet(state))
    _, state, _, training = loops.while_loop(needs_another_round, train_and_adjust, start)

    # 5. Each test's posterior, by the network that never trained on it.
    model = learning.estimate_overlap(state, sample)
    model = model.replace(status=first_failure(status, model.status))
    scores = tests.map(functools.partial(score_tests, model), fold)

    # 6. Q-values, from which `select` takes the discoveries at any alpha.
    selection = select_by_posterior(scores, tests, config)
    return Fit(*as_prediction(scores, selection, model.status, tests), model, fold, training)


def needs_another_round(last: Round) -> Bool[Array, ""]:
    """Train once more if effect sizes depend on covariates: small effects were taken for nulls."""
    return jnp.asarray(last.number == 0) | ((last.number == 1) & last.state.model.sizes_vary)


def has_too_few_folds(model: Model, sample: Sample) -> Bool[Array, ""]:
    """Whether the tests fill so few folds that the adjustment must not correct the networks.

    A fold's adjustment is fitted to the other folds' networks. If those are one or two, it gets the
    opposite of their errors on top of its own, and the FDR runs over alpha.
    """
    largest, tests = sample.fold_sizes.max(), sample.fold_sizes.sum()
    return (largest > _LARGE_FOLD * tests) & (largest < tests) & (model.params is not None)
