"""The weighted rule's fits: one without each fold, and a last one to all the tests."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import Opening, begin, opening, train_and_adjust
from neurt_jax.procedures.inputs import Design, choose_null
from neurt_jax.procedures.learning import Learner
from neurt_jax.procedures.model import NO_FOLD, Beliefs, Model
from neurt_jax.procedures.parts import Call, light
from neurt_jax.procedures.pool import Pool
from neurt_jax.procedures.weights import expected_cut, log_areas
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.prior.network import log_beta_from_log_odds
from neurt_jax.steps.selection.weighting import Weighting, choose_power
from neurt_jax.steps.training.loop import Training

# Each fold has a fit of its own, so each gets a smaller budget. Inner folds calibrate the network.
_INNER_FOLDS, _REFIT_SHARE, _STEP_SHARE = 2, 0.375, 0.5
# The other folds are too few to learn from if they hold under this share of the tests, with the
# count kept in this range.
_LEAST_SHARE, _LEAST_TESTS = 0.25, (20, 500)
_CUT_ROWS = 2048

Whole = tuple[Array, Array, Array]
"""The z and the fold of every row of the table, and which rows are tests."""


class FoldFit(NamedTuple):
    """A fit with inner folds of its own."""

    model: Model
    training: Training | None
    inner_fold: Int[Array, " folds"]
    """For each fold, the inner one that holds it; ``NO_FOLD`` if the fit never saw it."""


def fits_needed(features: int, config: Config) -> range:
    """The fold that each fit leaves out. Without covariates the weights are equal, so none is."""
    return range(0 if features else config.folds, config.folds + 1)


def fold_fit(call: Call, pool: Pool, number: Array, whole: Whole | None, config: Config) -> FoldFit:
    """A fit that is not given the z of one fold. Only an empirical null needs the ``whole``."""
    null = None
    if config.null == "empirical" and pool.design.counts is not None:
        null, status = call(_null_without, (config,), whole, pool.sizes, pool.status, number)
        pool = pool._replace(status=status)
    inner = config.replace(
        folds=_INNER_FOLDS,
        refits=math.ceil(config.refits * _REFIT_SHARE),
        max_steps=config.max_steps and max(int(config.max_steps * _STEP_SHARE), 1),
    )
    drawn = call(_opening, (inner,), pool.key, pool.design, number)
    learner, seen = call(_begin_without, (inner,), pool, drawn, null, number)
    learner, training = train_and_adjust(call, learner, seen, drawn.first, inner=True)
    model, inner_fold = call(_weigh, (), learner, seen, pool.design.fold, pool.sizes, number)
    return FoldFit(model, training, inner_fold)


def _left_out(sizes: Array, number: Array) -> Bool[Array, " folds"]:
    """A fold that leaves too few others stays in. It gets equal weights, so that does no harm."""
    enough = sizes.sum() - sizes >= jnp.clip(_LEAST_SHARE * sizes.sum(), *_LEAST_TESTS)
    return enough & (jnp.arange(len(sizes)) == number)


def _null_without(
    whole: Whole, sizes: Array, status: Array, number: Array, config: Config
) -> tuple[steps.Null, Array]:
    """From every test of the other folds: far out in the tail, a sample's would be too rough."""
    z, fold, real = whole
    seen, none = real & ~_left_out(sizes, number)[fold], jnp.zeros((len(z), 0), z.dtype)
    return choose_null(jnp.where(seen, z, 0), Design(none, none, where=seen), status, config)


@light
def _opening(key: PRNGKeyArray, design: Design, number: Array, config: Config) -> Opening:
    return opening(jax.random.split(jax.random.fold_in(key, number))[0], design, config)


def _begin_without(
    pool: Pool, drawn: Opening, null: steps.Null | None, number: Array, config: Config
) -> tuple[Learner, Observed]:
    design = pool.design
    assert pool.sizes is not None
    assert design.fold is not None
    assert design.groups is not None
    out = _left_out(pool.sizes, number)
    seen = design.real & ~out[design.fold]
    # A fit to all the tests keeps each fold whole, so each has a network that never trained on it.
    groups = jnp.where(out.any(), design.groups, design.fold.astype(design.groups.dtype))
    design = design._replace(groups=groups, where=seen, fold=None)
    others = pool._replace(z=jnp.where(seen, pool.z, 0), design=design)
    learner, observed = begin(others, drawn, null, config)
    return learner._replace(tilt=None), observed  # Its one round of training has none to allow for.


@light
def _weigh(
    learner: Learner, seen: Observed, fold: Array, sizes: Array, number: Array
) -> tuple[Model, Array]:
    """The model with its cut and its power, from the out-of-fold beliefs of its own sample."""
    model, sample, config = learner.model, learner.sample, learner.model.config
    beliefs = Beliefs(log_beta_from_log_odds(learner.odds), learner.tilt)
    some = jax.tree.map(lambda column: column[:_CUT_ROWS], (beliefs, sample.weight))
    cut = expected_cut(model, *some, sizes.sum())  # type: ignore[call-arg]
    p = steps.tail_areas(seen.z[sample.rows], config.alternative)[0]
    power = choose_power(log_areas(model, beliefs, cut), p, sample.weight, config.level)
    out = _left_out(sizes, number)
    for_new_tests = (number == len(sizes)) & (sizes.sum() >= _LEAST_TESTS[0])
    power = jnp.where((out.any() | for_new_tests) & (learner.scaled.shape[1] > 0), power, 0)
    inner_fold = jnp.zeros(len(sizes), int).at[fold[sample.rows]].max(sample.fold[sample.rows])
    return model.replace(weighting=Weighting(cut, power)), jnp.where(out, NO_FOLD, inner_fold)


def by_fold(last: FoldFit, config: Config) -> tuple[Model, Training | None]:
    """The last fit's model and record, for the outer folds. Nothing is averaged.

    Each fold takes the network, adjustment and tilt of the inner fold that holds it, and that
    fold's part of the record. The other leaves are of the whole fit, and stay: null, null_shifts,
    mixture, overlap, scaler, regression, weighting and status. There is no sizing yet.
    """
    model, training, inner = last
    params, coefficients, tilt = jax.tree.map(
        lambda leaf: leaf[inner], (model.params, model.coefficients, model.tilt)
    )
    if training is not None:
        losses, epoch, penalty, skipped = training
        training = Training(losses[:, inner], epoch[inner], penalty[inner], skipped)
    model = model.replace(params=params, coefficients=coefficients, tilt=tilt, config=config)
    return model, training
