"""Steps 1 to 4 under the settings of a `Config`. Every rule learns its model by these functions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status, Tests, flag
from neurt_jax.procedures.model import Model, own_fold, pooled_log_odds
from neurt_jax.procedures.networks import (
    fresh_networks,
    start_from_components,
    train_networks,
    training_budget,
)
from neurt_jax.procedures.sample import Sample
from neurt_jax.steps.common import loops
from neurt_jax.steps.common.folds import Count
from neurt_jax.steps.densities.bands import Bands, Tilt
from neurt_jax.steps.densities.mixture import over_candidates
from neurt_jax.steps.densities.null_shifts import refit_null_shifts
from neurt_jax.steps.posterior import least_overlap
from neurt_jax.steps.prior.ceiling import improve_ceiling, log_odds_under, log_ratio_under
from neurt_jax.steps.prior.network import Params, prior_log_odds
from neurt_jax.steps.training.loop import Training
from neurt_jax.steps.training.schedule import plan_training
from neurt_jax.steps.training.tilting import band_ratios, learn_tilt

Progress = Callable[[Array], None]
"""Is told the share of the work that is done."""

_MAX_SKIPPED = 0.5  # Training has failed if more than this share of its gradients is not finite.
_MAX_LOG_RATIO = 30.0  # Larger ratios have the same gradient, and swamp float32 sums.
_SURE = 0.99  # The most that the pooled share of signals may be of the ceiling.
_EM_ITERATIONS = 20  # In each refit of f1.


class Keys(NamedTuple):
    """A key for each thing that a rule draws."""

    folds: PRNGKeyArray
    sample: PRNGKeyArray
    densities: PRNGKeyArray
    network: PRNGKeyArray
    training: PRNGKeyArray
    ties: PRNGKeyArray


class Observed(NamedTuple):
    """What the model is shown of each test in the sample."""

    z: Float[Array, " m *c"]
    """Standardised. For a masked test, the two values of which one is its z."""
    shares: Float[Array, " c"] | None = None
    """Each of those values' probability under the null; None without masking."""


class Densities(NamedTuple):
    """The outcome of step 1, under the names of ``Model``'s fields."""

    null: steps.Null
    null_shifts: steps.Mixture | None
    mixture: steps.Mixture


class TrainState(NamedTuple):
    """A model while it is being fitted."""

    model: Model
    networks: Params
    """A network for each fold and penalty. The model holds each fold's best."""
    log_odds: Float[Array, " m"]
    """The out-of-fold prior log odds of each test in the sample."""
    tilt: Tilt | None
    """And the out-of-fold tilt of its f1; None if all tests share one f1."""


def split_keys(key: PRNGKeyArray) -> Keys:
    """From the key of a fit."""
    return Keys(*jax.random.split(key, len(Keys._fields)))


def choose_null(tests: Tests, config: Config) -> tuple[steps.Null, Array]:
    """Step 1, the null of all the tests. Also their status after that."""
    null, failed = null_of(tests.z, tests.where, config)
    return null, flag(tests.status, failed, Status.NULL_FAILED)


def null_of(z: Array, where: Array | None, config: Config) -> tuple[steps.Null, Array]:
    """The stated null, or one fitted to the peak of z; and whether that failed."""
    stated = steps.Null(*(jnp.asarray(value, z.dtype) for value in config.stated_null))
    if config.null != "empirical":
        return stated, jnp.array(False)
    null = steps.empirical_null(z, unsigned=config.unsigned, where=where)
    valid = jnp.isfinite(null.mean + null.sd) & (null.sd > 0)
    return jax.tree.map(functools.partial(jnp.where, valid), null, stated), ~valid


