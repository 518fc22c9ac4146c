"""Methods to compare with, in JAX. They work under `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.config import DEFAULT, Config
from neurt_jax.procedures.inputs import check_labels
from neurt_jax.procedures.posterior import Fit
from neurt_jax.runtime.arguments import as_array
from neurt_jax.runtime.compiling import Compiled
from neurt_jax.runtime.entry_points import fit
from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.arrays import placed
from neurt_jax.steps.prior.network import Params

__all__ = ["bh", "neural_fdr", "storey_bh", "two_groups"]


def as_p_values(p: ArrayLike) -> Array:
    """A vector of floats, or an error."""
    p = jnp.asarray(p)
    if p.ndim != 1 or not p.size:
        raise ValueError(f"p must have shape (n,), n >= 1; got {p.shape}")
    return p.astype(p.dtype if p.dtype == jnp.float64 else jnp.float32)


def real_rows(p: Array, where: ArrayLike | None) -> Array:
    """Which rows are tests, or an error."""
    real = jnp.ones(len(p), bool) if where is None else jnp.asarray(where)
    check_labels("where", real, p, jnp.bool_, "booleans")
    return real


def all_valid(p: Array, real: Array) -> Array:
    """Whether every test's p lies in [0, 1]."""
    return ((p >= 0) & (p <= 1)).all(where=real)


def bh(p: ArrayLike, *, where: ArrayLike | None = None) -> Float[Array, " n"]:
    """Benjamini-Hochberg q-values. If any p is NaN or outside [0, 1], all are 1.

    Args:
        p: p-values, of shape (n,).
        where: Booleans of shape (n,). False rows are padding: they may hold NaN, and get 1.

    Returns:
        For each test, the least n p / rank(p) over the tests at least as weak.

    Examples:
        >>> bh([0.25, 0.0625, 0.75, 1.0]).tolist()
        [0.5, 0.25, 1.0, 1.0]
    """
    p = as_p_values(p)
    real = real_rows(p, where)
    return jnp.where(all_valid(p, real), steps.weighted_qvalues(p, jnp.ones_like(p), where=real), 1)


def storey_bh(
    p: ArrayLike, threshold: float = 0.5, *, where: ArrayLike | None = None
) -> Float[Array, " n"]:
    """BH q-values times Storey's null share, (1 + #{p > threshold}) / (n (1 - threshold)).

    Args:
        p: p-values, of shape (n,).
        threshold: Larger p are counted as null.
        where: Booleans of shape (n,). False rows are padding: they may hold NaN, and get 1.

    Returns:
        q-values.

    Examples:
        >>> storey_bh([0.125, 0.25, 0.25, 0.25]).tolist()
        [0.125, 0.125, 0.125, 0.125]
    """
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie strictly between 0 and 1; got {threshold}")
    p = as_p_values(p)
    real = real_rows(p, where)
    nulls, tests = (rows.sum().astype(p.dtype) for rows in (real & (p > threshold), real))
    share = jnp.minimum((1 + nulls) / (tests * (1 - threshold)), 1)
    return jnp.where(all_valid(p, real) & real, share * bh(p, where=real), 1)


def two_groups(
    key: PRNGKeyArray, z: ArrayLike, config: Config = DEFAULT, *, where: ArrayLike | None = None
) -> Fit:
    """The two-groups model with one prior for all tests: ``fit`` without covariates.

    Args:
        key: Decides the order of visits.
        z: Test statistics, of shape (n,).
        config: Static settings.
        where: Booleans of shape (n,). False rows are padding: they may hold NaN, and get 1.

    Returns:
        A `Fit`.

    Examples:
        >>> import jax
        >>> z = jax.random.normal(jax.random.key(0), (5000,)).at[:500].add(5)
        >>> bool((two_groups(jax.random.key(1), z).qvalue[:500] <= 0.1).mean() > 0.95)
        True
    """
    return fit(key, z, None, None, config, where=where)


_FOLDS, _LAYERS, _WIDTH = 3, 10, 10
_MULTIPLIER = 20.0  # Of the constraint on the mirror estimate.
_SHARPNESS = 5.0  # The smoothed counts change over this fraction of a typical threshold.
_CLUSTERS, _LLOYD_STEPS, _THRESHOLDS = 5, 10, 64
_FEWEST = 2 * _FOLDS * _CLUSTERS
_LEARNING_RATE, _BATCH = 0.01, 10_000


class _Threshold(nn.Module):
    """A p-value threshold in (0, 0.5) for each test."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for _ in range(_LAYERS):
            x = nn.leaky_relu(nn.Dense(_WIDTH, kernel_init=nn.initializers.he_normal())(x), 0.2)
        return 0.5 * nn.sigmoid(nn.Dense(1, kernel_init=nn.initializers.zeros)(x)[:, 0] - 3)


def _first_thresholds(p: Array, x: Array, used: Array, level: float) -> Array:
    """Storey's threshold within each k-means cluster, smoothed over the clusters."""

    def distances(centres: Array) -> Array:
        return (centres**2).sum(1)[None] - 2 * x @ centres.T

    def clusters(far: Array) -> Array:
        return jax.nn.one_hot(far.argmin(1), _CLUSTERS, dtype=x.dtype) * used[:, None]

    def lloyd(_: int, centres: Array) -> Array:
        members = clusters(distances(centres))
        return members.T @ x / jnp.maximum(members.sum(0), 1)[:, None]

    far = distances(loops.fori_loop(0, _LLOYD_STEPS, lloyd, x[:_CLUSTERS]))
    members = clusters(far).T
    grid = jnp.geomspace(level / used.sum().astype(x.dtype), 0.45, _THRESHOLDS, dtype=x.dtype)[None]
    discoveries, nulls = (
        members @ (p[:, None] <= grid).astype(x.dtype),
        members @ (p > 0.5).astype(x.dtype),
    )
    holds = 2 * (1 + nulls[:, None]) * grid <= level * discoveries
    return jax.nn.softmax(-far) @ jnp.where(holds, grid, grid[0, 0]).max(1)


