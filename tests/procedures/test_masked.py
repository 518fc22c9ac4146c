"""The guarantee must not lean on the gate, so that is off here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.procedures.masked import unmasking_threshold
from neurt_jax.steps import mask_tests
from neurt_jax.studies import fdp_and_power, replicate

pytestmark = [pytest.mark.slow, pytest.mark.many_fits]

KEY, N = jax.random.key(0), 1200
CONFIG = nj.Config(gate=False, max_steps=200)
MASK = CONFIG.mask_for(N)


# One program serves every test here, and shows that the rule works under jit and vmap.
@jax.jit
@jax.vmap
def _batched(z, x, groups):
    return nj.fit_masked(KEY, z, x, None, CONFIG, groups=groups)


def fit_masked(z, x, groups=None):
    groups = np.arange(1, N + 1, dtype=np.int32) if groups is None else groups
    fits = _batched(jnp.asarray(z)[None], x[None], groups[None])
    return jax.tree.map(lambda leaf: np.asarray(leaf[0]), fits)


def first_rows(scenario, number=0):
    return jax.tree.map(lambda leaf: leaf[:N], replicate(KEY, scenario, number))


@pytest.fixture(scope="module")
def data():
    return first_rows("step")


@pytest.fixture(scope="module")
def masked(data):
    return fit_masked(data.z, data.x)


def test_discover_takes_the_same_path(data, used_once, as_fitted):
    result = nj.discover(data.z, x=data.x, rule="masked", config=CONFIG)
    rows, groups = as_fitted(result)
    masked = fit_masked(data.z[rows], data.x[rows], groups)
    assert_allclose(result.qvalue[rows], masked.qvalue, atol=0.01)
    assert_allclose(result.prior_mean[rows], masked.prior_mean, atol=0.002)


def test_the_threshold_parts_scores_that_lie_close_together():
    """Or rounding would decide which tests leave, and padding would change the fit."""
    score = np.append(np.linspace(0.002, 0.00201, 1000), -3).astype(np.float32)
    blue = np.cumsum(stats.logistic.cdf(-np.sort(score)))
    threshold = unmasking_threshold(jnp.asarray(score), jnp.ones(len(score), bool))
    assert (score <= threshold).sum() == np.searchsorted(blue, blue[-1] / 2) + 1


@pytest.mark.parametrize("stage", [0, 2, 5])
def test_swapping_colours_leaves_the_order_so_far_unchanged(data, masked, stage):
    view, red = mask_tests(data.z, MASK)
    # Under p = 1e-6 a cell is so narrow that the float32 z of a partner may round out of it.
    swap = (masked.stage >= stage) & (abs(data.z) < 4.9)
    swap &= np.random.default_rng(stage).random(N) < 0.7
    z = jnp.where(swap, jnp.where(red, view.candidates[:, 1], view.candidates[:, 0]), data.z)
    # Partners lie at the centres of their cells, and such ties would be taken for rounding.
    z *= 1 + swap * (abs(data.z) < 3) * np.linspace(-1e-4, 1e-4, N, dtype=np.float32)
    assert_array_equal(mask_tests(z, MASK)[1] != red, swap)

    swapped, so_far = fit_masked(z, data.x), masked.stage <= stage
    assert_array_equal(swapped.stage <= stage, so_far)
    assert_array_equal(swapped.stage[so_far], masked.stage[so_far])
    assert_array_equal(swapped.score[so_far], masked.score[so_far])
    assert (swapped.qvalue != masked.qvalue).any()


def test_q_values_are_the_count_of_colours_along_its_order(data, masked):
    p = 2 * stats.norm.sf(abs(data.z))
    # At 1,200 tests the red region ends at 0.5 too; a narrower one is in test_padding.py.
    red, blue, stretch = p <= 0.5, (p > 0.5) & (p <= 0.999), 0.499 / 0.5
    wanted, left, least = np.ones(N), red | blue, 1.0
    for stage, score in sorted({*zip(masked.stage[left], masked.score[left], strict=True)}):
        if (left & red).any():
            least = min(least, (1 + np.sum(left & blue)) / (stretch * np.sum(left & red)))
        wanted[left & red] = least
        left &= (masked.stage != stage) | (masked.score != score)
    assert_allclose(masked.qvalue, wanted, rtol=1e-5)


def test_it_finds_more_than_bh(data, masked):
    by_bh = stats.false_discovery_control(2 * stats.norm.sf(abs(data.z))) <= 0.1
    fdp, power = fdp_and_power(nj.select(masked, 0.1), data.signal)
    assert fdp < 0.16
    assert power > fdp_and_power(by_bh, data.signal)[1] + 0.05


def test_pure_noise_seldom_gives_a_discovery(data):
    noise = np.random.default_rng(0).normal(size=(12, N)).astype(np.float32)
    assert sum(nj.select(fit_masked(z, data.x), 0.1).any() for z in noise) <= 2


@pytest.mark.parametrize("scenario", ["z_1_decimal", "sign_test"])
def test_it_holds_on_a_lattice(scenario):
    tables = (first_rows(scenario, number) for number in range(8))
    found = [fdp_and_power(nj.select(fit_masked(t.z, t.x)), t.signal) for t in tables]
    fdr, power = np.mean(found, 0)
    assert fdr < 0.12
    assert power > 0.8


def test_p_of_zero_is_rejected_and_p_of_one_is_not(data):
    fit = fit_masked(data.z.at[:2].set(jnp.inf).at[2:50].set(0), data.x)
    assert nj.select(fit)[:2].all()
    assert (fit.qvalue[2:50] == 1).all()


def test_nan_sets_the_status(data):
    fit = fit_masked(data.z.at[0].set(jnp.nan), data.x)
    assert fit.status == nj.Status.NAN_STATISTIC
    assert (fit.qvalue == 1).all()
