"""Real noise with a known truth: samples of one condition, split at random into two groups."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, ndtri
from jax.scipy.stats import rankdata
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax.steps.densities.null import MAX_Z
from neurt_jax.studies.scenarios import Data, Scenario

_LEAST_TAIL = 1e-30  # Smaller tail areas near the end of float32.


def split_scenario(
    samples: ArrayLike,
    size: int = 20,
    share: float = 0.1,
    spread: float = 0.5,
    counts: bool = False,
    *,
    earlier_study: bool = False,
    positive: bool = False,
) -> Scenario:
    """A scenario from your own samples, to check a rule on their noise with ``study``.

    A replicate draws two groups from the samples, so every feature is null, with its real
    correlations and tails. Some features then get a fold change, and each is tested by Student's
    t. The covariates are a feature's mean and sd over both groups, which say nothing of a null t.

    Args:
        samples: Of shape (features, samples), all of one condition: log2 values, or counts.
        size: Samples in each group.
        share: Of the features that get a signal. A feature's chance is twice this times the rank
            of its mean, from 0 to 1.
        spread: The sd of the signals' log2 fold changes.
        counts: Whether the samples are counts. A fold change then thins the lower group's counts,
            and the test is of log2(1 + count / depth), with the relative depths before thinning.
        earlier_study: Whether to add a third covariate: the z of two more groups, of other samples,
            in which the same features have the same fold changes.
        positive: Whether every fold change is upwards.

    Returns:
        A function from a key to `Data`.

    Examples:
        >>> samples = np.random.default_rng(0).normal(size=(500, 12))
        >>> data = split_scenario(samples, size=5)(jax.random.key(0))
        >>> data.z.shape, data.x.shape
        ((500,), (500, 2))
    """
    values = _checked_samples(samples, counts)
    studies = 2 if earlier_study else 1
    _check_settings(size, share, spread, values.shape[1], 2 * studies)
    chance = 2 * share * np.asarray(rankdata(values.mean(1))) / len(values)

    def scenario(key: PRNGKeyArray) -> Data:
        group_key, signal_key, effect_key, thinning_key = jax.random.split(key, 4)
        drawn = jax.random.choice(group_key, values.shape[1], (studies, 2, size), replace=False)
        matrix = jnp.asarray(values)
        signal = jax.random.bernoulli(signal_key, jnp.asarray(chance, matrix.dtype))
        effect = jnp.where(signal, spread * jax.random.normal(effect_key, signal.shape), 0)
        effect = jnp.abs(effect) if positive else effect

        def one_study(key: PRNGKeyArray, groups: Array) -> tuple[Array, list[Array]]:
            if counts:
                groups = _thinned_logs(key, groups, effect)
            else:
                groups = groups.at[:, 1].add(effect[:, None])
            z = _t_as_z(_student_t(groups), 2 * size - 2)
            return z, [groups.mean((1, 2)), groups.std((1, 2))]

        z, covariates = one_study(thinning_key, matrix[:, drawn[0]])
        if earlier_study:
            covariates.append(
                one_study(jax.random.fold_in(thinning_key, 1), matrix[:, drawn[1]])[0]
            )
        return Data(z, jnp.column_stack(covariates), None, signal)

    return scenario


def _checked_samples(samples: ArrayLike, counts: bool) -> np.ndarray:
    try:
        values = np.array(samples, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"samples must hold numbers only, with no names: {error}") from error
    if values.ndim != 2 or not values.size:
        raise ValueError(f"samples must have shape (features, samples); got {values.shape}")
    if bad := np.sum(~np.isfinite(values).all(1)):
        raise ValueError(f"samples has NaN or infinity in {bad:,} features; drop or fill them")
    if counts and ((values < 0) | (values % 1 > 0)).any():
        raise ValueError("with counts=True, samples must hold whole numbers, none negative")
    if counts and not values.any(0).all():
        raise ValueError(f"sample {values.any(0).argmin()} (from 0) has no counts; drop it")
    return values


def _check_settings(size: int, share: float, spread: float, available: int, groups: int) -> None:
    if not isinstance(size, numbers.Integral) or not 2 <= size <= available // groups:
        most = "half" if groups == 2 else "a quarter"
        raise ValueError(
            f"size must be a whole number from 2 to {most} of the {available} samples, which are "
            f"the columns; got {size!r}"
        )
    if not 0 <= share <= 1:
        raise ValueError(f"share must lie from 0 to 1; got {share!r}")
    if not 0 < spread < math.inf and not (spread == share == 0):
        raise ValueError(f"spread must be positive and finite; got {spread!r}")


def _thinned_logs(key: PRNGKeyArray, groups: Float[Array, "n 2 size"], effect: Array) -> Array:
    """Counts cannot be raised without changing their noise, so the other group is lowered."""
    depth = groups.sum(0, keepdims=True)
    lower = jnp.arange(len(groups)), (effect < 0).astype(int)
    kept = jax.random.binomial(key, groups[lower], 2 ** -jnp.abs(effect)[:, None])
    groups = groups.at[lower].set(kept.astype(groups.dtype))
    return jnp.log2(1 + groups * depth.mean() / depth)


def _student_t(groups: Float[Array, "n 2 size"]) -> Float[Array, " n"]:
    # A constant feature is then exactly 0, and no ratio of rounding errors.
    groups = groups - groups[:, :1, :1]
    difference = groups[:, 1].mean(1) - groups[:, 0].mean(1)
    error = jnp.sqrt(groups.var(2, ddof=1).sum(1) / groups.shape[2])
    return jnp.where(difference == 0, 0, difference / error)


def _t_as_z(t: Float[Array, " n"], freedom: int) -> Float[Array, " n"]:
    """The z with the same tail area."""
    ratio = t**2 / freedom
    # Each form of the incomplete beta function is accurate on its own side.
    inner = 1 - betainc(0.5, freedom / 2, 1 / (1 + 1 / ratio))
    p = jnp.where(jnp.abs(t) < 1, inner, betainc(freedom / 2, 0.5, 1 / (1 + ratio)))
    far = jnp.sqrt((freedom - 0.5) * jnp.log1p(ratio))
    return jnp.sign(t) * jnp.minimum(jnp.where(p > _LEAST_TAIL, -ndtri(p / 2), far), MAX_Z)
