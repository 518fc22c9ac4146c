import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats

from neurt_jax import steps
from neurt_jax.steps.common.arrays import solve_positive
from neurt_jax.steps.densities.bands import Bands, band_factors, membership
from neurt_jax.steps.training.tilting import learn_tilt

rng = np.random.default_rng(0)
GRID = steps.flat_mixture(min_shift=0.9)
MIXTURE = GRID._replace(mass=jax.nn.softmax(jnp.log(GRID.mass) - 2 * (abs(GRID.shifts) - 2.5) ** 2))


def test_bands_give_the_ratio_of_the_tilted_mixture():
    z, tilt = jnp.linspace(-6, 6, 50), jnp.asarray(rng.normal(size=(50, 3)) / 2)
    mass = np.asarray(band_factors(tilt) @ membership(MIXTURE.shifts) * MIXTURE.mass)
    density = (mass * stats.norm.pdf(z[:, None] - MIXTURE.shifts)).sum(1) / mass.sum(1)
    bands, plain = Bands.of(MIXTURE), steps.log_likelihood_ratio(MIXTURE, z)
    assert_allclose(
        plain + bands.log_tilt_factor(z, tilt), np.log(density / stats.norm.pdf(z)), atol=2e-3
    )
    assert_allclose(bands.log_tilt_factor(z, 0 * tilt), 0, atol=1e-3)


def test_a_tilt_makes_no_signal_of_the_side_that_is_not_tested():
    greater, z = steps.flat_mixture("greater", min_shift=0.9), jnp.array([-8.2, -10.0, -30.0])
    tilted = Bands.of(greater).log_tilt_factor(z, jnp.array([[-3.0, 1.0, 0.0]] * 3))
    assert (steps.log_likelihood_ratio(greater, z) + tilted < -5).all()


@jax.jit
def tilt_of(z, x):
    bands, log_odds = Bands.of(MIXTURE), jnp.full(len(z), special.logit(0.3))
    return learn_tilt(bands, bands.ratios(z), x, jnp.ones((1, len(z))), log_odds, signed=True)[0]


def test_a_direction_is_recovered_and_noise_gives_exactly_no_tilt():
    x = rng.normal(size=(20_000, 10))
    size = rng.normal(2.5, 0.5, 20_000) * (rng.random(20_000) < 0.3)
    sign = np.where(rng.random(20_000) < special.expit(2 * 0.8 * x[:, 3]), 1, -1)
    z = sign * size + rng.normal(size=20_000)
    wanted = np.zeros((11, 4))
    wanted[4, 1] = 0.8
    assert_allclose(tilt_of(z, x), wanted, atol=0.06)
    assert not tilt_of(z, rng.normal(size=x.shape)).any()


def test_the_solver_agrees_with_numpy():
    half, vector = rng.normal(size=(40, 12)), rng.normal(size=12)
    found = solve_positive(jnp.asarray(half.T @ half), jnp.asarray(vector))
    assert_allclose(found, np.linalg.solve(half.T @ half, vector), atol=1e-5)
