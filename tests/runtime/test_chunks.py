import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from neurt_jax.runtime.large import map_chosen_rows, map_rows


@pytest.mark.parametrize("share", [0, 0.3, 1])
@pytest.mark.parametrize("rows", [7, 200])
def test_only_chosen_rows_get_a_value(share, rows):
    x = np.arange(200, dtype=np.float32).reshape(100, 2)
    chosen = np.random.default_rng(0).random(100) < share
    found = map_chosen_rows(lambda x: x.sum(1), jnp.asarray(x), jnp.asarray(chosen), rows)
    assert_array_equal(found, np.where(chosen, x.sum(1), 0))


def test_chunks_keep_rows_in_order():
    rows = np.arange(3000.0).reshape(1000, 3)
    assert_array_equal(map_rows(lambda a: a.sum(1), jnp.asarray(rows), 130), rows.sum(1))
