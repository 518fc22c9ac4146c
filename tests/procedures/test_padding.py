import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj

KEY = jax.random.key(0)


def padded(arrays, filling):
    widths = ([(0, 700)] + [(0, 0)] * (a.ndim - 1) for a in arrays)
    return [np.pad(a, w, constant_values=filling) for a, w in zip(arrays, widths, strict=True)]


@pytest.mark.slow
def test_vmap_of_padded_fits_is_a_loop_over_their_true_rows_and_traces_once(linear):
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def batched(key, z, x, aux):
        fit = nj.fit(key, z, x, aux, where=np.arange(1700) < 1000)
        return fit, nj.predict(fit.model, z[:1000], x[:1000], aux[:1000]).posterior

    keys, tables = (
        jax.random.split(KEY),
        [linear[:3], nj.studies.replicate(KEY, "linear_ws", 0)[:3]],
    )
    (fits, predicted), (others, _) = (
        batched(keys, *map(np.stack, zip(*(padded(t, filling) for t in tables), strict=True)))
        for filling in (np.nan, 7)
    )
    assert_array_equal(fits.qvalue, others.qvalue)
    assert (fits.qvalue[:, 1000:] == 1).all()
    assert not fits.status.any()
    for i, table in enumerate(tables):
        fit = nj.fit(keys[i], *table)
        assert_allclose(fits.qvalue[i, :1000], fit.qvalue, atol=5e-3)
        assert_allclose(predicted[i], nj.predict(fit.model, *table).posterior, atol=1e-3)


def masked_with_padding(z):
    """Padding is read as z = 0, which this one-sided mask would count as p = 0.5: blue."""
    rows = np.arange(6000)
    config = nj.Config(alternative="greater", max_steps=100)
    fit = nj.fit_masked(KEY, np.resize(z, 6000), None, None, config, where=rows < len(z))
    assert (fit.qvalue[len(z) :] == 1).all()
    assert (fit.stage[len(z) :] == -1).all()
    return jax.device_get(fit)


@pytest.mark.slow
def test_the_mask_follows_the_true_count():
    z = np.random.default_rng(0).normal(size=300) + 3 * (np.arange(300) < 100)
    fit, p = masked_with_padding(z), stats.norm.sf(z)
    # At 300 tests the red region ends at 0.2, where at 6,000 it would end at 0.5.
    assert_array_equal(fit.stage[:300] < 0, ((p > 0.2) & (p < 0.5)) | (p > 0.999))
    assert nj.select(fit).sum() > 80


@pytest.mark.slow
def test_the_masked_rules_gate_counts_the_true_tests(tailless):
    fit = masked_with_padding(tailless[:1000])
    # Without covariates the gate is Simes' test.
    simes = stats.false_discovery_control(stats.norm.sf(tailless[:1000])).min()
    assert fit.qvalue.min() == pytest.approx(simes, rel=1e-3)


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked, nj.fit_weighted])
@pytest.mark.parametrize(
    ("name", "values"),
    [("where", np.ones(50)), ("where", np.ones(9, bool)), ("groups", np.ones(50))],
)
def test_wrong_labels_are_named(procedure, name, values):
    with pytest.raises(ValueError, match=f"{name} must hold"):
        procedure(KEY, np.zeros(50), **{name: values})
