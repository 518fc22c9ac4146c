"""The controls' null, against SciPy's distributions. One program serves most of these tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax import steps
from neurt_jax.steps.densities.tails import t_as_z

N = 4000
rng = np.random.default_rng(35)
X, NOISE = rng.normal(size=(N, 2)), rng.normal(size=N)
SE = 0.12 * np.exp(0.8 * rng.normal(size=N))
pytestmark = pytest.mark.many_fits


@jax.jit
def calibrated(z, count, at, x=X, se=None):
    null = steps.control_null(z, jnp.arange(N) < count, x, se)
    return steps.calibrate(null, at, x, se)


def upper_p(z, count, at):
    """For a typical test."""
    return stats.norm.sf(np.median(calibrated(z, count, np.full(N, float(at)))))


@pytest.mark.parametrize("df", [3, 10, 100])
def test_the_normal_score_of_a_t(df):
    t = np.linspace(-6, 6, 25)
    assert_allclose(
        t_as_z(t, 1 / df), np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), df)), atol=0.04
    )


@pytest.mark.parametrize(
    ("centre", "sd"),
    [(0, 1), (1000, 50), (0.8 * X[:, 0], np.exp(0.3 * X[:, 1])), (0, 0.7 + 0.2 * X[:, 0] ** 2)],
    ids=["standard", "other units", "follows", "curved"],
)
def test_many_controls_give_back_the_noise(centre, sd):
    z = centre + sd * NOISE
    assert np.std(calibrated(z, 3000, z) - NOISE) < 0.1


def test_bias_that_the_standard_errors_leave_out():
    z = (0.25 + np.hypot(0.2, SE) * NOISE) / SE
    assert np.std(calibrated(z, 1000, z, se=SE) - NOISE) < 0.12
    assert np.std(calibrated(z, 1000, z) - NOISE) > 0.3
    assert np.std(calibrated(NOISE, 1000, NOISE, se=SE) - NOISE) < 0.12


@pytest.mark.parametrize("count", [10, 30, 300])
def test_p_is_valid_over_draws_of_the_controls_and_no_smaller_than_the_predictive_t(count):
    """The chance that a new null passes a threshold is its normal tail, averaged over controls."""
    draws, grid = np.random.default_rng(count).normal(size=(60, N)), np.linspace(-8, 8, N)
    sizes, ratios = [], []
    for z in draws:
        p = 2 * stats.norm.sf(abs(calibrated(z, count, grid, x=None)))
        sizes.append(stats.norm.pdf(grid) @ (p < 0.01) * (grid[1] - grid[0]))
        t = (grid - z[:count].mean()) / z[:count].std(ddof=1) / (1 + 1 / count) ** 0.5
        ratios.append(np.median((p / (2 * stats.t.sf(abs(t), count - 1)))[abs(abs(t) - 3) < 0.1]))
    assert 0.0005 < np.mean(sizes) < 0.011
    assert np.median(ratios) > 0.9


@pytest.mark.parametrize(
    "law", [stats.t(3), stats.gamma(3), stats.laplace()], ids=lambda d: d.dist.name
)
def test_a_tail_is_no_lighter_than_the_controls_show(law):
    z = law.rvs(N, random_state=1)
    for tail in (0.02, 0.003, 0.0003):
        assert 0.6 * tail < upper_p(z, N, law.isf(tail)) < 5 * tail


def test_each_side_has_a_tail_of_its_own():
    z = np.where(NOISE > 0, stats.t(3).ppf(stats.norm.cdf(NOISE)), NOISE)
    assert upper_p(z, N, 4) > 30 * upper_p(-z, N, 4)


@pytest.mark.parametrize(("count", "place"), [(120, 4.5), (4, 30.0)])
def test_a_cluster_of_controls_in_the_tail_counts_there(count, place):
    z = np.where(np.arange(N) < count, place, NOISE)
    assert upper_p(z, N, 0.9 * place) > 0.75 * count / N  # 120 less two standard errors is 98.


def test_a_test_far_from_the_controls_in_its_covariates_gets_a_larger_p():
    order = np.argsort(abs(X[:, 0]))
    found = calibrated(NOISE, 100, np.full(N, 3.5), x=X[order])
    assert np.median(found[-200:]) < np.median(found[:200]) - 0.3


def test_where_the_controls_are_tied_a_small_z_is_no_signal():
    is_low = X[:, 0] > 0.8
    x = np.column_stack([is_low, X[:, 1]])
    assert calibrated(np.where(is_low, 0, NOISE), 300, np.full(N, 0.7), x=x).max() < 1.7


@pytest.mark.parametrize("cut", [0.2, 0.8, 1.5])
def test_tied_controls_leave_float32_as_good_as_float64(cut):
    is_low = X[:, 0] > cut
    arguments = np.where(is_low, 0, NOISE), 2000, NOISE, np.column_stack([is_low, X[:, 1]])
    with jax.enable_x64():
        wanted = np.asarray(calibrated(*arguments))
    assert_allclose(calibrated(*arguments), wanted, atol=1e-3)


def test_one_wild_control_does_not_widen_the_rest():
    assert upper_p(np.append(np.inf, NOISE[1:]), 500, 4) < 0.005


def test_unsigned_statistics_have_a_symmetric_null():
    z = abs(2 * NOISE)
    null = jax.jit(lambda z: steps.control_null(z, jnp.arange(N) < 3000, unsigned=True))(z)
    found = jax.jit(steps.calibrate)(null, np.array([-4.0, 0.0, 1.0, 4.0]))
    assert_allclose(found, [-2, 0, 0.5, 2], atol=0.08)


def test_only_the_controls_z_count_and_the_map_is_increasing():
    grid = np.linspace(-50, 50, N)
    found = calibrated(NOISE, 50, grid, x=None)
    assert (found == calibrated(np.where(np.arange(N) < 50, NOISE, np.nan), 50, grid, x=None)).all()
    assert (np.diff(found) > 0).all()


@pytest.mark.parametrize(("z", "count"), [(NOISE, 9), (0 * NOISE, 500)], ids=["few", "tied"])
def test_controls_that_show_nothing_give_nan(z, count):
    assert np.isnan(calibrated(z, count, NOISE)).all()


def test_a_null_asks_for_what_it_was_fitted_with():
    null = jax.eval_shape(steps.control_null, NOISE, NOISE > 0, X, SE)
    with pytest.raises(ValueError, match="needs them as se"):
        jax.eval_shape(steps.calibrate, null, NOISE, X)
    with pytest.raises(ValueError, match="x has 1 columns"):
        jax.eval_shape(steps.calibrate, null, NOISE, X[:, 0], SE)
