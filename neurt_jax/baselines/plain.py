"""Procedures that ignore covariates."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, Fit, fit
from neurt_jax.procedures.inputs import checked_labels


def as_p_values(p: ArrayLike) -> Array:
    """A vector of floats, or an error."""
    p = jnp.asarray(p)
    if p.ndim != 1 or not p.size:
        raise ValueError(f"p must have shape (n,), n >= 1; got {p.shape}")
    return p.astype(p.dtype if p.dtype == jnp.float64 else jnp.float32)


def real_rows(p: Array, where: ArrayLike | None) -> Array:
    """Which rows are tests, or an error."""
    real = jnp.ones(len(p), bool) if where is None else jnp.asarray(where)
    checked_labels("where", real, p, jnp.bool_, "booleans")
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
