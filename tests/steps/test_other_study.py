"""Shared noise against the correlation that was simulated."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax import steps

N = 40_000


def studies(correlation, seed=0, share=0.1):
    """Two z with effects in common, and which tests are null."""
    rng = np.random.default_rng(seed)
    noise = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], N).T
    effect = (rng.random(N) < share) * rng.normal(0, 3, N)
    return *(noise + effect), effect == 0


def test_it_finds_the_correlation_of_the_noise_and_not_of_the_signals():
    truth = np.array([-0.7, -0.3, 0, 0.5, 0.9])
    z, other, _ = map(np.float32, zip(*map(studies, truth), strict=True))
    assert np.corrcoef(z[2], other[2])[0, 1] > 0.4
    found = jax.jit(jax.vmap(steps.null_correlation))(z, other)
    assert found.dtype == np.float32
    assert_allclose(found, truth, atol=0.05)


def test_neither_null_need_be_standard():
    z, other, _ = studies(0.6, share=0)
    noise = steps.shared_noise(1.3 * z + 0.3, 0.8 * other - 0.2, xp=np)
    assert_allclose(noise, [0.6, 0.6 * 0.8 / 1.3, 0], atol=0.02)


def test_missing_and_excluded_rows_play_no_part():
    z, other, _ = studies(0.5)
    kept = np.arange(N) % 3 > 0
    wanted = steps.null_correlation(z[kept], other[kept])
    assert_allclose(steps.null_correlation(z, np.where(kept, other, np.nan)), wanted, rtol=1e-4)
    assert_allclose(steps.null_correlation(z, np.where(kept, other, z), kept), wanted, rtol=1e-4)
    assert steps.shared_noise(z, np.nan * other, xp=np) == (0, 0, 0)


@pytest.mark.parametrize("correlation", [-0.7, 0.5])
def test_what_is_left_says_nothing_of_a_null_z_and_still_marks_signals(correlation):
    z, other, null = studies(correlation)
    left = np.asarray(steps.decorrelate(z, other, df=np.inf))
    assert abs(stats.pearsonr(left[null], z[null]).statistic) < 0.04
    assert left[~null].std() > 1.7 * left[null].std()


def spread_in_the_tail(z, left):
    return np.sqrt(np.mean(left[abs(z) > 2.5] ** 2) / np.mean(left[abs(z) < 1] ** 2))


def test_t_tests_with_one_control_group_share_its_variance_too():
    control, *treated = np.random.default_rng(1).normal(size=(3, 3, 200_000))
    tests = (stats.ttest_ind(group, control) for group in treated)
    z, other = (np.sign(t.statistic) * stats.norm.isf(t.pvalue / 2) for t in tests)
    noise = steps.shared_noise(z, other, xp=np)._replace(widening=0.0)
    linear, scaled = (steps.decorrelate(z, other, noise, df, xp=np) for df in (np.inf, 4))
    assert spread_in_the_tail(z, linear) > 1.2
    assert spread_in_the_tail(z, scaled) == pytest.approx(1, abs=0.05)
    assert 0.9 < spread_in_the_tail(z, steps.decorrelate(z, other, noise, xp=np)) < 1.05


def test_a_widening_is_measured():
    z, own = np.random.default_rng(2).normal(size=(2, N))
    other = 0.3 * z + own * np.sqrt(1 + 0.1 * z**2)
    assert spread_in_the_tail(z, other - 0.3 * z) > 1.25
    assert spread_in_the_tail(z, steps.decorrelate(z, other, df=np.inf, xp=np)) < 1.1
