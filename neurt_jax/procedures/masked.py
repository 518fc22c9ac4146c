"""The masked rule: AdaPT (Lei and Fithian 2018), with our model. `neurt_jax.fit_masked` runs it.

A small p is red, and a large one is blue. The model sees only the pair of a red and a blue value
that a test could be, and unmasks the tests that are likeliest to be blue. The blue tests that are
still masked then estimate how many of the red ones are null.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures import learning
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status, Tests, first_failure, flag
from neurt_jax.procedures.learning import Observed, Progress, TrainState
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.networks import training_budget
from neurt_jax.procedures.sample import Sample
from neurt_jax.procedures.scoring import (
    Scores,
    Selection,
    as_prediction,
    gate_by_priors,
    score_tests,
)
from neurt_jax.steps.common import loops
from neurt_jax.steps.densities.null import p_value
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.loop import Training
from neurt_jax.steps.training.objective import log_mixture_ratio

# The first two were tuned on `SCENARIOS` and the real data sets. They affect only the power.
_STAGE_EPOCHS = 0.4  # Each stage trains on from the last, so it needs only this share.
_UNMASKED_SHARE = 0.5  # Each stage unmasks this share of the blue tests expected to remain.
_BISECTIONS = 40  # Where priors are near 0, hundreds of scores lie within 1e-5 of each other.
# A smaller p is a discovery even with too few others to count. That adds n * 1e-30 to the FDR.
CERTAIN = 1e-30


class MaskedFit(NamedTuple):
    """The result of ``fit_masked``. Only ``qvalue`` carries the guarantee."""

    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    status: Int[Array, ""]
    posterior: Float[Array, " n"]
    """As in ``Fit``, from the last stage's model; so are the next five."""
    lfdr: Float[Array, " n"]
    prior_mean: Float[Array, " n"]
    model: Model
    fold: Int[Array, " n"]
    training: Training | None
    stage: Int[Array, " n"]
    """The stage, from 0, at which each test was unmasked; -1 if it was never masked."""
    score: Float[Array, " n"]
    """The log odds of red at that stage. Within a stage, low scores are unmasked first."""


class Unmasking(NamedTuple):
    """How far the unmasking has come. It holds no z that is still masked."""

    state: TrainState
    view: steps.View
    stage: Int[Array, " n"]
    score: Float[Array, " n"]


class Visible(NamedTuple):
    """What the model may know at every stage. Its z are each pair's red value."""

    key: PRNGKeyArray
    tests: Tests
    sample: Sample
    fold: Int[Array, " n"]


class Hidden(NamedTuple):
    """What the model must not be given."""

    raw_z: Float[Array, " n"]
    z: Float[Array, " n"]
    """Standardised, and with ties spread."""
    was_masked: Bool[Array, " n"]
    red: Bool[Array, " n"]
    randomised: Bool[Array, ""]


def masked_rule(key: PRNGKeyArray, tests: Tests, config: Config, progress: Progress) -> MaskedFit:
    """Mask the tests, unmask them in stages, and count the colours along the way."""
    # 1 and 2, on the masked tests.
    unmasking, visible, hidden = mask_and_init(key, tests, config)

    def one_stage(unmasking: Unmasking, stage: Array) -> tuple[Unmasking, Training | None]:
        # 4 and 3, on what is visible by now.
        unmasking, training = refit_and_unmask(unmasking, visible, hidden.z, stage, config)
        progress((stage + 1) / config.stages)
        return unmasking, training

    unmasking, trainings = loops.scan(one_stage, unmasking, jnp.arange(config.stages))
    # 5 and 6.
    model, scores, qvalue = posteriors_and_qvalues(unmasking, visible, hidden)
    gate = gate_by_priors(scores.p, jax.nn.sigmoid(scores.prior_log_odds), tests.where, config)
    result = as_prediction(scores, Selection(qvalue, gate), model.status, tests)
    return MaskedFit(
        **result._asdict(),
        model=model.replace(status=result.status),
        fold=visible.fold,
        training=jax.tree.map(lambda leaf: leaf[-1], trainings),
        stage=unmasking.stage,
        score=unmasking.score,
    )


