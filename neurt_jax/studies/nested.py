"""Tests in families, whose discoveries are counted by family."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

_FAMILIES, _LARGEST, _CORRELATION = 1500, 40, 0.3


class DataInFamilies(NamedTuple):
    """One replicate, with the fields of `Data`. A study scores its families, and not its tests.

    A family is a discovery if any of its tests is, and a true one if any of its tests is a signal.
    """

    z: Float[Array, " n"]
    x: Float[Array, "n d"] | None
    aux: Float[Array, "n k"] | None
    signal: Bool[Array, " n"]
    oracle_lfdr: Float[Array, " n"] | None
    family: Int[Array, " n"]
    """Each test's family, from 0 and under n."""


def nested(key: PRNGKeyArray) -> DataInFamilies:
    """Families of 1 to 40 tests that share noise. x holds a covariate for each level."""
    # The sizes are quantiles of a geometric distribution, so that all replicates have one shape.
    sizes = np.ceil(np.log((np.arange(_FAMILIES) + 0.5) / _FAMILIES) / np.log(0.85))
    family = jnp.asarray(np.repeat(np.arange(_FAMILIES), np.minimum(sizes, _LARGEST).astype(int)))
    family_key, test_key = jax.random.split(key)
    upper, shared, is_active, side = jax.random.normal(family_key, (4, _FAMILIES))[:, family]
    lower, noise, has_signal = jax.random.normal(test_key, (3, len(family)))
    chance = jax.scipy.special.ndtr
    signal = (chance(is_active) < sigmoid(1.5 * upper - 3)) & (
        chance(has_signal) < sigmoid(1.5 * lower)
    )
    noise = _CORRELATION**0.5 * shared + (1 - _CORRELATION) ** 0.5 * noise
    z = noise + jnp.where(signal, 3 * jnp.sign(side), 0)
    return DataInFamilies(z, jnp.column_stack([upper, lower]), None, signal, None, family)
