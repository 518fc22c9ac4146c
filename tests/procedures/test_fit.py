import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.procedures.masked import masked_rule
from neurt_jax.procedures.posterior import posterior_rule
from neurt_jax.procedures.weighted import weighted_rule
from neurt_jax.runtime.arguments import as_arrays, as_tests
from neurt_jax.studies import fdp_and_power

KEY = jax.random.key(0)


def test_fields_agree_with_each_other(linear_fit):
    assert linear_fit.status == 0
    chex.assert_shape(linear_fit[:4], (1000,))
    chex.assert_type(linear_fit[:4], jnp.float32)
    assert_allclose(linear_fit.posterior + linear_fit.lfdr, 1, atol=1e-6)
    assert_array_equal(nj.select(linear_fit, 0.05), linear_fit.qvalue <= 0.05)
    assert linear_fit.lfdr[nj.select(linear_fit, 0.05)].mean() <= 0.05


def test_the_key_decides_the_result(linear, linear_fit):
    assert_array_equal(nj.fit(KEY, *linear[:3]).qvalue, linear_fit.qvalue)
    assert (nj.fit(jax.random.key(1), *linear[:3]).qvalue != linear_fit.qvalue).any()


@pytest.mark.slow
@pytest.mark.parametrize("rule", [posterior_rule, masked_rule, weighted_rule])
def test_no_key_is_used_twice(rule):
    def run(key, z):
        return rule(key, as_tests(as_arrays(z, z, None)), config, lambda _: None).qvalue

    config = nj.Config(network=nj.steps.PaperNetwork((2,)))
    with jax.debug_key_reuse(True):
        assert jax.eval_shape(jax.jit(run), KEY, np.zeros(200)).shape == (200,)


@pytest.mark.slow
def test_x64_without_rank_promotion(x64, linear):
    arrays = [np.asarray(part, np.float64) for part in linear[:3]]
    with jax.numpy_rank_promotion("raise"):
        fit = nj.fit(KEY, *arrays)
    fdp, power = fdp_and_power(nj.select(fit), linear.signal)
    assert fit.qvalue.dtype == np.float64
    assert fdp < 0.16
    assert power > 0.9


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked])
def test_float32_input_stays_float32_under_x64(x64, linear, procedure):
    assert jax.eval_shape(procedure, KEY, *linear[:3]).qvalue.dtype == np.float32


@pytest.mark.parametrize(
    ("part", "value", "status"),
    [
        (0, np.nan, nj.Status.NAN_STATISTIC),
        (1, np.inf, nj.Status.NONFINITE_COVARIATE),
        (2, np.nan, nj.Status.NONFINITE_COVARIATE),
    ],
)
def test_bad_values_set_the_status_and_reject_nothing(linear, linear_fit, part, value, status):
    arrays = list(linear[:3])
    arrays[part] = arrays[part].at[5].set(value)
    for result in (nj.fit(KEY, *arrays), nj.predict(linear_fit.model, *arrays)):
        assert result.status == status
        assert (result.qvalue == 1).all()
        assert not result.posterior.any()


def test_extreme_z_are_discoveries(linear):
    fit = nj.fit(KEY, linear.z.at[:3].set(jnp.array([jnp.inf, -54, 1e30])), linear.x, linear.aux)
    chex.assert_tree_all_finite(fit[:4])
    assert (fit.qvalue[:3] < 1e-6).all()


def test_awkward_covariates_work(linear):
    x = linear.x.at[:, 0].set(3.0).at[:, 1].set(linear.x[:, 2]).at[:, 3].set(9 ** linear.x[:, 3])
    fit = nj.fit(KEY, linear.z, x, linear.aux.at[:, 1].set(2 * linear.aux[:, 0]))
    fdp, power = fdp_and_power(nj.select(fit), linear.signal)
    assert fdp < 0.16
    assert power > 0.85


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked])
@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(5, 20)], "z must"),
        ([(0,)], "z must"),
        ([(50,), (49, 2)], "x must"),
        ([(50,), (50, 2), (50, 2, 2)], "aux must"),
        ([(6,), (6, 2)], "folds=5"),
    ],
)
def test_wrong_shapes_raise_while_tracing(procedure, shapes, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(procedure, KEY, *map(np.zeros, shapes))


def test_a_prediction_finds_signals_among_new_tests(linear, linear_fit):
    z = jax.random.normal(jax.random.key(5), (1000,)) + 2.5 * linear.signal
    prediction = nj.predict(linear_fit.model, z, linear.x, linear.aux)
    fdp, power = fdp_and_power(nj.select(prediction), linear.signal)
    assert fdp < 0.16
    assert power > 0.9
    with pytest.raises(ValueError, match="x has 3 columns, but the model was fitted to 100"):
        nj.predict(linear_fit.model, z, linear.x[:, :3], linear.aux)


@pytest.mark.slow
def test_without_covariates_equal_z_get_equal_results(linear):
    z = np.round(linear.z, 1)
    batched = jax.jit(jax.vmap(nj.baselines.two_groups, in_axes=(None, 0)))(KEY, z[None])
    qvalue = np.asarray(batched.qvalue[0])
    assert (qvalue[:, None] == qvalue)[z[:, None] == z].all()
    assert fdp_and_power(qvalue <= 0.1, linear.signal)[1] > 0.7


class Own(nn.Module):
    outputs: int = 2

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(x)


@pytest.mark.slow
def test_own_network_and_optimiser_with_progress_and_saving(linear, tmp_path):
    config, shares = nj.Config(network=Own(), optimizer=optax.sgd(0.3, momentum=0.5)), []
    fit = nj.fit(KEY, linear.z, linear.x, None, config, progress=lambda s: shares.append(s))
    assert np.corrcoef(fit.prior_mean, linear.signal)[0, 1] > 0.4
    jax.effects_barrier()
    assert shares == sorted(shares)
    assert shares[-1] == 1

    nj.save(tmp_path / "model", fit.model)
    with pytest.raises(nj.InputError, match="network of its author's own, 'Own'"):
        nj.load(tmp_path / "model")
    loaded = nj.load(tmp_path / "model", network=Own())
    chex.assert_trees_all_equal(loaded.params, fit.model.params)


def test_a_network_with_the_wrong_output_is_named(linear):
    with pytest.raises(ValueError, match="network must map"):
        nj.fit(KEY, *linear[:3], nj.Config(network=Own(outputs=1)))


class Broken(nn.Module):
    @nn.compact
    def __call__(self, x):
        return jnp.sqrt(-1 - nn.Dense(2)(x) ** 2)


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_failed_training_is_reported_and_rejects_nothing(linear):
    config = nj.Config(network=Broken(), adjustment="none", refits=0, tilt=False, learn_null=False)
    result = nj.discover(linear.z, x=linear.aux[:, 0], config=config)
    assert result.status == nj.Status.TRAINING_FAILED
    assert not result.rejected.any()
    assert ["training failed" in warning for warning in result.warnings] == [True]
