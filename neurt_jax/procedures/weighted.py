"""The weighted rule: weighted BH, with each fold's weights learnt from the other folds.

`neurt_jax.fit_weighted` runs it. The scheme is that of Ignatiadis and Huber (2021).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.procedures import learning
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Tests, first_failure
from neurt_jax.procedures.learning import Observed, Progress, TrainState
from neurt_jax.procedures.model import MEAN_OF_FOLDS, Model
from neurt_jax.procedures.networks import training_budget
from neurt_jax.procedures.sample import Sample
from neurt_jax.procedures.scoring import (
    Scores,
    as_prediction,
    log_p_threshold,
    score_tests,
    select_by_weights,
)
from neurt_jax.steps.selection.tail_regression import (
    EXPONENT,
    TailRegression,
    regress_sides,
    regress_signals,
)
from neurt_jax.steps.selection.weighting import Weighting, choose_threshold, normalise_weights
from neurt_jax.steps.training.loop import Training

# There is a fit for each fold, so each gets a smaller budget than the posterior rule's one fit.
_INNER_FOLDS, _REFIT_SHARE, _STEP_SHARE = 2, 0.375, 0.5
# The other folds are too few to learn from if they hold under this share of the tests, with the
# count kept in this range.
_LEAST_SHARE, _LEAST_TESTS = 0.25, (20, 500)


class WeightedFit(NamedTuple):
    """The result of ``fit_weighted``. Only ``qvalue`` carries the guarantee."""

    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    weight: Float[Array, " n"]
    """What each p was divided by. The mean is 1 in each fold; rows that are left out have 0."""
    status: Int[Array, ""]
    """A ``Status`` code; 0 when all is well."""
    posterior: Float[Array, " n"]
    """As in ``Fit``, from the other folds' model; so are the next two."""
    lfdr: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    model: Model
    """From one more fit, to all the tests: for effects, and to weight new tests."""
    fold: Int[Array, " n"]
    """It depends on the key and the groups alone."""


def weighted_rule(
    key: PRNGKeyArray, tests: Tests, config: Config, progress: Progress
) -> WeightedFit:
    """Weight each fold's p-values by a model of the other folds, and correct them all together.

    One more model is fitted to all the tests. It gives no weights here, and is the result's model.
    """
    keys = learning.split_keys(key)
    fold = steps.assign_folds(keys.folds, tests.groups, config.folds, tests.where)
    sample = tests.training_sample(keys.sample, fold, config)
    has_covariates = sample.covariates.shape[1] > 0
    held_out = jnp.array(held_out_folds(has_covariates, config))

    def fit_without_fold(number: Array, _: Array) -> PyTree:
        # 1 to 4. A model that never sees this fold's z, and the way from its priors to weights.
        key, others, inner_fold = hold_out(keys.training, sample, held_out[number])
        null, status = null_without_fold(tests, fold, sample.fold_sizes, held_out[number], config)
        state, training = fit_model(key, null, status, others, config)
        model = add_weighting(add_tilt(state, others), others, held_out[number], config)
        progress((number + 1) / len(held_out))
        return model, training, inner_fold

    def weight_fold(fit: PyTree, is_held_out: Array) -> Scores:
        # 5. This fold's posteriors, and its weights, which get a mean of 1.
        (model, _, inner_fold), in_fold = fit, tests.is_test & is_held_out
        scores = tests.map(functools.partial(score_tests, model), inner_fold[fold], only=in_fold)
        return scores._replace(raw_weight=normalise_weights(scores.raw_weight, in_fold))

    scored_by = fold if has_covariates else jnp.zeros_like(fold)
    scores, fits = steps.cross_fit(fit_without_fold, weight_fold, scored_by, len(held_out))

    # 6. BH, or another correction, of p / weight.
    weight = scores.raw_weight  # Normalised above.
    assert weight is not None
    selection = select_by_weights(scores.p, weight, fold, tests.where, config)
    result = as_prediction(scores, selection, fits[0].status.max(), tests)
    model, training, inner_fold = jax.tree.map(lambda leaf: leaf[-1], fits)
    model, _ = for_outer_folds(model, training, inner_fold, config)
    return WeightedFit(
        **result._asdict(),
        weight=tests.fill(jnp.where(result.status == 0, weight, 1), 0),
        model=model.replace(status=result.status),
        fold=fold,
    )


def hold_out(
    key: PRNGKeyArray, sample: Sample, held_out: Array
) -> tuple[PRNGKeyArray, Sample, Int[Array, " folds"]]:
    """A key for this fit, and the sample without the held-out fold, in two inner folds.

    The third value maps each outer fold to its inner fold, which matters for the fit to all the
    tests. The held-out fold is in neither, and gets ``MEAN_OF_FOLDS``.
    """
    folds_key, key = jax.random.split(jax.random.fold_in(key, held_out))
    is_unseen = unseen_folds(sample.fold_sizes, held_out)
    others = sample.subset(~is_unseen[sample.fold])
    # A fit to all the tests keeps each outer fold whole, so each has a network that never saw it.
    groups = jnp.where(is_unseen.any(), others.groups, others.fold.astype(others.groups.dtype))
    inner_fold = steps.assign_folds(folds_key, groups, _INNER_FOLDS, others.sampling_weight > 0)
    by_outer_fold = jnp.zeros(len(is_unseen), int).at[others.fold].max(inner_fold)
    return key, others.replace(fold=inner_fold), jnp.where(is_unseen, MEAN_OF_FOLDS, by_outer_fold)


