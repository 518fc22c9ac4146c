import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.procedures import pool
from neurt_jax.steps.prior.network import for_training

TESTS, ROOM, CONFIG = 100_000, 8000, nj.Config()
FOLD, NUMBERS = np.arange(TESTS) % 5, np.arange(1, TESTS + 1)


@jax.jit
def counts(z, salt=np.uint32(7)):  # noqa: B008
    tallies = pool.tally(z, FOLD, jnp.ones(TESTS, bool), CONFIG)
    return pool.drawn(salt, tallies, z, FOLD, NUMBERS, ROOM, CONFIG)


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 1])
def test_a_draw_fits_its_room_and_stands_for_every_part_of_the_table(share):
    rng = np.random.default_rng(0)
    z = rng.normal(size=TESTS) + 4 * (rng.random(TESTS) < share)
    stands_for, plain = jax.device_get(counts(z))
    assert 0.55 * ROOM < np.count_nonzero(stands_for) <= ROOM
    for part in (abs(z) > 2, np.isfinite(z), FOLD == 2):
        assert_allclose(stands_for[part].sum(), part.sum(), rtol=0.1)
    # The plain part of the draw owes nothing to z.
    assert_array_equal(plain, counts(0 * z)[1])
    assert (stands_for[plain] > 0).all()
    if share == 0.01:
        assert (stands_for[z > 4] > 0).mean() > 0.9


def test_the_quick_gradient_of_training_is_jaxs_own():
    network, rng = nj.steps.PriorNetwork(), np.random.default_rng(0)
    x = rng.normal(size=(9, 3)).astype(np.float32)
    shapes = jax.eval_shape(lambda: nj.steps.init_network(network, jax.random.key(0), x))
    params = jax.tree.map(lambda own: rng.normal(size=own.shape).astype(np.float32), shapes)

    def gradient(module):
        return jax.jit(jax.grad(lambda p: jnp.sin(module.apply({"params": p}, x)).sum()))(params)

    assert for_training(network) != network
    both = gradient(for_training(network)), gradient(network)
    jax.tree.map(lambda ours, theirs: assert_allclose(ours, theirs, 1e-4, 1e-4), *both)
