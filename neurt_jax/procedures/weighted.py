"""The weighted rule: BH and its kin, with each fold's weights learnt from the other folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, checked, learn
from neurt_jax.procedures.inputs import Arguments, Design, Status, as_arrays, flag, prepare
from neurt_jax.procedures.learning import Progress, report
from neurt_jax.procedures.model import NO_FOLD, Model
from neurt_jax.procedures.predict import Diagnostics, as_prediction, log_odds, weighted_selection
from neurt_jax.procedures.weights import expected_cut, log_areas
from neurt_jax.steps.common.sampling import drawn_rows, group_folds
from neurt_jax.steps.prior.scaling import Scaler, fit_scaler
from neurt_jax.steps.selection.weighting import Weighting, as_weights, choose_power
from neurt_jax.steps.training.loop import Training

# Each fold has a fit of its own, so each gets a smaller budget. Inner folds calibrate the network.
_INNER_FOLDS, _MAX_REFITS, _STEP_SHARE, _MAX_TESTS = 2, 3, 0.5, 65_536
# The other folds are too few to learn from if they hold under this share of the tests, with the
# count kept in this range.
_LEAST_SHARE, _LEAST_TESTS = 0.25, (20, 500)
_SCALER_ROWS, _CUT_ROWS = 2048, 1024


class WeightedFit(NamedTuple):
    """The result of ``fit_weighted``. Only ``qvalue`` carries the guarantee."""

    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    weight: Float[Array, " n"]
    """What each p was divided by. The mean is 1 in each fold; padding has 0."""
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


class _Scores(NamedTuple):
    """What a fold's model says of tests."""

    weight: Float[Array, " n"]
    standardised: Float[Array, " n"]
    prior: Float[Array, " n"]
    posterior: Float[Array, " n"]


class _Learnt(NamedTuple):
    """A fit with inner folds."""

    model: Model
    training: Training | None
    inner_fold: Array
    """Of each test, or of each fold."""


def fit_weighted(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: Progress | None = None,
) -> WeightedFit:
    """Cross-weighted BH (Ignatiadis and Huber 2021), which trusts only the tail of z.

    A fold's weights come from a whole fit to the other folds. A weight grows with the p at which
    that fit would reject the test, as steeply as the far tail of those folds bears out.
    ``config.correction`` is then applied to p / weight; "adaptive" is what ``discover`` uses by
    default. It asks only that null p are not too small, so it suits discrete tests.

    Args:
        key: Decides the folds and the starting weights.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, of shape (n, d), or None.
        aux: A few auxiliary features, of shape (n, k), or None.
        config: Static settings. ``correction`` picks the error, and ``level`` tunes the weights.
        groups: Integers of shape (n,). Tests in a group may depend on each other.
        where: Booleans of shape (n,). False rows are padding.
        progress: Called on the host with the share of the folds done.

    Returns:
        The q-values, the weights, and the model behind them.

    Examples:
        >>> import neurt_jax as nj
        >>> data = nj.studies.replicate(jax.random.key(0), "few_tagged", 0)
        >>> fit = nj.fit_weighted(jax.random.key(1), data.z, data.x)
        >>> bool(fit.weight[:250].mean() > 3 * fit.weight[250:].mean())
        True
    """
    return run(weighted_rule, (checked(config), progress), key, as_arrays(z, x, aux, groups, where))


def weighted_rule(
    key: PRNGKeyArray, arguments: Arguments, config: Config, progress: Progress | None
) -> tuple[WeightedFit, Diagnostics]:
    """Fit once for each fold, with that fold as padding, and once to all the tests."""
    z, design, status = prepare(arguments)
    has_covariates = design.x.shape[1] + design.aux.shape[1] > 0
    if has_covariates and len(z) < 2 * config.folds:
        raise ValueError(f"z has {len(z)} tests, too few for folds={config.folds}")
    fold_key, scaler_key, learning_key = jax.random.split(key, 3)
    groups = jnp.cumsum(design.real) if design.groups is None else design.groups
    fold = group_folds(fold_key, groups, design.real, config.folds)
    scaler = _scaler(scaler_key, design, config)

    def one_fit(scores: _Scores, number: Array) -> tuple[_Scores, _Learnt]:
        # The last fit leaves nothing out, and is the model. It keeps each fold whole, so that every
        # fold has a network that never trained on it.
        last = number == config.folds
        own = design.real & ((fold == number) if has_covariates else last)
        within = design._replace(groups=jnp.where(last, fold.astype(groups.dtype), groups))
        found, learnt = _without(
            jax.random.fold_in(learning_key, number), z, within, own, status, scaler, config
        )
        report(progress, (number + 1) / (config.folds + 1))
        scores = jax.tree.map(lambda new, old: jnp.where(own, new, old), found, scores)
        inner_fold = jnp.zeros(config.folds, int).at[fold].max(learnt.inner_fold)
        return scores, learnt._replace(inner_fold=inner_fold)

    # Without covariates the weights are equal, and the last fit is all that is needed.
    numbers = jnp.arange(0 if has_covariates else config.folds, config.folds + 1)
    scores, fits = jax.lax.scan(one_fit, _Scores(*[jnp.zeros_like(z)] * 4), numbers)
    model, training = _by_fold(jax.tree.map(lambda leaf: leaf[-1], fits), config)
    failed = jnp.isnan(scores.weight + scores.posterior).any()
    model = model.replace(status=flag(fits.model.status.max(), failed, Status.TRAINING_FAILED))
    p = steps.tail_areas(scores.standardised, config.alternative)[0]
    qvalue, diagnostics = weighted_selection(
        p, scores.weight, fold, design.where, model.status, config
    )
    fields = as_prediction(scores.prior, scores.posterior, model.status, design)._asdict()
    fields |= {"qvalue": qvalue, "weight": diagnostics.weight}
    fitted = WeightedFit(**fields, model=model, fold=fold)
    return fitted, diagnostics._replace(
        training=training, odds=scores.posterior, standardised=scores.standardised
    )


