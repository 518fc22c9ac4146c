"""Procedures that ignore covariates."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, Fit, fit


def as_p_values(p: ArrayLike) -> Array:
    """A vector of floats, or an error."""
    p = jnp.asarray(p)
    if p.ndim != 1 or not p.size:
        raise ValueError(f"p must have shape (n,), n >= 1; got {p.shape}")
    return p.astype(p.dtype if p.dtype == jnp.float64 else jnp.float32)


def all_valid(p: Array) -> Array:
    """Whether every p lies in [0, 1]."""
    return ((p >= 0) & (p <= 1)).all()


def bh(p: ArrayLike) -> Float[Array, " n"]:
    """Benjamini-Hochberg q-values. If any p is NaN or outside [0, 1], all are 1.

    Args:
        p: p-values, of shape (n,).

    Returns:
        For each test, the least n p / rank(p) over the tests at least as weak.

    Examples:
        >>> bh([0.25, 0.0625, 0.75, 1.0]).tolist()
        [0.5, 0.25, 1.0, 1.0]
    """
    p = as_p_values(p)
    return jnp.where(all_valid(p), steps.weighted_qvalues(p, jnp.ones_like(p)), 1)


def storey_bh(p: ArrayLike, threshold: float = 0.5) -> Float[Array, " n"]:
    """BH q-values times Storey's null share, (1 + #{p > threshold}) / (n (1 - threshold)).

    Args:
        p: p-values, of shape (n,).
        threshold: Larger p are counted as null.

    Returns:
        q-values.

    Examples:
        >>> storey_bh([0.125, 0.25, 0.25, 0.25]).tolist()
        [0.125, 0.125, 0.125, 0.125]
    """
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie strictly between 0 and 1; got {threshold}")
    p = as_p_values(p)
    share = (1 + (p > threshold).sum()).astype(p.dtype) / (len(p) * (1 - threshold))
    return jnp.where(all_valid(p), jnp.minimum(share, 1) * bh(p), 1)


def two_groups(key: PRNGKeyArray, z: ArrayLike, config: Config = DEFAULT) -> Fit:
    """The two-groups model with one prior for all tests: ``fit`` without covariates.

    Args:
        key: Decides the order of visits.
        z: Test statistics, of shape (n,).
        config: Static settings.

    Returns:
        A `Fit`.

    Examples:
        >>> import jax
        >>> z = jax.random.normal(jax.random.key(0), (5000,)).at[:500].add(5)
        >>> bool((two_groups(jax.random.key(1), z).qvalue[:500] <= 0.1).mean() > 0.95)
        True
    """
    return fit(key, z, None, None, config)
