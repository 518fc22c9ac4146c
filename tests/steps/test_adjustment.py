import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from neurt_jax import steps


@pytest.mark.parametrize("collinear", [False, True])
def test_paper_adjustment_equals_lstsq(collinear):
    rng = np.random.default_rng(0)
    aux, log_beta = rng.normal(size=(200, 3)), rng.normal(size=(200, 2))
    if collinear:
        aux = np.column_stack([aux, aux[:, 0], aux[:, 1] - aux[:, 2], np.ones(200)])
    design = np.column_stack([np.ones(200), aux])
    coefficients, _, rank, _ = np.linalg.lstsq(design, log_beta)
    residual = log_beta - design @ coefficients
    found = steps.paper_adjustment(jnp.asarray(log_beta), jnp.asarray(aux))
    assert_allclose(found.coefficients, coefficients, atol=1e-5)
    assert_allclose(found(aux), design @ coefficients, atol=1e-5)
    assert_allclose(found.residual_covariance, residual.T @ residual / (200 - rank), atol=1e-5)


@pytest.mark.parametrize(("rows", "columns"), [(200, 3), (10, 5), (10, 30)])
def test_paper_projection_gives_the_fitted_values_of_weighted_lstsq(rows, columns):
    rng = np.random.default_rng(0)
    aux, log_beta = rng.normal(size=(rows, columns)), rng.normal(size=(rows, 2))
    aux = np.column_stack([np.zeros(rows), aux[:, 0] - aux[:, 1], aux, np.ones(rows)])
    weight = rng.random(rows) * (np.arange(rows) > 0)
    design, root = np.column_stack([np.ones(rows), aux]), np.sqrt(weight)[:, None]
    wanted = design @ np.linalg.lstsq(root * design, root * log_beta)[0] * (root > 0)
    assert_allclose(steps.paper_projection(aux, weight)(log_beta), wanted, atol=1e-4)


def problem(slope, n=20_000):
    rng = np.random.default_rng(1)
    network, aux = rng.normal(size=(2, n))
    signal = rng.random(n) < special.expit(slope * network + 0.8 * aux - 1)
    ratio = 3 * (rng.normal(size=n) + 3 * signal) - 4.5
    return np.column_stack([network, 0 * network]), aux[:, None], ratio


def adjust(log_beta, aux, ratio, **more):
    arrays = map(jnp.asarray, (log_beta, aux, ratio, np.ones(len(ratio)), -1.0))
    return steps.additive_adjustment(*arrays, **more)


def test_additive_adjustment_reaches_the_maximum_likelihood():
    log_beta, aux, ratio = problem(0.5)

    def loss(beta):
        prior = special.expit(beta[0] + beta[1] * log_beta[:, 0] + beta[2] * aux[:, 0])
        return -np.log(prior * np.exp(ratio) + 1 - prior).mean()

    assert_allclose(adjust(log_beta, aux, ratio), optimize.minimize(loss, [0, 0, 0]).x, atol=0.02)


def test_additive_adjustment_goes_on_from_where_fewer_steps_left_it():
    def after(count, start=None):
        return adjust(*problem(0.5), start=start, steps=count)

    first = after(1)
    assert abs(first - after(3)).max() > 0.01
    assert_allclose(jax.jit(after)(2, first), after(3), atol=1e-4)


def test_additive_adjustment_switches_off_a_misleading_network():
    assert adjust(*problem(-0.5))[1] == 0


def test_additive_adjustment_shares_a_coefficient_between_copies():
    log_beta, aux, ratio = problem(0.5)
    single, double = adjust(log_beta, aux, ratio), adjust(log_beta, np.hstack([aux, aux]), ratio)
    assert_allclose(double[2:], single[2] / 2, atol=0.02)


def test_apply_additive_moves_the_odds_and_keeps_the_concentration():
    log_beta = jnp.log(jnp.array([[2.0, 6.0]]))
    moved = steps.apply_additive(jnp.array([0.0, 1.0, 1.0]), log_beta, jnp.log(jnp.array([[9.0]])))
    assert_allclose(np.exp(moved), [[6, 2]], rtol=1e-5)