def estimate_densities(
    key: PRNGKeyArray, null: steps.Null, observed: Observed, sample: Sample, config: Config
) -> Densities:
    """Step 1: the small shifts that belong to f0, then f1 by predictive recursion."""
    (z, shares), where, null_shifts = observed, sample.is_uniform, None
    # Masked pairs hide the centre of the histogram, and the guarantee is for the stated null.
    if config.learn_null and shares is None:
        null_shifts = steps.learn_null_shifts(
            z, config.alternative, min_shift=config.min_shift, where=where
        )
    order = steps.sweep_order(key, len(z), config.sweeps, config.recursion_steps, where=where)
    start = _flat_mixture(config, z.dtype)
    mixture = steps.predictive_recursion(
        z, order, start, shares=shares, symmetric=config.unsigned, null_shifts=null_shifts
    )
    return Densities(null, null_shifts, mixture)


def _flat_mixture(config: Config, dtype: jnp.dtype) -> steps.Mixture:
    return steps.flat_mixture(
        config.alternative, shifts=config.shifts, min_shift=config.min_shift, dtype=dtype
    )


def blank_model(null: steps.Null, sample: Sample, config: Config) -> Model:
    """A model of these covariates that has learnt only their scales."""
    assert sample.scaler is not None
    return Model(
        null=null,
        mixture=_flat_mixture(config, sample.z.dtype),
        scaler=sample.scaler,
        params=None,
        coefficients=None,
        regression=None,
        overlap=jnp.zeros((), sample.z.dtype),
        status=jnp.zeros((), jnp.int32),
        config=config.without_traced(),
        x_columns=sample.x_columns,
        aux_columns=sample.covariates.shape[1] - sample.x_columns,
        structure=sample.structure,
    )


def has_network(sample: Sample, config: Config) -> bool:
    """Whether a network would have any input."""
    return bool(sample.x_columns or (config.network_sees_aux and sample.covariates.shape[1]))


def init_prior(
    key: PRNGKeyArray, densities: Densities, observed: Observed, sample: Sample, config: Config
) -> TrainState:
    """Step 2: for each fold, the starting network from covariates to a Beta prior."""
    model = blank_model(densities.null, sample, config).replace(**densities._asdict())
    if not has_network(sample, config):
        return unadjusted(model, None, sample)
    key, components_key = jax.random.split(key)
    networks = starting_networks(key, components_key, model, observed, sample, config)
    model = model.replace(params=jax.tree.map(lambda leaf: leaf[:, 0], networks))
    return unadjusted(model, networks, sample)


def starting_networks(
    key: PRNGKeyArray,
    components_key: PRNGKeyArray,
    model: Model,
    observed: Observed,
    sample: Sample,
    config: Config,
) -> Params:
    """The networks to train on this sample, for each penalty."""
    networks = fresh_networks(key, model, model.split(sample.covariates)[0], sample, config)
    if sample.components is None:
        return networks
    log_ratio = log_likelihood_ratio(model, observed)
    return loops.only_if(
        sample.components.any(),
        lambda: start_from_components(components_key, model, networks, log_ratio, sample, config),
        networks,
    )


def unadjusted(model: Model, networks: Params, sample: Sample) -> TrainState:
    """The state in which no fold has an adjustment or a tilt yet."""
    (rows, columns), config, tilt = sample.covariates.shape, model.config, None
    if config.tilt and columns:
        shape = config.folds, 2 + model.tilt_columns, 4
        model = model.replace(tilt=jnp.zeros(shape, model.dtype))
        tilt = jnp.zeros((rows, 3), model.dtype)
    if config.ceiling and columns and isinstance(config.adjuster, steps.AdditiveAdjustment):
        model = model.replace(ceiling=jnp.ones((), model.dtype))
    aux, pooled = model.split(sample.covariates)[1], pooled_log_odds(model.mixture)
    adjustments = jax.vmap(lambda: config.adjuster.start(aux, pooled), axis_size=config.folds)()
    model = model.with_adjustments(adjustments)
    return TrainState(model, networks, jnp.zeros(rows, model.dtype), tilt)


