"""The marginal likelihood and the posteriors, against closed forms and quadrature."""

import itertools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from neurt_jax import steps

SHAPES = (0.1, 0.7, 3.0, 50.0, 1000.0)
A, B, RATIO = np.array([*itertools.product(SHAPES, SHAPES, (-200, -20, -2, 0, 3, 20, 200))]).T
LOG_BETA = np.log(np.column_stack([A, B]))
MEAN = A / (A + B)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("points", [None, 1001])
def test_marginal_likelihood_equals_the_closed_form(double, points):
    with jax.enable_x64(double):
        each = jax.vmap(lambda *a: steps.log_marginal_likelihood(*a, grid_points=points))
        found = jax.jit(each)(LOG_BETA, RATIO)
    assert_allclose(found, np.logaddexp(np.log(MEAN) + RATIO, np.log1p(-MEAN)), atol=1e-4, rtol=0)


def averaged_by_quad(a, b, ratio):
    def integrand(t):
        density = a * special.log_expit(t) + b * special.log_expit(-t) - special.betaln(a, b)
        return special.expit(t + ratio) * np.exp(density)

    mode = np.log(a / b)
    edges = sorted({-500, 500, -ratio, *(mode + np.array([-30, -3, -0.3, 0, 0.3, 3, 30]))})
    return sum(integrate.quad(integrand, *ends)[0] for ends in itertools.pairwise(edges))


@pytest.mark.parametrize("double", [False, True])
def test_averaged_posterior_equals_quad(double):
    with jax.enable_x64(double):
        found = jax.jit(steps.averaged_posterior_log_odds)(LOG_BETA, RATIO)
    wanted = [*map(averaged_by_quad, A, B, RATIO)]
    assert_allclose(special.expit(np.array(found)), wanted, atol=1e-4, rtol=0)


def test_exact_posterior_is_bayes_rule():
    found = special.expit(np.array(steps.exact_posterior_log_odds(LOG_BETA, RATIO)))
    assert_allclose(found, MEAN * np.exp(RATIO) / (MEAN * np.exp(RATIO) + 1 - MEAN), rtol=1e-5)


@pytest.mark.parametrize("points", [None, 301])
def test_gradient_through_network_and_adjustment_matches_finite_differences(x64, points):
    rng = np.random.default_rng(0)
    x, aux, ratio = rng.normal(size=(40, 3)), rng.normal(size=(40, 2)), 3 * rng.normal(size=40)
    network = steps.PaperNetwork(hidden=(4,))
    flat, rebuild = jax.flatten_util.ravel_pytree(steps.init_network(network, jax.random.key(0), x))

    @jax.jit
    def loss(flat):
        log_beta = steps.apply_network(network, rebuild(flat), x)
        adjusted = steps.paper_adjustment(log_beta, aux)(aux)
        return steps.log_marginal_likelihood(adjusted, jnp.asarray(ratio), grid_points=points).sum()

    nudges = 1e-6 * np.eye(len(flat))
    differences = [(loss(flat + nudge) - loss(flat - nudge)) / 2e-6 for nudge in nudges]
    assert np.abs(differences).max() > 0.1
    assert_allclose(jax.grad(loss)(flat), differences, atol=1e-5)
