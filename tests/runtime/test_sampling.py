import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.runtime import sampling
from neurt_jax.runtime.arguments import as_arrays, as_tests

TESTS, SIZE = 100_000, 8000
KEY, CONFIG = jax.random.key(7), nj.Config(max_tests=SIZE)
FOLD, NUMBERS = np.arange(TESTS) % 5, np.arange(1, TESTS + 1)


@jax.jit
def counts(z):
    tallies = sampling.tally(z, FOLD, jnp.ones(TESTS, bool), CONFIG)
    return sampling.draw(KEY, tallies, z, FOLD, NUMBERS, CONFIG)


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 1])
def test_a_draw_fits_its_size_and_stands_for_every_part_of_the_table(share):
    rng = np.random.default_rng(0)
    z = rng.normal(size=TESTS) + 4 * (rng.random(TESTS) < share)
    stands_for, uniform = jax.device_get(counts(z))
    assert 0.55 * SIZE < np.count_nonzero(stands_for) <= SIZE
    for part in (abs(z) > 2, np.isfinite(z), FOLD == 2):
        assert_allclose(stands_for[part].sum(), part.sum(), rtol=0.1)
    # The uniform part of the draw owes nothing to z.
    assert_array_equal(uniform, counts(0 * z)[1])
    assert (stands_for[uniform] > 0).all()
    if share == 0.01:
        assert (stands_for[z > 4] > 0).mean() > 0.9


def test_the_sample_holds_each_drawn_test_once_in_an_order_that_is_blind_to_its_weight():
    z = np.sort(np.random.default_rng(0).normal(size=TESTS) * 1.5).astype(np.float32)
    draw = jax.jit(
        lambda z: as_tests(as_arrays(z, z, None)).training_sample(KEY, jnp.asarray(FOLD), CONFIG)
    )
    sample, weight = jax.device_get(draw(z)), np.asarray(counts(z)[0])
    rows = sample.row[: np.count_nonzero(weight)]
    assert_array_equal(np.sort(rows), np.flatnonzero(weight))
    assert_array_equal(sample.sampling_weight, np.pad(weight[rows], (0, SIZE - len(rows))))
    assert_array_equal(sample.z[: len(rows)], z[rows])
    for column in (rows, weight[rows]):
        assert abs(np.corrcoef(column, np.arange(len(rows)))[0, 1]) < 0.05
