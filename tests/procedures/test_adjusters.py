import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax import steps


class TowardsThePool(steps.Adjustment):
    """Halves the network's log odds, about a centre that it takes from the data."""

    def start(self, aux, pooled_log_odds):
        return {"centre": pooled_log_odds, "fits": jnp.zeros(())}

    def fit(self, state, log_beta, tests, pooled_log_odds):
        centre = jnp.average(log_beta[:, 0] - log_beta[:, 1], weights=tests.weight)
        return {"centre": centre, "fits": state["fits"] + 1}

    def apply(self, state, log_beta, aux):
        return (log_beta + jnp.array([[1.0, 0.0]]) * state["centre"]) / 2


@pytest.mark.slow
def test_an_adjustment_of_ones_own_is_fitted_applied_and_saved(linear, tmp_path):
    config = nj.Config(adjustment=TowardsThePool(), refits=1, tilt=False, calibrate=False)
    fit = nj.fit(jax.random.key(0), linear.z, linear.aux, None, config)
    model = fit.model
    assert model.coefficients["fits"].tolist() == [2] * 5
    log_a, log_b = model.network_output(model.scaler(linear.aux), fit.fold).T
    of_others = [(log_a - log_b)[fit.fold != k].mean() for k in range(5)]
    assert_allclose(model.coefficients["centre"], of_others, atol=1e-4)
    wanted = jax.nn.sigmoid((log_a - log_b + model.coefficients["centre"][fit.fold]) / 2)
    assert_allclose(fit.prior_mean, wanted, atol=1e-5)

    nj.save(tmp_path / "model", model)
    with pytest.raises(nj.InputError, match="adjustment of its author's own, 'TowardsThePool'"):
        nj.load(tmp_path / "model")
    loaded = nj.load(tmp_path / "model", adjustment=TowardsThePool())
    assert loaded.config == config
    assert_allclose(loaded.coefficients["centre"], model.coefficients["centre"])


def test_the_three_strings_name_the_three_parts():
    parts = steps.AdditiveAdjustment(), steps.PaperAdjustment(), steps.Adjustment()
    for name, part in zip(("additive", "paper", "none"), parts, strict=True):
        assert nj.Config(adjustment=name).adjuster == part
    assert len(set(parts)) == 3


def test_few_features_get_one_penalty():
    assert [len(nj.Config().penalties_for(features, False)) for features in (4, 5)] == [1, 2]


@pytest.mark.parametrize(
    "call",
    [
        lambda: steps.qvalues(np.ones((3, 2))),
        lambda: steps.exact_posterior_log_odds(np.ones((3, 3)), np.ones(3)),
        lambda: steps.refit_mixture(steps.flat_mixture(), np.ones(4), np.ones(3), np.ones(4)),
        lambda: steps.mask_tests(np.ones((3, 2)), steps.Mask()),
    ],
)
def test_steps_check_shapes_on_entry(call):
    with pytest.raises((AssertionError, ValueError), match="Chex"):
        call()
