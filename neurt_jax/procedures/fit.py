"""NeurT-FDR, as one compiled program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax.procedures import learning
from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Arguments, Design, as_arrays, choose_null, prepare
from neurt_jax.procedures.learning import Learner, Progress
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.parts import Call, inline, light
from neurt_jax.procedures.pool import Pool, pooled
from neurt_jax.procedures.predict import gated, posterior_qvalues, score
from neurt_jax.procedures.refitting import adjust_and_refit
from neurt_jax.steps.common.sampling import Count
from neurt_jax.steps.densities.null import Null
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.prior.network import Params
from neurt_jax.steps.training.loop import Training

DEFAULT = Config()
_Trained = tuple[Learner, Training | None]


class Pass(NamedTuple):
    """A round of training and adjustment."""

    key: PRNGKeyArray
    pace: Count
    """The steps of training are divided by this."""
    refits: Count
    reported: Count
    """The progress that has been told before it starts."""


class Opening(NamedTuple):
    """The keys of a fit's steps, and its untrained networks."""

    density_key: PRNGKeyArray
    sample_key: PRNGKeyArray
    params: Params
    first: Pass
    second: Pass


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
    """Of the last pass, which gave the model's networks. A second runs if effect sizes vary."""


def fit(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit NeurT-FDR (Qiu et al. 2021) and score every test out of fold.

    A test's posterior is m f1 / (m f1 + (1 - m) f0), where its covariates set m and tilt f1. Works
    under ``jit`` and ``vmap``, in the precision of ``z``; to ``grad``, the result is a constant.
    Covariates must be independent of z under the null.

    Args:
        key: Decides the folds, the starting weights and the order of visits.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, of shape (n, d), or None.
        aux: A few auxiliary features for the adjustment, of shape (n, k), or None.
        config: Static settings.
        groups: Integers of shape (n,). A fold holds whole groups, however uneven. With fewer groups
            than folds some folds are empty, and with one the covariates add nothing.
        where: Booleans of shape (n,). False rows are padding: they may hold NaN, affect nothing,
            and are never rejected.
        progress: Called on the host with the share of training done.

    Returns:
        Posteriors, q-values and the model.

    Examples:
        >>> import neurt_jax as nj
        >>> data = nj.studies.SCENARIOS["linear_ws"](jax.random.key(0))
        >>> rejected = nj.select(nj.fit(jax.random.key(1), data.z, data.x, data.aux), alpha=0.1)
        >>> fdp, power = nj.studies.fdp_and_power(rejected, data.signal)
        >>> bool(fdp < 0.15), bool(power > 0.85)
        (True, True)
    """
    arguments = as_arrays(z, x, aux, groups, where)
    return run(posterior_rule, (checked(config), progress), key, arguments)


def checked(config: Config) -> Config:
    """Refuse anything but a Config, before ``jit`` tries to hash it."""
    if not isinstance(config, Config):
        raise TypeError(f"config must be a Config, such as Config.neurt_b(); got {config!r}")
    return config.snapshot()


def posterior_rule(
    key: PRNGKeyArray, arguments: Arguments, config: Config, progress: Progress | None
) -> Fit:
    """The six steps of the method."""
    z, design, status = prepare(arguments)
    # 1 and 2. The densities, and a network for each fold. A large table is learnt from a sample.
    pool, null, fold = Pool(key, z, design, status), None, None
    if len(z) > (config.max_tests or len(z)):
        null, status = choose_null(z, design, status, config)
        pool, fold = pooled(key, z, design, status, config)
    drawn = opening(pool.key, pool.design, config)
    learner, seen = begin(pool, drawn, null, config)

    # 4. Train it. 3. Adjust its out-of-fold priors, which only a trained network has.
    def take(learner: Learner, own: Pass) -> _Trained:
        return train_and_adjust(inline, learner, seen, own, progress=progress)

    if learner.model.tilt is None:
        learner, training = take(learner, drawn.first)
    else:
        learner, training = _again_if_sizes_vary(take, learner, drawn.first, drawn.second)
    model, fold = learner.model, learner.sample.fold if fold is None else fold
    # 5. Posteriors.
    scores, _ = score(model, z, design, fold)
    # 6. The q-values that select from them, behind the gate.
    scores, _ = gated(model, z, design, scores, posterior_qvalues(scores, design))
    return Fit(*scores, model.replace(status=scores.status), fold, training)


@light
def opening(key: PRNGKeyArray, design: Design, config: Config) -> Opening:
    """All that a fit draws from its key, given only the widths of the covariates."""
    density_key, start_key, first_key, second_key = jax.random.split(key, 4)
    sample_key, network_key = jax.random.split(start_key)
    first = Pass(first_key, pace=1, refits=config.refits, reported=0)
    # Small effects pass for no effect, so if sizes vary, the prior is trained again knowing that.
    # It starts warm and so needs fewer steps, but f1 takes a little longer to follow it.
    second = Pass(second_key, pace=3, refits=config.refits + config.refits // 4, reported=1)
    params = learning.new_networks(network_key, design, config)
    return Opening(density_key, sample_key, params, first, second)


def begin(pool: Pool, own: Opening, null: Null | None, config: Config) -> tuple[Learner, Observed]:
    """Steps 1 and 2. Without a ``null``, it is found from the pool."""
    design, status = pool.design, pool.status
    if null is None:
        null, status = choose_null(pool.z, design, status, config)
    seen = Observed(null.standardise(pool.z))
    densities = learning.estimate_densities(own.density_key, seen, design, null, status, config)
    given = seen, design, densities, config, pool.scaler
    return learning.start_learner(own.sample_key, own.params, *given), seen


def train_and_adjust(
    call: Call,
    learner: Learner,
    seen: Observed,
    own: Pass,
    *,
    inner: bool = False,
    progress: Progress | None = None,
) -> _Trained:
    """Steps 4 and 3. An ``inner`` fit is one of the weighted rule's, whose folds are averaged."""
    if isinstance(seen.z, jax.ShapeDtypeStruct):
        # The slowest to compile goes first, or it would end alone. Training changes no shape.
        call(_adjust, (inner,), learner, seen, own)
    learner, training = call(_train, (progress,), learner, seen, own)
    return call(_adjust, (inner,), learner, seen, own), training


def _train(learner: Learner, seen: Observed, own: Pass, progress: Progress | None) -> _Trained:
    def on_epoch(done: Array) -> None:
        learning.report(progress, jnp.maximum(done, own.reported))

    return learning.train_networks(own.key, learner, seen, pace=own.pace, on_epoch=on_epoch)


def _adjust(learner: Learner, seen: Observed, own: Pass, averaged: bool) -> Learner:
    return adjust_and_refit(learner, seen, own.refits, averaged=averaged)


def _again_if_sizes_vary(
    take: Callable[[Learner, Pass], _Trained], learner: Learner, first: Pass, second: Pass
) -> _Trained:
    """Both passes as turns of one loop, so that training is compiled once."""

    def turn(trained: _Trained, given: tuple[Pass, Array]) -> tuple[_Trained, None]:
        (learner, _), (own, always) = trained, given
        wanted = always | learner.model.sizes_vary
        return jax.lax.cond(wanted, take, lambda *_: trained, learner, own), None

    turns = jax.tree.map(lambda *both: jnp.stack(both), (first, True), (second, False))
    return jax.lax.scan(turn, (learner, learning.blank_training(learner)), turns)[0]
