"""NeurT-FDR, as one compiled program."""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import as_arrays, choose_null, prepare
from neurt_jax.procedures.learning import (
    Progress,
    adjust_and_refit,
    estimate_alternative,
    start_learner,
    train_networks,
)
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.predict import score
from neurt_jax.steps.mixture import log_likelihood_ratio
from neurt_jax.steps.training import Training

DEFAULT = Config()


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
    progress: Progress | None = None,
) -> Fit:
    """Fit NeurT-FDR (Qiu et al. 2021) and score every test out of fold.

    Works under ``jit`` and ``vmap``, in the precision of ``z``. Covariates must be
    independent of z under the null.

    Args:
        key: Decides the folds, the starting weights and the order of visits.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, of shape (n, d), or None.
        aux: A few auxiliary features for the adjustment, of shape (n, k), or None.
        config: Static settings.
        progress: Called on the host with the share of training done.

    >>> import neurt_jax as nj
    >>> data = nj.studies.SCENARIOS["linear_ws"](jax.random.key(0))
    >>> rejected = nj.select(nj.fit(jax.random.key(1), data.z, data.x, data.aux), alpha=0.1)
    >>> fdp, power = nj.studies.fdp_and_power(rejected, data.signal)
    >>> bool(fdp < 0.15), bool(power > 0.85)
    (True, True)
    """
    return run(_fit, (checked(config), progress), key, *as_arrays(z, x, aux))


def checked(config: Config) -> Config:
    """Refuse anything but a Config, before ``jit`` tries to hash it."""
    if not isinstance(config, Config):
        raise TypeError(f"config must be a Config, such as Config.neurt_b(); got {config!r}")
    return config


@functools.partial(jax.jit, static_argnames=("config", "progress"))
def _fit(
    key: PRNGKeyArray,
    z: Array,
    x: Array | None,
    aux: Array | None,
    config: Config,
    progress: Progress | None,
) -> Fit:
    tests, status = prepare(z, x, aux)
    recursion_key, start_key, training_key = jax.random.split(key, 3)

    # 1. The densities f0 and f1.
    null, status = choose_null(tests.z, status, config)
    z = null.standardise(tests.z)
    mixture = estimate_alternative(recursion_key, z, config)
    # 2. A network for each fold.
    learner = start_learner(
        start_key,
        log_likelihood_ratio(mixture, z),
        tests.x,
        tests.aux,
        null=null,
        mixture=mixture,
        status=status,
        config=config,
    )
    # 3 and 4. Train it, and adjust its out-of-fold priors.
    learner, training = train_networks(training_key, learner, z, progress=progress)
    model = adjust_and_refit(learner, z)
    # 5 and 6. Posteriors, and the q-values that select from them.
    scores = score(model, tests, learner.sample.fold)
    return Fit(*scores, model.replace(status=scores.status), learner.sample.fold, training)