def _descend(loss: Callable[[Params], Array], params: Params, steps: int) -> Params:
    optimizer = optax.adagrad(_LEARNING_RATE, initial_accumulator_value=0.0)

    def step(_: int, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return loops.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]


def _learn(
    key: Array, p: Array, x: Array, used: Array, level: float, steps: int
) -> Callable[[Array], Array]:
    network, start = _Threshold(), _first_thresholds(p, x, used, level)

    def threshold(params: Params, x: Array) -> Array:
        return cast(Array, network.apply(params, x))

    def shortfall(params: Params) -> Array:
        cutoff, scale = threshold(params, x), _SHARPNESS / start.mean(where=used)
        discoveries, mirrored = (
            jax.nn.sigmoid(scale * (cutoff - v)).mean(where=used) for v in (p, 1 - p)
        )
        return _MULTIPLIER * jax.nn.relu(mirrored - level * discoveries) - discoveries

    def misfit(params: Params) -> Array:
        return jnp.mean(jnp.log(threshold(params, x) / start + 1e-12) ** 2, where=used)

    params = _descend(misfit, network.init(key, x[:1]), steps // 2)
    return functools.partial(threshold, _descend(shortfall, params, steps))


def _rescaled(needed: Array, p: Array, threshold: Array, used: Array) -> Array:
    """The least mirror estimate in the tuning fold, over the scalings of at least ``needed``."""
    scalings, mirrored = (jnp.sort(jnp.where(used, v / threshold, jnp.inf)) for v in (p, 1 - p))
    estimate = jnp.searchsorted(mirrored, scalings, side="right") / jnp.arange(1, len(p) + 1)
    estimate = jnp.where(jnp.arange(len(p)) < used.sum(), estimate, 1)
    least = jnp.append(jax.lax.cummin(estimate.astype(p.dtype), reverse=True), 1)
    return jnp.minimum(least[jnp.searchsorted(scalings, needed)], 1)


def neural_fdr(
    key: PRNGKeyArray,
    p: ArrayLike,
    x: ArrayLike,
    *,
    level: float = 0.1,
    steps: int = 400,
    where: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """NeuralFDR: a network gives each test a threshold t(x) for its p.

    It maximises the smoothed count of p < t(x), subject to the count of p > 1 - t(x) being at most
    ``level`` times that. Of three folds, one trains it, one rescales t until that mirror estimate
    is alpha, and one is tested; they then change places. As in the paper, the estimate has no
    added 1, so its FDR runs over alpha when discoveries are few.

    Args:
        key: Decides the folds and the starting weights.
        p: p-values, of shape (n,), with n at least 30.
        x: Covariates, of shape (n,) or (n, d).
        level: The FDR that the thresholds are trained for.
        steps: Of Adagrad, each on at most 10,000 tests. The paper trains for far longer.
        where: Booleans of shape (n,). False rows are padding: they may hold NaN, and get 1.
            With fewer than 30 others, all get 1.

    Returns:
        The least alpha at which each test is a discovery; all 1 if any input is not valid.

    Examples:
        >>> p = jnp.linspace(0, 1, 300) ** 6
        >>> qvalue = neural_fdr(jax.random.key(0), p, jnp.zeros(300), steps=2)
        >>> bool(qvalue[0] < 0.1 < qvalue[-1])
        True
    """
    p, x = as_p_values(p), as_array("x", x)
    if x.ndim not in (1, 2) or len(x) != len(p) or len(p) < _FEWEST:
        raise ValueError(
            f"x must have a row for each of at least 30 p; got {x.shape} and {p.shape}"
        )
    x = x.reshape(len(p), -1).astype(p.dtype)
    return _neural_fdr(key, p, x, real_rows(p, where), level, steps)


@functools.partial(Compiled, static_argnums=(4, 5))
def _neural_fdr(key: Array, p: Array, x: Array, real: Array, level: float, steps: int) -> Array:
    order_key, network_key = jax.random.split(key)
    p, x, tests = jnp.where(real, p, 1), jnp.where(real[:, None], x, 0), real.sum()
    mean, sd = (f(x, 0, keepdims=True, where=real[:, None]) for f in (jnp.mean, jnp.std))
    scaled = (x - mean) / (sd + 1e-9)
    order = jax.random.permutation(order_key, len(p))
    order = order[jnp.argsort(~real[order], stable=True)]
    size, places = -(-tests // _FOLDS), jnp.arange(-(-len(p) // _FOLDS))
    # A fold that would fall short repeats its last test. Places beyond its size are not used.
    turns = size * jnp.arange(_FOLDS)[:, None] + places[None]
    folds = order[jnp.minimum(turns, tests - 1)]
    used = places < size

    def one_turn(number: Array) -> Array:
        tested, tuning, training = jnp.roll(folds, -number, axis=0)
        own_key, training = jax.random.fold_in(network_key, number), training[:_BATCH]
        threshold = _learn(own_key, p[training], scaled[training], used[:_BATCH], level, steps)
        needed = p[tested] / threshold(scaled[tested])
        return _rescaled(needed, p[tuning], threshold(scaled[tuning]), used)

    by_turn = hardware.map_leading(one_turn, jnp.arange(_FOLDS))
    qvalue = placed(
        jnp.ones_like(p), jnp.where(used[None] & (turns < tests), folds, len(p)), by_turn
    )
    return jnp.where(all_valid(p, real) & jnp.isfinite(x).all() & (tests >= _FEWEST), qvalue, 1)
