"""NeurT-FDR, as one compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Arguments, Design, as_arrays, choose_null, prepare
from neurt_jax.procedures.learning import (
    Learner,
    Progress,
    blank_training,
    estimate_densities,
    report,
    start_learner,
    train_networks,
)
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.predict import Diagnostics, gated, posterior_qvalues, score
from neurt_jax.procedures.refitting import adjust_and_refit
from neurt_jax.steps.common.sampling import Sample
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.prior.scaling import Scaler
from neurt_jax.steps.training.loop import Training

DEFAULT = Config()
_SECOND_PACE = 3  # A second pass starts warm, so it takes this many times fewer steps.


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


def fit(
    key: PRNGKeyArray,
    z: Any,
    x: Any = None,
    aux: Any = None,
    config: Config = DEFAULT,
    *,
    groups: Any = None,
    where: Any = None,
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
    return config


def posterior_rule(
    key: PRNGKeyArray, arguments: Arguments, config: Config, progress: Progress | None
) -> tuple[Fit, Diagnostics]:
    """The six steps of the method."""
    z, design, status = prepare(arguments)
    # 1 to 4. The densities, and a trained and adjusted prior for each fold.
    model, sample, training = learn(key, z, design, status, config, progress=progress)
    # 5. Posteriors.
    scores, beliefs = score(model, z, design, sample.fold)
    # 6. The q-values that select from them, behind the gate.
    scores, diagnostics = gated(model, z, design, scores, posterior_qvalues(scores, design))
    fitted = Fit(*scores, model.replace(status=scores.status), sample.fold, training)
    return fitted, diagnostics._replace(beliefs=beliefs)


def learn(
    key: PRNGKeyArray,
    z: Float[Array, " n"],
    design: Design,
    status: Array,
    config: Config,
    *,
    scaler: Scaler | None = None,
    passes: int = 2,
    progress: Progress | None = None,
) -> tuple[Model, Sample, Training | None]:
    """The model, its sample with each test's fold, and the record of training."""
    density_key, start_key, training_key = jax.random.split(key, 3)
    # 1. The densities f0 and f1.
    null, status = choose_null(z, design, status, config)
    seen = Observed(null.standardise(z))
    densities = estimate_densities(density_key, seen, design, null, status, config)
    # 2. A network for each fold.
    learner = start_learner(start_key, seen, design, densities, config, scaler)

    def one_pass(index: Array, learner: Learner, record: Any) -> tuple[Array, Learner, Any]:
        # 4. Train it.
        learner, training = train_networks(
            jnp.where(index == 0, training_key, density_key),
            learner,
            seen,
            pace=jnp.where(index == 0, 1, _SECOND_PACE),
            on_epoch=None
            if progress is None
            else lambda done: report(progress, jnp.maximum(done, index)),
        )
        # 3. Adjust its out-of-fold priors. A retrained prior takes f1 a little longer to follow.
        refits = config.refits + index * (config.refits // 4)
        record = jax.tree.map(lambda new, old: jnp.where(index == 0, new, old), training, record)
        return index + 1, adjust_and_refit(learner, seen, refits), record

    # Small effects pass for no effect, so if sizes vary, the prior is trained again knowing that.
    _, learner, training = jax.lax.while_loop(
        lambda state: (state[0] == 0) | ((state[0] < passes) & state[1].model.sizes_vary),
        lambda state: one_pass(*state),
        (jnp.zeros((), int), learner, blank_training(learner)),
    )
    return learner.model, learner.sample, training
