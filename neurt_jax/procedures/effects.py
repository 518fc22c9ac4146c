"""How large each effect is, and how sure its sign (Stephens 2017)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.inputs import Arguments, as_array, as_arrays
from neurt_jax.procedures.model import Beliefs, Model, Sizing
from neurt_jax.procedures.predict import log_odds, prepare_for
from neurt_jax.procedures.refitting import band_evidence
from neurt_jax.steps.common.chunks import map_rows
from neurt_jax.steps.common.sampling import drawn_rows
from neurt_jax.steps.densities.bands import Bands, band_factors, membership
from neurt_jax.steps.densities.mixture import log_shift_ratio
from neurt_jax.steps.densities.observed import Observed
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.training.tilting import learn_tilt

# Between these |z| the posterior gives way to N(z, 1): the grid of shifts ends at 10.
_NEAR, _FAR = 6.5, 8.5
# f1 cannot place a shift more finely, so one this near a least effect is within it.
_BLUR = 0.15  # Tuned on the FDR of a least effect in benchmarks/effects.py, with other seeds.
_MAX_TESTS = 131_072
Values = Array | np.ndarray


class Effects(NamedTuple):
    """Posterior summaries: in the units of the standard errors if given, and else in those of z."""

    mean: Values
    """The shrunken effect."""
    sd: Values
    """Its posterior standard deviation."""
    lfsr: Values
    """The local false sign rate: the chance that the effect is zero or has the other sign."""
    svalue: Values
    """The mean lfsr of the tests whose sign is at least as sure."""


class Doubt(NamedTuple):
    """The two ways in which an effect may be no larger than a least one."""

    odds: Values
    """The log odds of any effect at all."""
    small: Values
    """The chance that it is that small, if there is one."""


def _prepared(
    model: Model, arguments: Arguments, se: Array | None, fold: Array | None
) -> tuple[Model, Array, Beliefs]:
    if model.config.unsigned:
        raise ValueError("effects need signed z, and this model was fitted to unsigned statistics")
    model, z, design = prepare_for(model, arguments)
    for name, values in (("se", se), ("fold", fold)):
        if values is not None and values.shape != z.shape:
            raise ValueError(f"{name} must have the shape of z, {z.shape}; got {values.shape}")
    log_beta, tilt = model.beliefs(design.x, design.aux, fold)
    return model, z, Beliefs(log_beta, jnp.zeros((len(z), 3), z.dtype) if tilt is None else tilt)


def _optional(**arrays: ArrayLike | None) -> list[Array | None]:
    return [None if value is None else as_array(name, value) for name, value in arrays.items()]


def learn_sizing(
    model: Model,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    *,
    se: ArrayLike,
    fold: ArrayLike | None = None,
) -> Model:
    """Learn how the size of a signal's z depends on its standard error.

    This serves [`estimate_effects`][neurt_jax.estimate_effects] only. Posteriors and q-values stay
    as they are, since an estimated standard error can be small just where a null z is large.

    Args:
        model: From a fit to these tests.
        z: Signed statistics, of shape (n,).
        x: Covariates, as in the fit.
        aux: Auxiliary features, as in the fit.
        se: Positive standard errors, of shape (n,). NaN counts as a typical one.
        fold: The fit's ``fold``.

    Returns:
        The model, with its ``sizing``.

    Examples:
        >>> import neurt_jax as nj
        >>> z, x, *_ = nj.studies.replicate(jax.random.key(0), "precision", 0)
        >>> model = nj.fit(jax.random.key(1), z).model
        >>> sized = nj.learn_sizing(model, z, se=jnp.exp(-0.8 * x[:, 0]))
        >>> bool(sized.sizing.coefficients[1, 2] < 0)  # A larger error means a smaller z.
        True
    """
    return model.replace(
        sizing=sizing_of(model, as_arrays(z, x, aux), *_optional(se=se, fold=fold))
    )


@jax.jit
def sizing_of(model: Model, arguments: Arguments, se: Array, fold: Array | None) -> Sizing:
    """``learn_sizing``, compiled."""
    model, z, beliefs = _prepared(model, arguments, se, fold)
    rows: Array | slice = slice(None)
    if len(z) > _MAX_TESTS:
        rows = drawn_rows(jax.random.key(0), jnp.ones(len(z), bool), jnp.arange(_MAX_TESTS))
    z, (log_beta, tilt), se = jax.tree.map(lambda a: a[rows], (z, beliefs, se.astype(z.dtype)))
    known = jnp.isfinite(log_se := jnp.log(se))
    centre, spread = (jnp.nan_to_num(f(log_se, where=known)) for f in (jnp.mean, jnp.std))
    sizing = Sizing(centre, spread + 1e-3, jnp.zeros((2, 4), z.dtype))
    bands, seen = Bands.of(model.mixture), Observed(model.null.standardise(z))
    evidence = band_evidence(model, bands, seen, sizing.feature(se), prior_log_odds(log_beta), tilt)
    weight = known.astype(z.dtype)[None]
    return sizing._replace(coefficients=learn_tilt(bands, evidence, weight, signed=False)[0])


def estimate_effects(
    model: Model,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    *,
    se: ArrayLike | None = None,
    fold: ArrayLike | None = None,
) -> Effects:
    """The posterior of each test's effect, under its own prior and its own f1.

    A test's shift s has posterior mass in proportion to m g(s | x) phi(z - s), beside
    (1 - m) f0(z) on no effect. The lfsr is min(P(s <= 0), P(s >= 0)). Beyond the grid of shifts
    the effect is taken as observed. Works under ``jit`` and ``vmap``.

    Args:
        model: From a fit to signed statistics, or from ``load``.
        z: Signed statistics, of shape (n,).
        x: Covariates, as in the fit.
        aux: Auxiliary features, as in the fit.
        se: Standard errors, which set the units. See [`learn_sizing`][neurt_jax.learn_sizing].
        fold: For the tests that the model was fitted to, the fit's ``fold``.

    Returns:
        Means, standard deviations, local false sign rates and s-values.

    Examples:
        >>> import neurt_jax as nj
        >>> z = nj.studies.replicate(jax.random.key(0), "precision", 0).z
        >>> model = nj.fit(jax.random.key(1), z).model
        >>> nj.estimate_effects(model, jnp.array([0.1, 50.0])).mean.round().tolist()[1]
        50.0
    """
    return _effects(model, as_arrays(z, x, aux), *_optional(se=se, fold=fold))


@jax.jit
def _effects(model: Model, arguments: Arguments, se: Array | None, fold: Array | None) -> Effects:
    (mean, sd, lfsr), _ = effects_and_doubt(model, arguments, se, fold, 0.0)
    return Effects(mean, sd, lfsr, steps.qvalues(lfsr))


def effects_and_doubt(
    model: Model, arguments: Arguments, se: Array | None, fold: Array | None, least: Array | float
) -> tuple[tuple[Array, Array, Array], Doubt]:
    """Each effect's mean, sd and lfsr, and the doubt that it is larger than ``least`` in size."""
    model, z, beliefs = _prepared(model, arguments, se, fold)
    unit = model.null.sd * (jnp.ones_like(z) if se is None else se.astype(z.dtype))
    if se is not None and model.sizing is not None:
        beliefs = beliefs.changed(model.sizing(se.astype(z.dtype)))
    mean, sd, lfsr, *doubt = map_rows(
        lambda *rows: _posterior(model, *rows), z, beliefs, least / unit, rows=2048
    )
    fine = model.status == 0
    lfsr = jnp.where(fine, jnp.minimum(lfsr, 1), 1)
    mean, sd = (jnp.where(fine, unit * value, jnp.nan) for value in (mean, sd))
    return (mean, sd, lfsr), Doubt(*doubt)


