import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from neurt_jax.steps.prior import ceiling

N = 20_000


def test_the_prior_mean_is_multiplied_and_the_likelihood_is_the_same_either_way():
    rng = np.random.default_rng(0)
    log_beta, log_ratio = rng.normal(0, 2, (50, 2)), rng.normal(0, 3, 50)
    a, b = np.exp(log_beta.T)
    for top in (0.3, 1.0):
        new_a, new_b = np.exp(ceiling.prior_under(top, log_beta).T)
        assert_allclose([new_a, new_a + new_b], [top * a, a + b], rtol=1e-4)
        prior, folded = a / (a + b), np.exp(ceiling.log_ratio_under(top, log_ratio))
        assert_allclose(1 + prior * (folded - 1), 1 + top * prior * np.expm1(log_ratio), rtol=1e-4)


@pytest.mark.parametrize("top", [0.4, 0.8, 1.0])
def test_in_turn_with_a_fit_of_the_rest_it_finds_the_maximum_likelihood(top):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    z = rng.normal(size=N) + 3 * (rng.random(N) < top * special.expit(3 * x - 1))
    log_ratio = stats.norm.logpdf(z, 3) - stats.norm.logpdf(z)

    def loss(intercept, slope, top):
        return -np.log1p(top * special.expit(intercept + slope * x) * np.expm1(log_ratio)).sum()

    bounds = (None, None), (None, None), (0.1, 1)
    best = optimize.minimize(lambda b: loss(*b), [0, 1, 0.5], bounds=bounds).x[2]
    found, step = 1.0, jax.jit(ceiling.improve_ceiling)
    for _ in range(8):
        intercept, slope = optimize.minimize(lambda b, c=found: loss(*b, c), [0, 1]).x
        found = float(step(found, intercept + slope * x, log_ratio, np.ones(N)))
    assert found == pytest.approx(best, abs=0.005)
    assert found == pytest.approx(top, abs=0.04)
