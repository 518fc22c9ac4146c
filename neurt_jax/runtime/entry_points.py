"""The pure functions that users call. Each converts its arguments, and runs a procedure compiled.

The algorithms are in `procedures/`: `paper.py`, `posterior.py`, `weighted.py`, `masked.py`,
`scoring.py` for `predict`, and `effects.py`.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures import paper, scoring
from neurt_jax.procedures.config import DEFAULT, Config
from neurt_jax.procedures.effects import EffectPosterior, Effects, effect_posterior, fit_sizing
from neurt_jax.procedures.masked import MaskedFit, masked_rule
from neurt_jax.procedures.model import Model, Sizing
from neurt_jax.procedures.posterior import Fit, posterior_rule
from neurt_jax.procedures.scoring import Prediction
from neurt_jax.procedures.weighted import WeightedFit, weighted_rule
from neurt_jax.runtime.arguments import Arguments, as_array, as_arrays, tests_for_model
from neurt_jax.runtime.compiling import Compiled, ProgressCallback, on_any_mesh, run_rule
from neurt_jax.steps.common.contracts import values_trusted
from neurt_jax.steps.common.fingerprint import fingerprint
from neurt_jax.steps.common.folds import shuffled_rows
from neurt_jax.steps.common.tracing import is_traced

_MAX_SIZING_TESTS = 131_072
_EFFECT_ROWS = 2048  # In a chunk. Each row has a value for every shift.


@dataclasses.dataclass(frozen=True)
class _Settings:
    """Keyword arguments, as a static argument."""

    values: dict[str, Any] = dataclasses.field(compare=False)
    identity: Hashable


@functools.partial(Compiled, static_argnums=(0,))
def _neurt_fdr(settings: _Settings, *arrays: PyTree) -> paper.PaperFit:
    return paper.neurt_fdr(*arrays, **settings.values)


@functools.wraps(paper.neurt_fdr)
def neurt_fdr(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike,
    aux: ArrayLike | None = None,
    **settings: Any,  # noqa: ANN401
) -> paper.PaperFit:
    arrays = key, *as_arrays(z, x, aux)[:3]
    if is_traced(settings):
        return Compiled(functools.partial(paper.neurt_fdr, **settings))(*arrays)
    return _neurt_fdr(_Settings(settings, fingerprint(settings)), *arrays)


def fit(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: ProgressCallback | None = None,
) -> Fit:
    """Fit NeurT-FDR (Qiu et al. 2021) and score every test out of fold.

    A test's posterior is m f1 / (m f1 + (1 - m) f0), where its covariates set m and tilt f1. Works
    under ``jit`` and ``vmap``, in the precision of ``z``; to ``grad``, the result is a constant.
    Covariates must be independent of z under the null. The algorithm is ``posterior_rule``, in
    ``neurt_jax/procedures/posterior.py``. The defaults depart from the paper in several ways, and
    ``Config.neurt_a()`` and ``Config.neurt_b()`` undo them all.

    Args:
        key: Decides the folds, the starting weights and the order of visits.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, of shape (n, d), or None. With a network of your own and
            ``scaling="none"``, of any shape (n, ...).
        aux: A few auxiliary features for the adjustment, of shape (n, k), or None.
        config: Settings. The numbers of its optimiser, penalties and level may be traced.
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
    return run_rule(posterior_rule, key, as_arrays(z, x, aux, groups, where), config, progress)


def fit_weighted(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: ProgressCallback | None = None,
) -> WeightedFit:
    """Cross-weighted BH (Ignatiadis and Huber 2021), which also suits correlated tests.

    A fold's weights come from networks that were trained on the other folds. A weight grows with
    their prior as steeply as those folds' far tail bears out, and favours the sign seen there.
    ``config.correction`` is then applied to p / weight; "adaptive" is what ``discover`` uses by
    default. It asks only that null p are not too small, so it suits discrete tests. The algorithm
    is ``weighted_rule``, in ``neurt_jax/procedures/weighted.py``. An empirical null falls outside
    what is proved.

    Args:
        key: Decides the folds and the starting weights.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, as in ``fit``.
        aux: A few auxiliary features, of shape (n, k), or None.
        config: Settings. ``correction`` picks the error, and ``level`` tunes the weights.
        groups: Integers of shape (n,). Tests in a group may depend on each other.
        where: Booleans of shape (n,). False rows are padding.
        progress: Called on the host with the share of the work done.

    Returns:
        The q-values, the weights, and a model for posteriors and new tests.

    Examples:
        >>> import neurt_jax as nj
        >>> data = nj.studies.replicate(jax.random.key(0), "few_tagged", 0)
        >>> fit = nj.fit_weighted(jax.random.key(1), data.z, data.x)
        >>> bool(fit.weight[:250].mean() > 3 * fit.weight[250:].mean())
        True
    """
    return run_rule(weighted_rule, key, as_arrays(z, x, aux, groups, where), config, progress)