def _posterior(model: Model, z: Array, beliefs: Beliefs, least: Array) -> tuple[Array, ...]:
    """In null sds: the mean, the sd, the lfsr, and the parts of a ``Doubt``."""
    shifts, standard = model.mixture.shifts, model.null.standardise(z)
    assert beliefs.tilt is not None
    prior = band_factors(beliefs.tilt) @ (membership(shifts) * model.mixture.mass[None])
    mass = jax.nn.softmax(jnp.log(jnp.maximum(prior, 1e-37)) + log_shift_ratio(standard, shifts))
    # Calibration counts weak signals as null. That suits error rates, but would bias the sizes.
    signal = jax.nn.sigmoid(
        prior_log_odds(beliefs.log_beta) + model.log_ratio(standard, beliefs.tilt)
    )
    odds = log_odds(model, z, beliefs)[1]
    lfdr = jax.nn.sigmoid(-odds)
    observed = (z - model.null.mean) / model.null.sd
    far = jnp.clip((jnp.abs(standard) - _NEAR) / (_FAR - _NEAR), 0, 1)
    first = signal * (mass @ shifts)
    variance = (
        signal * (mass * (shifts[None] - first[:, None]) ** 2).sum(1) + (1 - signal) * first**2
    )
    wrong = jnp.minimum(
        *(jnp.where(side[None], mass, 0).sum(1) for side in (shifts <= 0, shifts >= 0))
    )
    # Each shift stands for the interval about it.
    room = least[:, None] + _BLUR - jnp.abs(shifts)[None]
    inside = jnp.clip(0.5 + room / (shifts[1] - shifts[0]), 0, 1)
    small = (1 - far) * (mass * inside).sum(1) + far * ndtr(least - jnp.abs(observed))
    return (
        (1 - far) * first + jnp.where(far > 0, far * observed, 0),
        jnp.sqrt((1 - far) * variance + far),
        lfdr + (1 - lfdr) * wrong,
        odds,
        small,
    )
