import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import neurt_jax as nj
from neurt_jax.steps import mask_tests
from neurt_jax.studies import fdp_and_power

pytestmark = [pytest.mark.slow, pytest.mark.many_fits]

KEY = jax.random.key(0)
# One program serves every test here, and shows that the rule works under jit and vmap.
_batched = jax.jit(jax.vmap(nj.fit_masked, in_axes=(None, 0, None, None)))


def fit_masked(z, data):
    fit = _batched(KEY, jnp.asarray(z)[None], data.x[:, :10], data.aux)
    return jax.tree.map(lambda leaf: np.asarray(leaf[0]), fit)


@pytest.fixture(scope="module")
def masked(linear):
    return fit_masked(linear.z, linear)


@pytest.mark.parametrize("stage", [0, 2, 5])
def test_swapping_colours_leaves_the_order_so_far_unchanged(linear, masked, stage):
    view, red = mask_tests(linear.z, nj.Config().mask_for(1000))
    # Under p = 1e-6 a cell is so narrow that the float32 z of a partner may round out of it.
    swap = (masked.stage >= stage) & (abs(linear.z) < 4.9)
    swap &= np.random.default_rng(stage).random(1000) < 0.7
    z = jnp.where(swap, jnp.where(red, view.candidates[:, 1], view.candidates[:, 0]), linear.z)
    # Partners lie at the centres of their cells, and such ties would be taken for rounding.
    z *= 1 + swap * (abs(linear.z) < 3) * np.linspace(-1e-4, 1e-4, 1000, dtype=np.float32)
    assert_array_equal(mask_tests(z, nj.Config().mask_for(1000))[1] != red, swap)

    swapped, so_far = fit_masked(z, linear), masked.stage <= stage
    assert_array_equal(swapped.stage <= stage, so_far)
    assert_array_equal(swapped.stage[so_far], masked.stage[so_far])
    assert_array_equal(swapped.score[so_far], masked.score[so_far])
    assert (swapped.qvalue != masked.qvalue).any()


def test_it_finds_more_than_bh_and_only_red_tests(linear, masked):
    p = nj.steps.tail_areas(linear.z)[0]
    fdp, power = fdp_and_power(nj.select(masked, 0.1), linear.signal)
    assert fdp < 0.16
    assert power > fdp_and_power(nj.baselines.bh(p) <= 0.1, linear.signal)[1] + 0.05
    assert (masked.qvalue[p > 0.5] == 1).all()


def test_pure_noise_seldom_gives_a_discovery(linear):
    noise = np.random.default_rng(0).normal(size=(12, 1000)).astype(np.float32)
    assert sum(nj.select(fit_masked(z, linear), 0.1).any() for z in noise) <= 2


def test_p_of_zero_is_rejected_and_p_of_one_is_not(linear):
    fit = fit_masked(linear.z.at[:2].set(jnp.inf).at[2:50].set(0), linear)
    assert nj.select(fit)[:2].all()
    assert (fit.qvalue[2:50] == 1).all()


def test_nan_sets_the_status(linear):
    fit = fit_masked(linear.z.at[0].set(jnp.nan), linear)
    assert fit.status == nj.Status.NAN_STATISTIC
    assert (fit.qvalue == 1).all()
