import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax import steps

KEY = jax.random.key(0)
EXTREME = jnp.array([0.0, 1.5, -3.0, 12.0, -39.0, 54.0, 1e30, jnp.inf])


@pytest.mark.slow
def test_predict_has_true_and_finite_gradients(linear, linear_fit):
    @jax.jit
    def total(z, x, params, mixture):
        model = linear_fit.model.replace(params=params, mixture=mixture)
        found = nj.predict(model, z, x, linear.aux[:8])
        return found.posterior.sum(), found.qvalue.sum()

    point = EXTREME, linear.x[:8], linear_fit.model.params, linear_fit.model.mixture
    by_posterior, by_qvalue = jax.jit(jax.jacrev(total, (0, 1, 2, 3)))(*point)
    chex.assert_tree_all_finite((by_posterior, by_qvalue))
    for part, gradient in enumerate((by_posterior, by_qvalue)):
        up, down = (total(EXTREME.at[2].add(step), *point[1:])[part] for step in (0.05, -0.05))
        assert_allclose(gradient[0][2], (up - down) / 0.1, rtol=0.1, atol=2e-5)
        assert gradient[0][:3].any()
    assert by_posterior[1].any()
    assert by_posterior[2]["linear"].any()


def pairs(z):
    return jnp.stack([z, 0 * z], axis=1) / 10


GRID, ONES = steps.flat_mixture(min_shift=0.9), jnp.ones(8)
STEPS = {
    "likelihood ratio": lambda z: steps.log_likelihood_ratio(GRID, z),
    "recursion": lambda z: steps.predictive_recursion(z, jnp.arange(8)[:, None], GRID).mass ** 2,
    "refit": lambda z: steps.refit_mixture(GRID, z, z, ONES).mass ** 2,
    "likelihood": lambda z: steps.log_marginal_likelihood(pairs(z), 10 * z, grid_points=51),
    "averaged": lambda z: steps.averaged_posterior_log_odds(pairs(z), 10 * z),
    "discount": lambda z: sum(a.sum() for a in steps.discount_overlap(pairs(z), 10 * z, z[1] / 9)),
    "no overlap": lambda z: sum(a.sum() for a in steps.discount_overlap(pairs(z), 10 * z, z[0])),
    "additive": lambda z: steps.additive_adjustment(pairs(z), z[:, None] / 9, z, ONES, z[0]),
    "paper": lambda z: steps.paper_adjustment(pairs(z), z[:, None]).coefficients,
    "q-values": lambda z: steps.qvalues(jax.nn.sigmoid(-z)),
    "tails": lambda z: steps.tail_areas(z)[0],
    "weighted": lambda z: steps.weighted_qvalues(steps.tail_areas(z)[0], ONES),
}


@pytest.mark.parametrize("name", STEPS)
def test_steps_have_finite_gradients_at_extreme_z(name):
    gradient = jax.jit(jax.grad(lambda z: STEPS[name](z).sum()))(jnp.clip(EXTREME, -54, 54))
    assert np.isfinite(gradient).all()
    assert gradient.any()


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked, nj.fit_weighted])
def test_a_fit_inside_a_loss_is_a_constant(procedure):
    """The derivative of a constant is 0 whatever the fit gives, so no fit is left to compile."""
    gradient = jax.jit(jax.grad(lambda z: procedure(KEY, z, z[::-1]).posterior.sum()))
    assert_array_equal(gradient(jnp.linspace(-4, 4, 200)), 0)


@pytest.mark.slow
def test_so_the_gradient_is_the_fits_own_output(linear, linear_fit):
    found = jax.grad(lambda z: nj.fit(KEY, z, linear.x, linear.aux).posterior @ z)(linear.z)
    assert_allclose(found, linear_fit.posterior, atol=1e-4)


# Constants whose elements are equal: a tilt that is all 0, and a layer that starts at 0.
CLOSED_OVER = """
import sys, flax.linen as nn, jax, jax.numpy as jnp, neurt_jax as nj, numpy as np
model = nj.load(sys.argv[1])
model = model.replace(tilt=np.zeros_like(model.tilt))
z, x, aux = np.split(np.random.default_rng(0).normal(size=(1000, 106)).astype("f4"), [1, 101], 1)

class Residual(nn.Module):
    @nn.compact
    def __call__(self, x):
        units = x[:, :16] + nn.Dense(16, kernel_init=nn.initializers.zeros)(x)
        return jnp.stack([(units**2).sum(1), x[:, 0]], 1)

def prior(model, x):
    return nj.predict(model, z[:, 0], x, aux).prior_mean.sum()

def output(params, x):
    return nj.steps.apply_network(Residual(), params, x)

params = nj.steps.init_network(Residual(), jax.random.key(0), x)
for function, constant in ((jax.grad(prior, 1), model), (output, params)):
    closed_over = jax.jit(lambda x: function(constant, x))(x)
    np.testing.assert_allclose(closed_over, jax.jit(function)(constant, x), rtol=1e-3, atol=1e-5)
"""


@pytest.mark.slow
def test_parameters_that_jit_closes_over_give_what_arguments_do(
    linear_fit, tmp_path, users_environment
):
    """glibc fills fresh memory with MALLOC_PERTURB_, so that reading it unwritten always shows."""
    nj.save(tmp_path / "model", linear_fit.model)
    command = [sys.executable, "-c", CLOSED_OVER, tmp_path / "model"]
    variables = users_environment | {"MALLOC_PERTURB_": "143"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