def _scaler(key: PRNGKeyArray, design: Design, config: Config) -> Scaler:
    """One scaler for all folds. It sees covariates only."""
    rows = drawn_rows(key, design.real, jnp.arange(_SCALER_ROWS))

    def sample(columns: Array) -> Array:
        whole = design.fill(columns, columns[rows[:1]])
        return jnp.vstack([columns[rows], whole.min(0), whole.max(0)])

    return fit_scaler(
        jnp.hstack([sample(design.x), sample(design.aux)]), ranks=config.scaling == "ranks"
    )


def _inner(config: Config) -> Config:
    return config.replace(
        folds=_INNER_FOLDS,
        refits=min(config.refits, _MAX_REFITS),
        max_steps=config.max_steps and max(int(config.max_steps * _STEP_SHARE), 1),
        max_tests=config.max_tests and min(config.max_tests, _MAX_TESTS),
    )


def _without(
    key: PRNGKeyArray,
    z: Array,
    design: Design,
    own: Bool[Array, " n"],
    status: Array,
    scaler: Scaler,
    config: Config,
) -> tuple[_Scores, _Learnt]:
    """A fit that is not given the z of the ``own`` tests, and its scores for them."""
    learning_key, cut_key = jax.random.split(key)
    tests = design.real.sum()
    enough = tests - own.sum() >= jnp.clip(_LEAST_SHARE * tests, *_LEAST_TESTS)
    # Tests that leave too few others get equal weights, so their posteriors may learn from them.
    seen = design.real & ~(own & enough)
    seen_z, others = jnp.where(seen, z, 0), design._replace(where=seen)
    model, sample, training = learn(
        learning_key, seen_z, others, status, _inner(config), scaler=scaler, inner=True
    )
    beliefs = model.beliefs(design.x, design.aux, jnp.where(seen, sample.fold, NO_FOLD))
    rows = drawn_rows(cut_key, seen, jnp.arange(_CUT_ROWS))
    cut = expected_cut(model, jax.tree.map(lambda column: column[rows], beliefs), tests)
    log_area = log_areas(model, beliefs, cut)
    p = steps.tail_areas(model.null.standardise(seen_z[sample.rows]), config.alternative)[0]
    power = choose_power(log_area[sample.rows], p, sample.weight, config.level)
    power = jnp.where(enough, power, 0)
    weight = as_weights(log_area, power, own)
    scores = _Scores(weight, model.null.standardise(z), *log_odds(model, z, beliefs))
    return scores, _Learnt(model.replace(weighting=Weighting(cut, power)), training, sample.fold)


def _by_fold(learnt: _Learnt, config: Config) -> tuple[Model, Training | None]:
    """The last fit's model and record, for the outer folds. Nothing is averaged.

    Each fold takes the network, adjustment and tilt of the inner fold that holds it, and that
    fold's part of the record. The other leaves are of the whole fit, and stay: null, null_shifts,
    mixture, overlap, scaler, regression, weighting and status. There is no sizing yet.
    """
    model, training, inner = learnt
    params, coefficients, tilt = jax.tree.map(
        lambda leaf: leaf[inner], (model.params, model.coefficients, model.tilt)
    )
    if training is not None:
        losses, epoch, penalty, skipped = training
        training = Training(losses[:, inner], epoch[inner], penalty[inner], skipped)
    model = model.replace(params=params, coefficients=coefficients, tilt=tilt, config=config)
    return model, training
