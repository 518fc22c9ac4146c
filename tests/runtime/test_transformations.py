"""The fits under JAX's transformations, sweeps of their settings, and `predict` exported."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax.runtime.arguments import as_arrays
from neurt_jax.runtime.compiling import run_rule
from neurt_jax.steps import Mask, PaperNetwork, Penalty
from neurt_jax.steps.selection.tail_regression import TailRegression

KEY, ROWS = jax.random.key(0), jax.P("rows")
RULES = [nj.fit, nj.fit_weighted, nj.fit_masked]
# Parts that take long to compile, and that no sweep touches, are off.
LEAN = {"tilt": False, "learn_null": False, "refits": 0, "adjustment": "none", "stages": 2}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 2)).astype(np.float32)
Z = (RNG.normal(size=600) + 3.5 * (X[:, 0] + RNG.normal(size=600) / 2 > 0.7)).astype(np.float32)


@pytest.fixture
def plain_mesh():
    return jax.make_mesh((1,), ("rows",))


def swept(rule, rate, ridge, level):
    settings = {"optimizer": optax.adam(rate), "penalties": (Penalty(ridge=ridge),), "level": level}
    return rule(KEY, Z, X, None, nj.Config(**settings, **LEAN))


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_a_sweep_is_one_program_and_each_number_has_its_effect(rule, caplog):
    settings = np.float32([[0.03, 1, 0.1], [0, 1, 0.1], [0.03, 1e5, 0.1], [0.03, 1, 0.001]])
    with jax.log_compiles():
        fits = jax.vmap(functools.partial(swept, rule))(*settings.T)
    assert caplog.text.count("Compiling jit(fit)") == 1
    assert not fits.status.any()
    spread = fits.prior_mean[:, fits.fold[0] == 0].std(1)
    assert spread[0] > 0.15
    assert spread[1:3].max() < 0.01
    assert (fits.qvalue[0] != fits.qvalue[3]).any() == (rule is nj.fit_weighted)
    assert fits.model.config == nj.Config(**LEAN)
    if rule is nj.fit_weighted:
        assert_allclose(fits.qvalue[3], swept(rule, 0.03, 1, 0.001).qvalue, atol=1e-3)


def test_other_penalties_and_levels_need_no_other_program():
    traces = []

    def numbers(key, tests, config, progress):
        traces.append(config)
        return jnp.array([config.level, config.penalties[0].ridge])

    for level, ridge in ((0.1, 0), (0.25, np.float64(2)), (jnp.array(0.5), jnp.array(3))):
        config = nj.Config(level=level, penalties=[Penalty(ridge)])
        assert_allclose(
            run_rule(numbers, KEY, as_arrays(Z, None, None), config, None), [level, ridge]
        )
    assert len(traces) == 1


class Shift(nj.steps.Adjustment):
    def __init__(self, by):
        self.by = by


STATIC = {
    "epochs": lambda value: nj.Config(epochs=value.astype(int)),
    "min_shift": lambda value: nj.Config(min_shift=value),
    "gate": lambda value: nj.Config(gate=value > 0),
    "null": lambda value: nj.Config(null=(0, value)),
    "network": lambda value: nj.Config(network=PaperNetwork(dropout=value)),
    "adjustment": lambda value: nj.Config(adjustment=Shift(lambda: value)),
    "mask": lambda value: nj.Config(mask=Mask(value)),
    "validation_fraction": lambda value: nj.neurt_fdr(KEY, Z, X, validation_fraction=value),
    "sweeps": lambda value: nj.neurt_fdr(KEY, Z, X, sweeps=value),
    "folds": lambda value: nj.neurt_fdr(KEY, Z, X, folds=value),
}


@pytest.mark.parametrize("name", STATIC)
def test_a_traced_setting_that_must_be_static_is_named(name):
    with pytest.raises(ValueError, match=f"^{name} must be static"):
        jax.eval_shape(STATIC[name], 0.25)


def test_many_values_for_one_setting_point_to_vmap():
    with pytest.raises(ValueError, match=r"penalties must be given single numbers.*vmap"):
        nj.Config(penalties=[Penalty(ridge=jnp.ones(3))])


@pytest.mark.slow
@pytest.mark.parametrize("rule", [*RULES, nj.neurt_fdr])
def test_shard_map_with_its_checks_and_strict_promotion(rule, plain_mesh):
    """Both are checked while tracing. Only z differs between the replicates."""
    x = np.tile(X, 64) if rule is nj.fit else X  # Wide enough for principal components.
    each = jax.vmap(lambda z: rule(KEY, z, x, X).qvalue)
    z = jax.ShapeDtypeStruct((2, 600), "f4", sharding=jax.NamedSharding(plain_mesh, ROWS))
    with jax.numpy_dtype_promotion("strict"):
        qvalue = jax.eval_shape(
            jax.shard_map(each, mesh=plain_mesh, in_specs=ROWS, out_specs=ROWS), z
        )
    assert (qvalue.shape, qvalue.dtype) == ((2, 600), np.float32)


@pytest.mark.slow
def test_shard_map_changes_no_result():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    def lfdr(z):
        return nj.fit(KEY, z[0], config=config).lfdr[None]

    # Without covariates this compiles quickly, and still has loops and conditions.
    config = nj.Config(learn_null=False)
    assert_allclose(jax.jit(lfdr)(Z[None])[0], nj.fit(KEY, Z, config=config).lfdr, atol=1e-4)


@pytest.mark.slow
def test_a_plain_mesh_serves_the_fits_and_the_steps_say_which_they_need(
    linear, linear_fit, plain_mesh
):
    columns = jax.device_put(linear[:3], jax.NamedSharding(plain_mesh, ROWS))
    assert jax.eval_shape(nj.fit_weighted, KEY, columns[0]).qvalue.shape == (1000,)
    both = (nj.predict(linear_fit.model, *given).qvalue for given in (columns, linear[:3]))
    assert_allclose(*both, atol=1e-5)
    with pytest.raises(ValueError, match=r"AxisType\.Auto"):
        nj.neurt_fdr(KEY, *columns)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["posterior", "averaged", "adaptive"])
def test_predict_exports_for_any_number_of_tests(linear, linear_fit, rule):
    model = linear_fit.model
    if rule == "averaged":
        model = model.replace(config=model.config.replace(posterior=rule, grid_points=51))
    elif rule != "posterior":
        weighting = TailRegression(jnp.array([-2.0, 1.0]), jnp.zeros((2, 5)), jnp.zeros(107) + 0.01)
        model = model.replace(weighting=weighting, config=model.config.replace(correction=rule))
    (n,) = jax.export.symbolic_shape("n")
    shapes = [jax.ShapeDtypeStruct((n, *a.shape[1:]), a.dtype) for a in linear[:3]]
    exported = jax.export.export(jax.jit(functools.partial(nj.predict, model)))(*shapes)
    # Tied tests, and for one rule more tests than a chunk holds.
    for count in (1500, 9000)[: 1 + (rule == "posterior")]:
        columns = [np.resize(a, (count, *a.shape[1:])) for a in linear[:3]]
        assert_allclose(
            exported.call(*columns).qvalue, nj.predict(model, *columns).qvalue, atol=1e-4
        )