def fit_masked(
    key: PRNGKeyArray,
    z: ArrayLike,
    x: ArrayLike | None = None,
    aux: ArrayLike | None = None,
    config: Config = DEFAULT,
    *,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    progress: ProgressCallback | None = None,
) -> MaskedFit:
    """Q-values that control the FDR in finite samples, however wrong the model.

    This is AdaPT (Lei and Fithian 2018) with the mask of Chao and Fithian (2021). Given the
    covariates, null p-values must be independent of each other and of the non-nulls, with
    a non-decreasing density (on each side of zero, for signed z). An empirical null falls
    outside the guarantee. Rounded and discrete statistics are first spread at random. The
    algorithm is ``masked_rule``, in ``neurt_jax/procedures/masked.py``.

    Args:
        key: Decides the folds, the starting weights and the spreading of ties.
        z: Test statistics, of shape (n,).
        x: Covariates for the network, as in ``fit``.
        aux: A few auxiliary features for the adjustment, of shape (n, k), or None.
        config: Settings, as in ``fit``.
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
    return run_rule(masked_rule, key, as_arrays(z, x, aux, groups, where), config, progress)


def predict(
    model: Model, z: ArrayLike, x: ArrayLike | None = None, aux: ArrayLike | None = None
) -> Prediction:
    """Score new tests from the same population, averaging the folds' priors.

    The q-values refer to the new tests as a set of their own. For the tests that the model
    was fitted to, use the fit's own scores: these are not cross-fitted. It is differentiable in
    z, the covariates and the model's parameters. A model from the weighted rule gives q-values
    by its weights and its correction; any other, by the posterior rule. One whose null came from
    controls calibrates z first; if that null needs standard errors, use ``discover``.

    Args:
        model: From a fit, or from ``load``.
        z: Test statistics, of shape (n,).
        x: Covariates, with the columns that the model was fitted to.
        aux: Auxiliary features, likewise.

    Returns:
        Posteriors and q-values.

    Examples:
        >>> import neurt_jax as nj
        >>> z, x, aux, *_ = nj.studies.replicate(jax.random.key(0), "linear_ws", 0)
        >>> model = nj.fit(jax.random.key(1), z, x, aux).model
        >>> bool((nj.predict(model, jnp.array([9.0]), x[:1], aux[:1]).posterior > 0.99).all())
        True
    """
    return _predict(model, as_arrays(z, x, aux))


@Compiled
@on_any_mesh
@values_trusted()
def _predict(model: Model, arguments: Arguments) -> Prediction:
    return scoring.predict(model, tests_for_model(model, arguments))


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


def _optional(**arrays: ArrayLike | None) -> list[Array | None]:
    return [None if value is None else as_array(name, value) for name, value in arrays.items()]


def _check_for_effects(model: Model, z: Array, se: Array | None, fold: Array | None) -> None:
    if model.config.unsigned:
        raise ValueError("effects need signed z, and this model was fitted to unsigned statistics")
    if model.calibration is not None:
        raise ValueError("this model's null came from controls; for its effects, call discover")
    for name, values in (("se", se), ("fold", fold)):
        if values is not None and values.shape != z.shape:
            raise ValueError(f"{name} must have the shape of z, {z.shape}; got {values.shape}")


@Compiled
@on_any_mesh
def sizing_of(model: Model, arguments: Arguments, se: Array, fold: Array | None) -> Sizing:
    """``learn_sizing``, compiled. A large table is learnt from a sample."""
    tests = tests_for_model(model, arguments)
    _check_for_effects(model, tests.z, se, fold)
    if len(se) > _MAX_SIZING_TESTS:
        every_row, turns = jnp.ones(len(se), bool), jnp.arange(_MAX_SIZING_TESTS)
        rows = shuffled_rows(jax.random.key(0), every_row, turns)
        tests, se, fold = tests.take(rows), se[rows], None if fold is None else fold[rows]
    return fit_sizing(model, tests, se.astype(tests.z.dtype), fold)


def effects_of(
    model: Model, arguments: Arguments, se: Array | None, fold: Array | None, least: Array | float
) -> EffectPosterior:
    """Each effect's posterior, with the chance that it is no larger than ``least``."""
    tests = tests_for_model(model, arguments).replace(chunk_rows=_EFFECT_ROWS)
    _check_for_effects(model, tests.z, se, fold)
    return effect_posterior(
        model, tests, se if se is None else se.astype(tests.z.dtype), fold, least
    )


@Compiled
@on_any_mesh
def _effects(model: Model, arguments: Arguments, se: Array | None, fold: Array | None) -> Effects:
    mean, sd, lfsr, *_ = effects_of(model, arguments, se, fold, 0.0)
    return Effects(mean, sd, lfsr, steps.qvalues(lfsr))