def log_likelihood_ratio(model: Model, observed: Observed, tilt: Tilt | None = None) -> Array:
    """log f1 - log f0 of what is observed: all that training needs to know of z."""
    if observed.shares is None:
        log_ratio = model.log_ratio(observed.z, tilt)
    else:
        by_value = jax.vmap(model.log_ratio, (1, None), 1)(observed.z, tilt)
        log_ratio = over_candidates(by_value, observed.shares)
    return jnp.clip(log_ratio, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)


def train_prior(
    key: PRNGKeyArray,
    state: TrainState,
    log_ratio: Float[Array, " m"],
    sample: Sample,
    config: Config,
    budget: steps.Budget,
    progress: Progress | None = None,
) -> tuple[TrainState, Training | None]:
    """Step 4: train each fold's networks further on the other folds, and keep the best penalty."""
    model = state.model
    if state.networks is None:
        return state, None
    features, _ = model.split(sample.covariates)
    params, networks, training = train_networks(
        key,
        model,
        features,
        log_ratio,
        sample,
        config,
        budget,
        state.networks,
        progress,
    )
    failed = (training.skipped > _MAX_SKIPPED) | ~jnp.isfinite(training.held_out_loss[0]).all()
    model = model.replace(params=params, status=flag(model.status, failed, Status.TRAINING_FAILED))
    return state._replace(model=model, networks=networks), training


def no_training_yet(state: TrainState) -> Training | None:
    """Zeros in the shape of the record that ``train_prior`` gives, for a loop to start from."""
    if state.networks is None:
        return None
    shape, dtype = jax.tree.leaves(state.networks)[0].shape[:2], state.log_odds.dtype
    budget = training_budget(state.model.config)
    epochs = plan_training(budget, len(state.log_odds), shape[0]).epochs
    losses = jnp.zeros((epochs + 1, *shape), dtype)
    return Training(losses, jnp.zeros(shape, int), jnp.zeros(shape[:1], int), jnp.zeros((), dtype))


def adjust_prior(
    state: TrainState,
    observed: Observed,
    sample: Sample,
    refits: Count,
    keep_network: Array | None = None,
) -> TrainState:
    """Step 3: regress on the out-of-fold network and aux, in turn with refits of the rest.

    The rest is f0, f1 and the ceiling on the priors.
    ``config.adjustment`` says which regression: by default ``steps.additive_adjustment``, and in
    the paper ``steps.paper_adjustment``. With ``keep_network``, an additive one's intercept and
    slope, and its coefficients on aux that the network sees, are put back after each fit.
    """
    model, config = state.model, state.model.config
    features, aux = model.split(sample.covariates)
    log_beta = model.network_output(features, sample.fold)
    # Without covariates nothing can overfit, and equal z must get equal results.
    is_shared = not (config.adjuster.cross_fitted and sample.covariates.shape[1])

    def capped(model: Model, log_odds: Array) -> Array:
        return log_odds if model.ceiling is None else log_odds_under(model.ceiling, log_odds)

    def refit_and_adjust(index: Array, carry: tuple[Model, Array]) -> tuple[Model, Array]:
        model, log_odds = carry
        model = loops.only_if(
            index > 0,
            lambda: refit_densities(model, observed, capped(model, log_odds), sample),
            model,
        )
        log_ratio, pooled = log_likelihood_ratio(model, observed), pooled_log_odds(model.mixture)
        if model.ceiling is not None:
            ceiling = improve_ceiling(model.ceiling, log_odds, log_ratio, sample.sampling_weight)
            # It needs the intercept to move with it.
            is_free = (index > 0) if keep_network is None else (index > 0) & ~keep_network
            ceiling = jnp.where(is_free, ceiling, model.ceiling)
            model = model.replace(ceiling=ceiling)
            log_ratio = log_ratio_under(ceiling, log_ratio)
            pooled = jax.scipy.special.logit(jnp.minimum(jax.nn.sigmoid(pooled) / ceiling, _SURE))

        def fit(fold: Array, is_training: Array) -> PyTree:
            earlier = jax.tree.map(lambda leaf: leaf[fold], model.adjustments)
            weight = jnp.where(is_training | is_shared, sample.sampling_weight, 0)
            batch = steps.Batch(features, aux, log_ratio, weight)
            adjustment = config.adjuster.fit(earlier, log_beta, batch, pooled)
            if keep_network is None or not isinstance(config.adjuster, steps.AdditiveAdjustment):
                return adjustment
            sees_aux = model.network_inputs > model.x_columns
            corrects_network = (jnp.arange(len(adjustment)) < 2) | sees_aux
            return jnp.where(keep_network & corrects_network, earlier, adjustment)

        def adjusted_log_odds(adjustment: PyTree, _: Array) -> Array:
            return prior_log_odds(config.adjuster.apply(adjustment, log_beta, aux))

        log_odds, adjustments = steps.cross_fit(fit, adjusted_log_odds, sample.fold, config.folds)
        return model.with_adjustments(adjustments), log_odds

    model, log_odds = loops.fori_loop(0, refits + 1, refit_and_adjust, (model, state.log_odds))
    return state._replace(model=model, log_odds=capped(model, log_odds))


