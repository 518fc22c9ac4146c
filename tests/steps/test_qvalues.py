"""Selection and the baselines, against plain NumPy and SciPy."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import neurt_jax as nj

# One length, so that nothing recompiles; a few fixed values, so that ties are common.
SHARES = st.lists(st.floats(1e-9, 1) | st.sampled_from([0, 0.05, 1]), min_size=25, max_size=25)


@given(SHARES)
def test_qvalue_is_the_mean_lfdr_of_the_tests_at_least_as_strong(values):
    lfdr = np.float32(values)
    wanted = [lfdr[lfdr <= value].mean() for value in lfdr]
    found = np.asarray(nj.steps.qvalues(jnp.asarray(lfdr)))
    assert_allclose(found, wanted, rtol=1e-5)
    assert (found[:, None] == found)[lfdr[:, None] == lfdr].all()


def test_float32_sums_stay_right_over_ten_million_values():
    lfdr = np.linspace(0, 1, 10**7, dtype=np.float32)
    wanted = np.cumsum(lfdr, dtype=float) / np.arange(1, 10**7 + 1)
    assert np.abs(np.asarray(jax.jit(nj.steps.qvalues)(lfdr)) - wanted).max() < 1e-5


@given(SHARES)
def test_bh_equals_scipy(values):
    p = np.float32(values)
    assert_allclose(nj.baselines.bh(p), false_discovery_control(p), rtol=1e-5)


def test_storey_scales_bh_by_the_null_share():
    p = np.random.default_rng(0).random(500) ** 3
    wanted = (1 + (p > 0.5).sum()) / 250 * false_discovery_control(p)
    assert_allclose(nj.baselines.storey_bh(p), wanted, rtol=1e-5)


@pytest.mark.parametrize("baseline", [nj.baselines.bh, nj.baselines.storey_bh])
@pytest.mark.parametrize("bad", [np.nan, -0.1, 1.5])
def test_a_bad_p_rejects_nothing(baseline, bad):
    assert (jax.jit(baseline)(jnp.array([1e-9, bad, 0.3])) == 1).all()


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 10])
def test_select_names_an_impossible_alpha(alpha):
    with pytest.raises(ValueError, match="alpha"):
        nj.select(types.SimpleNamespace(qvalue=jnp.zeros(3)), alpha)
