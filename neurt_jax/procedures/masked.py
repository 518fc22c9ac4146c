"""The masked rule: the same learner, with a finite-sample guarantee."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures import inputs, learning
from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, checked
from neurt_jax.procedures.inputs import Arguments, Design, Status
from neurt_jax.procedures.learning import Learner, Progress
from neurt_jax.procedures.model import Beliefs, Model
from neurt_jax.procedures.predict import Diagnostics, Prediction, gated, score
from neurt_jax.procedures.refitting import adjust_and_refit
from neurt_jax.steps.common.chunks import map_chosen_rows
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.likelihood import log_mixture_ratio
from neurt_jax.steps.training.loop import Training

# The first two were tuned on `SCENARIOS` and the real data sets. They affect only the power.
_STAGE_EFFORT = 0.4  # Warm starts need only this share of a full training run.
_UNMASKED_SHARE = 0.5  # Each stage unmasks this share of the blue tests expected to remain.
_BISECTIONS = 24
# Among so many tests, one network is enough for the first stages, which only clear plain nulls.
_HUGE, _ROUGH_STAGES = 500_000, 2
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


class Path(NamedTuple):
    """How far the unmasking has come. It holds no z that is still masked."""

    learner: Learner
    view: steps.View
    stage: Int[Array, " n"]
    score: Float[Array, " n"]


class Secret(NamedTuple):
    """What the learner must not be given."""

    z: Float[Array, " n"]
    hidden: Float[Array, " n"]
    """Standardised, and with ties spread."""
    masked: Bool[Array, " n"]
    red: Bool[Array, " n"]
    randomised: Bool[Array, ""]


def fit_masked(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: Progress | None = None,
) -> MaskedFit:
    """Q-values that control the FDR in finite samples, however wrong the model.

    This is AdaPT (Lei and Fithian 2018) with the mask of Chao and Fithian (2021). Given the
    covariates, null p-values must be independent of each other and of the non-nulls, with
    a non-decreasing density (on each side of zero, for signed z). An empirical null falls
    outside the guarantee. Rounded and discrete statistics are first spread at random.

    Args:
        key: Decides the folds, the starting weights and the spreading of ties.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, of shape (n, d), or None.
        aux: A few auxiliary features for the adjustment, of shape (n, k), or None.
        config: Static settings.
        groups: Integers of shape (n,), as in ``fit``.
        where: Booleans of shape (n,). False rows are padding, as in ``fit``.
        progress: Called on the host with the share of training done.

    Returns:
        q-values, the order of unmasking, and the last stage's model.

    Examples:
        >>> import neurt_jax as nj
        >>> z, x, aux, signal, _ = nj.studies.replicate(jax.random.key(0), "linear_ws", 0)
        >>> rejected = nj.select(nj.fit_masked(jax.random.key(1), z, x, aux), alpha=0.1)
        >>> fdp, power = nj.studies.fdp_and_power(rejected, signal)
        >>> bool(fdp < 0.15), bool(power > 0.85)
        (True, True)
    """
    arguments = inputs.as_arrays(z, x, aux, groups, where)
    return run(masked_rule, (checked(config), progress), key, arguments)


def masked_rule(
    key: PRNGKeyArray, arguments: Arguments, config: Config, progress: Progress | None
) -> MaskedFit:
    """Mask, unmask in stages, and count the colours."""
    key, path, secret, design = start(key, arguments, config)

    def one_stage(path: Path, index: Array) -> tuple[Path, Training | None]:
        path, training = stage(key, path, secret, design, index)
        learning.report(progress, (index + 1) / config.stages)
        return path, training

    path, trainings = jax.lax.scan(one_stage, path, jnp.arange(config.stages))
    scores, _ = finish(path, secret, design)
    return MaskedFit(
        **scores._asdict(),
        model=path.learner.model.replace(status=scores.status),
        fold=path.learner.sample.fold,
        training=jax.tree.map(lambda leaf: leaf[-1], trainings),
        stage=path.stage,
        score=path.score,
    )


def start(
    key: PRNGKeyArray, arguments: Arguments, config: Config
) -> tuple[PRNGKeyArray, Path, Secret, Design]:
    """Mask the tests, and take steps 1 and 2 on what is left to see."""
    density_key, start_key, training_key, ties_key = jax.random.split(key, 4)
    z, design, status = inputs.prepare(arguments)
    null, status = inputs.choose_null(z, design, status, config)
    mask = config.mask_for(design.tests)
    hidden, randomised = steps.spread_ties(
        ties_key, null.standardise(z), mask, config.alternative, where=design.where
    )
    view, red = steps.mask_tests(hidden, mask, config.alternative)
    view = steps.View(view.candidates.astype(z.dtype), design.fill(view.masked, False))
    seen = _seen(view, design, config)
    densities = learning.estimate_densities(density_key, seen, design, null, status, config)
    sample_key, network_key = jax.random.split(start_key)
    params = learning.new_networks(network_key, design, config)
    learner = learning.start_learner(sample_key, params, seen, design, densities, config)
    path = Path(learner, view, jnp.full(len(z), -1), jnp.zeros_like(z))
    return training_key, path, Secret(z, hidden, view.masked, red, randomised), design


def stage(
    key: PRNGKeyArray, path: Path, secret: Secret, design: Design, index: Array
) -> tuple[Path, Training | None]:
    """Refit, and unmask the tests that are likeliest to be blue."""
    learner, training, score, leaving = _choose(key, path.learner, path.view, design, index)
    order = jnp.where(leaving, index, path.stage), jnp.where(leaving, score, path.score)
    return Path(learner, steps.reveal(path.view, secret.hidden, leaving), *order), training


def finish(path: Path, secret: Secret, design: Design) -> tuple[Prediction, Diagnostics]:
    """Count the colours along the path, and score the tests by the last model."""
    model, config = path.learner.model, path.learner.model.config
    (z, hidden, masked, red, randomised), mask = secret, config.mask_for(design.tests)
    failed = jnp.isnan(path.score).any()
    model = model.replace(status=inputs.flag(model.status, failed, Status.TRAINING_FAILED))
    stretch = jnp.asarray(mask.stretch, z.dtype)
    qvalue = steps.masked_qvalues(path.stage, path.score, masked, red, stretch)
    qvalue = jnp.where(steps.tail_areas(hidden, config.alternative)[0] < CERTAIN, 0, qvalue)
    scores, odds = score(model, z, design, path.learner.sample.fold)
    scores, diagnostics = gated(model, z, design, scores, qvalue)
    return scores, diagnostics._replace(randomised=randomised, odds=odds)


def _seen(view: steps.View, design: Design, config: Config) -> Observed:
    shares = jnp.asarray(config.mask_for(design.tests).shares, design.x.dtype)
    return Observed(view.candidates, shares)


def _choose(
    key: PRNGKeyArray, learner: Learner, view: steps.View, design: Design, index: Array
) -> tuple[Learner, Training | None, Array, Bool[Array, " n"]]:
    """The learner. It has no z and no colours: it learns a test's z only by giving it up."""
    config = learner.model.config
    seen, masked = _seen(view, design, config), view.masked
    learner, training = learning.train_networks(
        jax.random.fold_in(key, index), learner, seen, effort=_STAGE_EFFORT
    )
    refits = jnp.where(index == 0, config.refits, -(-config.refits // 2))
    learner = adjust_and_refit(learner, seen, refits, averaged=True)
    rough = (index < min(_ROUGH_STAGES, config.stages - 1)) & (design.tests > _HUGE)
    score = _red_log_odds(learner.model, design, seen, masked, rough)
    leaving = masked & ((score <= _cut(score, masked)) | (index == config.stages - 1))
    return learner, training, score, leaving


def _red_log_odds(
    model: Model, design: Design, seen: Observed, masked: Array, rough: Array
) -> Array:
    """Of the masked tests. The guarantee needs no cross-fitting, so the folds are averaged."""

    def by_first_fold(scaled: Array) -> Beliefs:
        return model.fold_beliefs(jax.tree.map(lambda leaf: leaf[0], model.fold_parts), scaled)

    def by_all(scaled: Array) -> Beliefs:
        return model.beliefs_of_scaled(scaled, None)

    def some(x: Array, aux: Array, candidates: Array) -> Array:
        scaled, huge = model.scaler(jnp.hstack([x, aux])), len(masked) > _HUGE
        log_beta, tilt = (
            jax.lax.cond(rough, by_first_fold, by_all, scaled) if huge else by_all(scaled)
        )
        ratios = jax.vmap(model.log_ratio, (1, None))(candidates, tilt)
        red, blue = log_mixture_ratio(prior_log_odds(log_beta)[None], ratios)
        return red - blue

    assert seen.shares is not None
    odds = map_chosen_rows(some, masked, design.x, design.aux, seen.z)
    return odds + jnp.log(seen.shares[0] / seen.shares[1])


def _cut(score: Array, masked: Array) -> Array:
    """The score under which lies a fixed share of the expected blue tests; needs no sort."""
    blue = jnp.where(masked, jax.nn.sigmoid(-score), 0)
    wanted = _UNMASKED_SHARE * blue.sum()

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = jnp.where(score <= middle, blue, 0).sum() >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    # No masked score above 20 has a chance of blue worth counting.
    bounds = jnp.where(masked, score, 20).min(), jnp.asarray(20, score.dtype)
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, bounds)[1]
