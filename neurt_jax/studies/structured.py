"""Problems whose covariates have a structure. Each has 5,000 tests, and signals at z = ±2.5."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from neurt_jax.studies.hard import BLOCKS
from neurt_jax.studies.scenarios import Scenario, two_groups_scenario

_TESTS = len(BLOCKS)
_SIDE, _RANK, _DIMENSIONS = 12, 8, 384


def _images(key: PRNGKeyArray) -> tuple[Array, None, Array]:
    """Noise, and a bar of five pixels anywhere in it. An upright bar makes a signal likely."""
    noise_key, place_key, upright_key = jax.random.split(key, 3)
    is_upright = jax.random.bernoulli(upright_key, 0.3, (_TESTS,))
    centre = jax.random.randint(place_key, (2, _TESTS, 1, 1), 2, _SIDE - 2)
    down, across = jnp.abs(jnp.indices((_SIDE, _SIDE))[:, None] - centre)
    bar = jnp.where(
        is_upright[:, None, None], (across == 0) & (down <= 2), (down == 0) & (across <= 2)
    )
    images = jax.random.normal(noise_key, bar.shape) / 2 + 2 * bar.astype(float)
    return images[..., None], None, jnp.where(is_upright, 0.5, -4.0)


def _embeddings(key: PRNGKeyArray) -> tuple[Array, None, Array]:
    """Eight factors, spread over all the dimensions with as much noise. Two of them interact."""
    factor_key, loading_key, noise_key = jax.random.split(key, 3)
    factors = jax.random.normal(factor_key, (_TESTS, _RANK))
    loadings = jax.random.normal(loading_key, (_RANK, _DIMENSIONS)) / _RANK**0.5
    x = factors @ loadings + jax.random.normal(noise_key, (_TESTS, _DIMENSIONS))
    return x, None, 2 * factors[:, 0] + 2 * factors[:, 1] * factors[:, 2] - 3.2


def _two_levels(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """x describes each test and aux its group. The groups also differ in ways that aux misses."""
    test_key, group_key = jax.random.split(key)
    x = jax.random.normal(test_key, (_TESTS, 10))
    by_group = jax.random.normal(group_key, (int(BLOCKS.max()) + 1, 4))[BLOCKS]
    aux, unobserved = by_group[:, :3], by_group[:, 3]
    return x, aux, x[:, 0] + 1.2 * aux[:, 0] + x[:, 1] * aux[:, 1] + unobserved / 2 - 2.6


STRUCTURED: dict[str, Scenario] = {
    "images": two_groups_scenario(_images),
    "embeddings": two_groups_scenario(_embeddings),
    "two_levels": two_groups_scenario(_two_levels),
}
"""x as images of shape (12, 12, 1), which need a network of your own; x as 384 dimensions of rank
8 plus noise; and x for each test with aux for each of the groups in ``BLOCKS``."""