def refit_densities(model: Model, observed: Observed, log_odds: Array, sample: Sample) -> Model:
    """Improve f0 and f1 by EM, given each test's out-of-fold prior."""
    (z, shares), null_shifts, symmetric = observed, model.null_shifts, model.config.unsigned
    if null_shifts is not None:
        signal = log_odds + steps.log_likelihood_ratio(model.mixture, z)
        null_shifts = refit_null_shifts(
            null_shifts, z, signal, sample.sampling_weight, symmetric=symmetric
        )
        # Against N(0, 1), a learnt null acts as a change in each test's prior odds.
        log_odds -= steps.log_likelihood_ratio(null_shifts, z)
    mixture = steps.refit_mixture(
        model.mixture,
        z,
        log_odds,
        sample.sampling_weight,
        shares=shares,
        symmetric=symmetric,
        iterations=_EM_ITERATIONS,
    )
    return model.replace(mixture=mixture, null_shifts=null_shifts)


def fit_tilt(state: TrainState, observed: Observed, sample: Sample) -> TrainState:
    """Tilt f1: reweight its shifts by covariates that clearly set the effects' sign or size."""
    model, config = state.model, state.model.config
    if model.tilt is None:
        return state
    log_beta, bands = jnp.pad(state.log_odds[:, None], ((0, 0), (0, 1))), Bands.of(model.mixture)
    features = jnp.hstack(model.tilt_features(log_beta, sample.covariates))
    is_held_out = sample.fold[None] == jnp.arange(config.folds)[:, None]
    coefficients = learn_tilt(
        bands,
        band_ratios(bands, observed.z, observed.shares, model.null_shifts),
        features,
        jnp.where(is_held_out, 0, sample.sampling_weight[None]),
        state.log_odds,
        signed=config.alternative == "two-sided",
        guess=model.tilt,
    )
    change = own_fold(coefficients[:, :1] + features @ coefficients[:, 1:], sample.fold)
    model, log_odds = model.replace(tilt=coefficients), state.log_odds + change[:, 0]
    return state._replace(model=model, log_odds=log_odds, tilt=change[:, 1:])


def estimate_overlap(state: TrainState, sample: Sample) -> Model:
    """The finished model, with the share of f1 that overlaps f0. Calibration counts it as null."""
    model, prior_mean = state.model, jax.nn.sigmoid(state.log_odds)
    overlap = steps.null_overlap(model.mixture, prior_mean, sample.sampling_weight)
    if model.null_shifts is not None:
        overlap = jnp.maximum(overlap, least_overlap(prior_mean, sample.sampling_weight))
    return model.replace(overlap=overlap)