def fit_model(
    key: PRNGKeyArray, null: steps.Null, status: Array, sample: Sample, config: Config
) -> tuple[TrainState, Training | None]:
    """Steps 1 to 4, as the posterior rule takes them but in one round and on a smaller budget."""
    keys = learning.split_keys(key)
    config = config.replace(
        folds=_INNER_FOLDS,
        refits=math.ceil(config.refits * _REFIT_SHARE),
        max_steps=config.max_steps and max(int(config.max_steps * _STEP_SHARE), 1),
    )
    # 1. The densities f0 and f1.
    observed = Observed(null.standardise(sample.z))
    densities = learning.estimate_densities(keys.densities, null, observed, sample, config)
    # 2. A network for each inner fold gives each test a Beta prior.
    state = learning.init_prior(keys.network, densities, observed, sample, config)
    # 4. Maximise the likelihood.
    log_ratio = learning.log_likelihood_ratio(state.model, observed)
    budget = training_budget(state.model)
    state, training = learning.train_prior(keys.training, state, log_ratio, sample, config, budget)
    # 3. Adjust the priors by a regression. Two inner folds suffice, as a held-out test gets their
    # mean, in which their opposite errors cancel.
    state = learning.adjust_prior(state, observed, sample, config.refits)
    model = state.model.replace(status=first_failure(status, state.model.status))
    return state._replace(model=model), training


def add_tilt(state: TrainState, sample: Sample) -> TrainState:
    """Let covariates set the effects' sign and size. That tells shared noise from large effects."""
    return learning.fit_tilt(state, Observed(state.model.null.standardise(sample.z)), sample)


def add_weighting(state: TrainState, sample: Sample, held_out: Array, config: Config) -> Model:
    """The finished model, with the regressions on large z that turn its priors into weights."""
    model, sizes = learning.estimate_overlap(state, sample), sample.fold_sizes
    prior_mean = jax.nn.sigmoid(state.log_odds)
    threshold = choose_threshold(
        prior_mean, sample.sampling_weight, config.level, config.correction
    )
    # Weights may differ only among tests that the fit did not see: a held-out fold, or new tests.
    serves_unseen_tests = unseen_folds(sizes, held_out).any() | (held_out == len(sizes))
    may_differ = serves_unseen_tests & (sizes.sum() >= _LEAST_TESTS[0])
    if not sample.covariates.size:
        return model.replace(weighting=Weighting(threshold, jnp.zeros_like(threshold)))
    z, counts = model.null.standardise(sample.z), jnp.where(may_differ, sample.sampling_weight, 0)
    log_threshold = log_p_threshold(model, state.log_odds, state.tilt, threshold)
    features, side = model.tail_features(sample.covariates), jnp.zeros(2, z.dtype)
    signal, covariates = regress_signals(
        log_threshold, features, z, counts, config.alternative, threshold
    )
    if state.tilt is not None and config.weights_by_side:
        side = regress_sides(state.tilt[:, 0], z, counts)
    return model.replace(
        weighting=Weighting(threshold, jnp.full_like(threshold, EXPONENT)),
        tail_regression=TailRegression(signal, covariates, side),
    )


def held_out_folds(has_covariates: bool, config: Config) -> range:
    """The fold that each fit leaves out. The last number is no fold's, so that fit sees them all.

    Without covariates the weights are equal, and that one fit scores every test.
    """
    return range(0 if has_covariates else config.folds, config.folds + 1)


def unseen_folds(fold_sizes: Array, held_out: Array) -> Bool[Array, " folds"]:
    """True for the held-out fold, unless too few tests remain. Then it gets equal weights."""
    tests = fold_sizes.sum()
    enough_remain = tests - fold_sizes >= jnp.clip(_LEAST_SHARE * tests, *_LEAST_TESTS)
    return enough_remain & (jnp.arange(len(fold_sizes)) == held_out)


def null_without_fold(
    tests: Tests, fold: Array, fold_sizes: Array, held_out: Array, config: Config
) -> tuple[steps.Null, Array]:
    """The null and the status. An empirical null is fitted to every test of the other folds."""
    is_seen = tests.is_test & ~unseen_folds(fold_sizes, held_out)[fold]
    return learning.choose_null(tests.replace(where=is_seen), config)


def for_outer_folds(
    model: Model, training: Training | None, inner: Array, config: Config
) -> tuple[Model, Training | None]:
    """The fit to all the tests, with each outer fold given the parts of its ``inner`` fold."""
    by_fold = {name: getattr(model, name) for name in ("params", "coefficients", "tilt")}
    if training is not None:
        losses, epoch, penalty, skipped = training
        training = Training(losses[:, inner], epoch[inner], penalty[inner], skipped)
    return model.replace(
        **jax.tree.map(lambda leaf: leaf[inner], by_fold), config=config.without_traced()
    ), training
