"""The weighted rule: weighted BH, with each fold's weights learnt from the other folds.

`neurt_jax.fit_weighted` runs it. The scheme is that of Ignatiadis and Huber (2021).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures import learning
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.halves import Halves
from neurt_jax.procedures.inputs import Tests, first_failure
from neurt_jax.procedures.learning import Keys, Observed, Progress
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.networks import training_budget
from neurt_jax.procedures.posterior import has_too_few_folds
from neurt_jax.procedures.sample import Sample
from neurt_jax.procedures.scoring import as_prediction, score_tests, select_by_weights, weigh_tests
from neurt_jax.steps.common import hardware
from neurt_jax.steps.common.folds import random_bits
from neurt_jax.steps.densities.null import p_value
from neurt_jax.steps.prior.network import Params, prior_log_odds
from neurt_jax.steps.selection.tail_regression import TailRegression, regress_tail, strong_shift
from neurt_jax.steps.selection.weighting import normalise_weights
from neurt_jax.steps.training.loop import Training

# The weights ask less of a network, and the posteriors less of f1, than the posterior rule does.
_STEP_SHARE, _REFIT_SHARE = 0.5, 0.375


class WeightedFit(NamedTuple):
    """The result of ``fit_weighted``. Only ``qvalue`` carries the guarantee."""

    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    weight: Float[Array, " n"]
    """What each p was divided by. The mean is 1 in each fold; rows that are left out have 0."""
    status: Int[Array, ""]
    """A ``Status`` code; 0 when all is well."""
    posterior: Float[Array, " n"]
    """As in ``Fit``, by ``model``; so are the next two."""
    lfdr: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    model: Model
    """For posteriors and effects, and to weight new tests."""
    fold: Int[Array, " n"]
    """It depends on the key and the groups alone."""


class Network(NamedTuple):
    """A network that was trained on half of the tests outside a fold."""

    params: Params
    log_odds: Float[Array, " m"]
    """Its output for every test in the sample."""
    training: Training | None
    status: Int[Array, ""]


def weighted_rule(
    key: PRNGKeyArray, tests: Tests, config: Config, progress: Progress
) -> WeightedFit:
    """Weight each fold's p-values by what the other folds show, and correct them all together.

    The q-values need only predictive recursion, the networks and the tail regression. The whole
    model is then fitted once, around the same networks.
    """
    keys = learning.split_keys(key)
    fold = steps.assign_folds(keys.folds, tests.groups, config.folds, tests.where)
    sample = tests.training_sample(keys.sample, fold, config)
    null, status = learning.choose_null(tests, config)

    # 1, 2 and 4. Two networks for each fold, which never see its z.
    def train(number: Array) -> Network:
        network = train_network(keys, sample, number, config)
        progress((number + 1) / (Halves(config.folds).networks + 1))
        return network

    networks = None
    if learning.has_network(sample, config):
        networks = hardware.map_leading(train, jnp.arange(Halves(config.folds).networks))

    # The tail regression turns their output into weights, which get a mean of 1 in the fold.
    def regress(number: Array, _: Array) -> Model:
        return fit_weights(keys, networks, sample, number, config)

    def weight_fold(weighter: Model, is_held_out: Array) -> Array:
        in_fold = tests.is_test & is_held_out
        raw = tests.map(functools.partial(weigh_tests, weighter), only=in_fold)
        return normalise_weights(raw, in_fold)

    weight, weighters = steps.cross_fit(regress, weight_fold, fold, config.folds)
    weight = tests.fill(weight, 0)

    # 6. BH, or another correction, of p / weight.
    p = p_value(null.standardise(tests.z), config.alternative)
    selection = select_by_weights(p, weight, fold, tests.where, config)

    # 3 and 5. The whole model, and each test's posterior.
    model = fit_whole_model(keys, null, status, networks, sample, config)
    scores = tests.map(functools.partial(score_tests, model), fold)
    progress(jnp.ones(()))
    result = as_prediction(scores, selection, model.status, tests, by_weights=True)
    return WeightedFit(
        **result._asdict(),
        weight=tests.fill(jnp.where(result.status == 0, weight, 1), 0),
        model=with_weights(model, weighters.weighting).replace(status=result.status),
        fold=fold,
    )


def train_network(keys: Keys, sample: Sample, number: Array, config: Config) -> Network:
    """Steps 1, 2 and 4 on one half. The tests that it neither trains on nor serves validate it."""
    halves, place = Halves(config.folds), _places(keys, sample)
    is_training, is_seen = halves.is_training(number, place), ~halves.is_served(number, place)
    steps_allowed = config.max_steps and max(int(config.max_steps * _STEP_SHARE), 1)
    config = config.replace(learn_null=False, max_steps=steps_allowed)
    own = sample.for_one_network(is_training, is_seen & ~is_training)
    null = _null_of(sample, is_seen, config)
    observed = Observed(null.standardise(own.z))
    densities = learning.estimate_densities(keys.densities, null, observed, own, config)
    model = learning.blank_model(null, own, config).replace(mixture=densities.mixture)
    components_key = jax.random.fold_in(keys.network, 1)
    networks = learning.starting_networks(
        keys.network, components_key, model, observed, own, config
    )
    state = learning.TrainState(model, networks, jnp.zeros_like(own.z), None)
    log_ratio, budget = learning.log_likelihood_ratio(model, observed), training_budget(config)
    state, training = learning.train_prior(keys.training, state, log_ratio, own, config, budget)
    log_beta = state.model.network_output(model.split(sample.covariates)[0], None)
    params = jax.tree.map(lambda leaf: leaf[0], state.model.params)
    return Network(params, prior_log_odds(log_beta), training, state.model.status)


def fit_weights(
    keys: Keys, networks: Network | None, sample: Sample, fold: Array, config: Config
) -> Model:
    """A model that only gives weights, for one fold: its two networks, and a tail regression."""
    is_other = sample.fold != fold
    null, params, proposal = _null_of(sample, is_other, config), None, jnp.zeros_like(sample.z)
    if networks is not None:
        halves = Halves(config.folds)
        pair = halves.serving(fold)
        params = jax.tree.map(lambda leaf: leaf[pair], networks.params)
        after, before = networks.log_odds[pair]
        proposal = jnp.where(halves.is_training(fold, _places(keys, sample)), before, after)
    z, counts = null.standardise(sample.z), jnp.where(is_other, sample.sampling_weight, 0)
    model = learning.blank_model(null, sample, config)
    regression = regress_tail(
        proposal,
        model.plain_covariates(sample.covariates),
        model.tail_columns,
        z,
        counts,
        strong_shift(z, counts, config.level, config.correction),
        config.alternative,
        config.weights_by_side,
    )
    return model.replace(params=params, weighting=regression)


def fit_whole_model(
    keys: Keys,
    null: steps.Null,
    status: Array,
    networks: Network | None,
    sample: Sample,
    config: Config,
) -> Model:
    """The posterior rule's model, in which each fold has the first of its two networks."""
    observed = Observed(null.standardise(sample.z))
    densities = learning.estimate_densities(keys.densities, null, observed, sample, config)
    model = learning.blank_model(null, sample, config).replace(**densities._asdict(), status=status)
    if networks is not None:
        params = jax.tree.map(lambda leaf: leaf[: config.folds], networks.params)
        model = model.replace(params=params, status=first_failure(status, networks.status.max()))
    state = learning.unadjusted(model, None, sample)
    refits = math.ceil(config.refits * _REFIT_SHARE)
    state = learning.adjust_prior(state, observed, sample, refits, has_too_few_folds(model, sample))
    return learning.estimate_overlap(learning.fit_tilt(state, observed, sample), sample)


def with_weights(model: Model, by_fold: TailRegression) -> Model:
    """New tests are weighted by the mean of the folds' regressions."""
    return model.replace(weighting=jax.tree.map(lambda leaf: leaf.mean(0), by_fold))


def training_by_fold(networks: Network | None, config: Config) -> Training | None:
    """The record of the whole model's networks."""
    if networks is None or networks.training is None:
        return None
    losses, epoch, penalty, skipped = (part[: config.folds] for part in networks.training)
    return Training(losses[:, :, 0].swapaxes(0, 1), epoch[:, 0], penalty[:, 0], skipped.mean())


def _places(keys: Keys, sample: Sample) -> Int[Array, " m"]:
    """Each test's place on the circle of ``Halves``. A group has one."""
    return 2 * sample.fold + (random_bits(keys.ties, sample.groups) & 1).astype(sample.fold.dtype)


def _null_of(sample: Sample, is_seen: Bool[Array, " m"], config: Config) -> steps.Null:
    """Even an empirical null must not carry a fold's z into its weights."""
    return learning.null_of(sample.z, sample.is_uniform & is_seen, config)[0]
