import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax import steps
from neurt_jax.analysis.checks.null import null_moments
from neurt_jax.steps.posterior import least_overlap

rng = np.random.default_rng(0)
NOISE = rng.normal(size=20_000).astype(np.float32)
SIGNALS = 3.0 * (rng.random(20_000) < 0.1)
learn = jax.jit(steps.learn_null_shifts, static_argnums=1)


@pytest.mark.parametrize(
    ("alternative", "z", "moments"),
    [
        ("two-sided", NOISE, (0, 1)),
        ("two-sided", NOISE + 0.2, (0.2, 1)),
        ("two-sided", NOISE - 0.3, (-0.225, 1.05)),  # Imagined tests hold a quarter back.
        ("unsigned", abs(NOISE), (0, 1)),
        ("greater", NOISE + 0.3, (0.3, 1)),
        ("greater", NOISE - 0.3, (0, 1)),  # A one-sided test is never made bolder.
    ],
)
def test_the_null_is_learnt_beside_signals(alternative, z, moments):
    assert_allclose(null_moments(learn(z + SIGNALS, alternative)), moments, atol=0.08)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 2.0, 12.0]))
def test_the_gate_is_simes_test_of_weighted_p(seed, shift):
    rng = np.random.default_rng(seed)
    log_p = stats.norm.logsf(rng.normal(size=300) + shift * (np.arange(300) < 9))
    weight, where = rng.exponential(size=300), rng.random(300) < 0.8
    u = np.exp(log_p[where]) / (0.1 + 0.9 * weight[where] / weight[where].mean())
    simes = min((np.sort(u) * len(u) / np.arange(1, len(u) + 1)).min(), 1)
    found = float(steps.global_null_pvalue(*map(jnp.asarray, (log_p, weight, where))))
    assert found == pytest.approx(simes, rel=1e-4, abs=1e-35)
    on_host = steps.simes_pvalue(np.exp(log_p[where]), weight[where], xp=np)
    assert on_host == pytest.approx(simes, rel=1e-12, abs=0)


def test_the_floor_under_the_overlap_fades_with_signals_and_with_sure_priors():
    def floor(prior):
        return float(least_overlap(jnp.asarray(prior), jnp.ones(len(prior))))

    assert floor(np.full(1000, 0.2)) == pytest.approx(0.1)
    assert floor(np.full(50_000, 0.2)) == pytest.approx(125 / 10_000, rel=1e-3)
    assert floor(np.resize([0.02, 0.98], 1000)) == 0