def mask_and_init(
    key: PRNGKeyArray, tests: Tests, config: Config
) -> tuple[Unmasking, Visible, Hidden]:
    """Mask the tests, and take steps 1 and 2 on what is left to see."""
    keys, mask = learning.split_keys(key), config.mask_for(tests.count)
    null, status = learning.choose_null(tests, config)
    z, randomised = steps.spread_ties(
        keys.ties, null.standardise(tests.z), mask, config.alternative, where=tests.where
    )
    view, red = steps.mask_tests(z, mask, config.alternative)
    view = steps.View(view.candidates.astype(tests.z.dtype), tests.fill(view.masked, False))
    hidden = Hidden(tests.z, z, view.masked, red, randomised)

    # From here on, z is known only through the view.
    tests = tests.replace(z=null.mean + null.sd * view.candidates[:, 0], status=status)
    fold = steps.assign_folds(keys.folds, tests.groups, config.folds, tests.where)
    sample = tests.training_sample(keys.sample, fold, config)
    visible = Visible(keys.training, tests, sample, fold)
    # 1. The densities f0 and f1.
    observed = observe(view, visible, config)
    densities = learning.estimate_densities(keys.densities, null, observed, sample, config)
    # 2. A network for each fold gives each test a Beta prior.
    state = learning.init_prior(keys.network, densities, observed, sample, config)
    return Unmasking(state, view, jnp.full(len(z), -1), jnp.zeros_like(tests.z)), visible, hidden


def refit_and_unmask(
    unmasking: Unmasking, visible: Visible, hidden_z: Array, stage: Array, config: Config
) -> tuple[Unmasking, Training | None]:
    """Take steps 4 and 3 on the present view, and unmask the tests likeliest to be blue."""
    state, view, sample = unmasking.state, unmasking.view, visible.sample
    observed = observe(view, visible, config)
    # 4. Maximise the likelihood.
    log_ratio = learning.log_likelihood_ratio(state.model, observed, state.tilt)
    budget = training_budget(config)._replace(epoch_share=_STAGE_EPOCHS)
    key = jax.random.fold_in(visible.key, stage)
    state, training = learning.train_prior(key, state, log_ratio, sample, config, budget)
    # 3. Adjust the priors by a regression. Then let covariates set the effects' sign and size.
    refits = jnp.where(stage == 0, config.refits, -(-config.refits // 2))
    state = learning.adjust_prior(state, observed, sample, refits)
    state = learning.fit_tilt(state, observed, sample)

    red_log_odds = functools.partial(log_odds_of_red, state.model, observed.shares)
    score = visible.tests.map(red_log_odds, view.candidates, only=view.masked)
    is_last = stage == config.stages - 1
    leaving = view.masked & ((score <= unmasking_threshold(score, view.masked)) | is_last)
    return Unmasking(
        state,
        steps.reveal(view, hidden_z, leaving),  # The one use of a hidden z.
        jnp.where(leaving, stage, unmasking.stage),
        jnp.where(leaving, score, unmasking.score),
    ), training


def posteriors_and_qvalues(
    unmasking: Unmasking, visible: Visible, hidden: Hidden
) -> tuple[Model, Scores, Array]:
    """The last stage's model, its scores of the tests, and the q-values before the global test."""
    state, _, stage, score = unmasking
    tests, config = visible.tests.replace(z=hidden.raw_z), state.model.config
    # 5. Posteriors. They are reported, and play no part in the q-values.
    model = learning.estimate_overlap(state, visible.sample)
    scores = tests.map(functools.partial(score_tests, model), visible.fold)
    # 6. The least estimate of the FDP while each red test was still masked.
    stretch = jnp.asarray(config.mask_for(tests.count).stretch, score.dtype)
    qvalue = steps.masked_qvalues(stage, score, hidden.was_masked, hidden.red, stretch)
    qvalue = jnp.where(p_value(hidden.z, config.alternative) < CERTAIN, 0, qvalue)
    status = first_failure(tests.status, model.status)
    status = flag(status, jnp.isnan(score).any(), Status.TRAINING_FAILED)
    return model.replace(status=status), scores, qvalue


def observe(view: steps.View, visible: Visible, config: Config) -> Observed:
    """The sample's part of the view."""
    shares = jnp.asarray(config.mask_for(visible.tests.count).shares, view.candidates.dtype)
    return Observed(view.candidates[visible.sample.row], shares)


def log_odds_of_red(model: Model, shares: Array | None, tests: Tests, candidates: Array) -> Array:
    """Of masked tests. The guarantee needs no cross-fitting, so the folds' priors are averaged."""
    assert shares is not None
    log_beta, tilt = model.prior_parameters(tests.x, tests.aux)
    log_ratios = jax.vmap(model.log_ratio, (1, None))(candidates, tilt)
    red, blue = log_mixture_ratio(prior_log_odds(log_beta)[None], log_ratios)
    return red - blue + jnp.log(shares[0] / shares[1])


def unmasking_threshold(score: Array, masked: Array) -> Array:
    """The score under which lies a fixed share of the expected blue tests; needs no sort."""
    blue = jnp.where(masked, jax.nn.sigmoid(-score), 0)
    wanted = _UNMASKED_SHARE * blue.sum()

    def bisect(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = jnp.where(score <= middle, blue, 0).sum() >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    # No masked score above 20 has a chance of blue worth counting.
    bounds = jnp.where(masked, score, 20).min(), jnp.asarray(20, score.dtype)
    return loops.iterate(_BISECTIONS, bisect, bounds)[1]
