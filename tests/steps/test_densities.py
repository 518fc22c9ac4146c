"""The null, predictive recursion and the likelihood ratio, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from neurt_jax import steps


def draw(n, seed=0, share=0.3, shift=3.0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n) + shift * (rng.random(n) < share)


def numpy_recursion(z, order):
    grid = np.linspace(-10, 10, 220)
    density, null = np.full(220, 0.05 / 20), 0.95
    for i, visited in enumerate(order):
        weight = (i + 3) ** -0.67
        joint = stats.norm.pdf(z[visited, None] - grid) * density
        joint_null = stats.norm.pdf(z[visited]) * null
        total = np.trapezoid(joint, grid) + joint_null
        density = (1 - weight) * density + weight * (joint / total[:, None]).mean(0)
        null = (1 - weight) * null + weight * (joint_null / total).mean()
    return grid, density / (1 - null), 1 - null


@pytest.mark.parametrize("max_steps", [None, 70])
@pytest.mark.parametrize(("double", "tolerance"), [(False, 2e-3), (True, 1e-9)])
def test_recursion_equals_a_numpy_loop(max_steps, double, tolerance):
    z = draw(300)
    with jax.enable_x64(double):
        order = steps.sweep_order(jax.random.key(0), len(z), 3, max_steps)
        mixture = jax.jit(steps.predictive_recursion)(z, order)
    grid, density, share = numpy_recursion(z, np.asarray(order))
    mass = density * np.diff(grid)[0] * np.r_[0.5, np.ones(218), 0.5]
    assert_allclose(mixture.signal_share, share, rtol=tolerance)
    assert_allclose(mixture.mass, mass, rtol=tolerance, atol=1e-20)


def test_each_sweep_visits_every_test_once():
    order = np.asarray(steps.sweep_order(jax.random.key(0), 50, 4)).reshape(4, 50)
    assert (np.sort(order) == np.arange(50)).all()
    assert (order[0] != order[1]).any()


def test_the_budget_bounds_the_recursion_for_any_n():
    assert steps.sweep_order(jax.random.key(0), 10**7, 5, 512).shape == (512, 128)


def test_unsigned_statistics_give_a_symmetric_f1():
    z = jnp.abs(draw(500))
    order = steps.sweep_order(jax.random.key(0), 500)
    mass = steps.predictive_recursion(z, order, symmetric=True).mass
    assert_allclose(mass, mass[::-1], rtol=1e-2, atol=1e-9)


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_one_sided_tests_put_no_mass_on_the_other_side(alternative, sign):
    order = steps.sweep_order(jax.random.key(0), 500)
    z = jnp.asarray(draw(500, shift=-3 * sign))
    mixture = steps.predictive_recursion(z, order, steps.flat_mixture(alternative))
    assert not mixture.mass[sign * mixture.shifts < 0].any()


def test_likelihood_ratio_equals_scipy_and_stays_finite():
    mixture = steps.flat_mixture(min_shift=1.0)
    z = np.linspace(-9.9, 9.9, 57)
    f1 = special.logsumexp(
        stats.norm.logpdf(z[:, None], np.array(mixture.shifts)), b=np.array(mixture.mass), axis=1
    )
    found = steps.log_likelihood_ratio(mixture, jnp.asarray(z))
    assert_allclose(found, f1 - stats.norm.logpdf(z), atol=2e-3)
    extreme = steps.log_likelihood_ratio(mixture, jnp.array([10.0, 20.0, 40.0]))
    assert np.isfinite(extreme).all()
    assert (np.diff(extreme) > 0).all()


def test_refit_finds_the_true_shift():
    z = jnp.asarray(draw(5000))
    prior = jnp.full(5000, special.logit(0.3))
    mixture = steps.refit_mixture(steps.flat_mixture(), z, prior, jnp.ones(5000), iterations=50)
    assert abs(mixture.mass @ mixture.shifts - 3) < 0.15


def test_empirical_null_ignores_signals():
    null = steps.empirical_null(jnp.asarray(0.6 + 0.8 * draw(30_000, share=0.08, shift=4)))
    assert_allclose(null, (0.6, 0.8), atol=0.04)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_tail_areas_equal_scipy(alternative):
    z = np.linspace(-8, 8, 41)
    p = {"two-sided": 2 * stats.norm.sf(abs(z)), "less": stats.norm.cdf(z)}
    p = p.get(alternative, stats.norm.sf(z))
    found, complement = steps.tail_areas(jnp.asarray(z), alternative)
    assert_allclose(found, p, rtol=1e-4)
    assert_allclose(complement, 1 - p, atol=1e-6)


def test_calibration_leaves_the_density_of_z_unchanged(x64):
    log_beta, ratio = jnp.log(jnp.array([[1.0, 3.0], [5.0, 2.0]])), jnp.log(jnp.array([0.5, 40.0]))
    moved = steps.discount_overlap(log_beta, ratio, jnp.array(0.2))
    assert_allclose(np.exp(steps.log_marginal_likelihood(*moved)), [0.875, 202 / 7])
    lowered = steps.exact_posterior_log_odds(*moved)
    assert (lowered < steps.exact_posterior_log_odds(log_beta, ratio)).all()
