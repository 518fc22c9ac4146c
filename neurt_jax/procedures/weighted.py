"""The weighted rule: BH and its kin, with each fold's weights learnt from the other folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.batching import run
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, checked
from neurt_jax.procedures.fold_fits import FoldFit, by_fold, fits_needed, fold_fit
from neurt_jax.procedures.inputs import Arguments, Status, as_arrays, flag, prepare
from neurt_jax.procedures.learning import Progress, report
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.parts import inline
from neurt_jax.procedures.pool import pooled
from neurt_jax.procedures.predict import RowScores, as_prediction, score_rows, weighted_selection
from neurt_jax.steps.common.chunks import map_chosen_rows
from neurt_jax.steps.selection.weighting import as_weights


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
) -> WeightedFit:
    """Fit once for each fold, with that fold as padding, and once to all the tests."""
    z, design, status = prepare(arguments)
    numbers = fits_needed(design.x.shape[1] + design.aux.shape[1], config)
    if len(numbers) > 1 and len(z) < 2 * config.folds:
        raise ValueError(f"z has {len(z)} tests, too few for folds={config.folds}")
    pool, fold = pooled(key, z, design, status, config)

    def one_fit(scores: PyTree, number: Array) -> tuple[PyTree, FoldFit]:
        fit = fold_fit(inline, pool, number, (z, fold, design.real), config)
        report(progress, (number + 1) / (config.folds + 1))
        own = design.real & ((fold == number) | (len(numbers) == 1))

        def some(z: Array, x: Array, aux: Array, fold: Array) -> RowScores:
            return score_rows(fit.model, z, fit.model.beliefs(x, aux, fit.inner_fold[fold]))

        *found, log_area = map_chosen_rows(some, own, z, design.x, design.aux, fold)
        assert fit.model.weighting is not None
        found.append(as_weights(log_area, fit.model.weighting.power, own))
        return jax.tree.map(lambda new, old: jnp.where(own, new, old), found, scores), fit

    scores, fits = jax.lax.scan(one_fit, [jnp.zeros_like(z)] * 4, jnp.array(numbers))
    prior, posterior, standardised, weight = scores
    model, _ = by_fold(jax.tree.map(lambda leaf: leaf[-1], fits), config)
    failed = jnp.isnan(weight + posterior).any()
    model = model.replace(status=flag(fits.model.status.max(), failed, Status.TRAINING_FAILED))
    p = steps.tail_areas(standardised, config.alternative)[0]
    qvalue, weight = weighted_selection(p, weight, fold, design.where, model.status, config)
    fields = as_prediction(prior, posterior, model.status, design)._asdict()
    return WeightedFit(**fields | {"qvalue": qvalue}, weight=weight, model=model, fold=fold)
