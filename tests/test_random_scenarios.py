import jax
import numpy as np
import pytest
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power, random_scenario
from neurt_jax.studies.random_scenarios import COVARIATES, PRIORS, draw_design

KEY, NUMBERS = jax.random.key(0), np.arange(160)


@pytest.fixture(scope="module")
def drawn():
    def one(number):
        return random_scenario(number)(jax.random.fold_in(KEY, number)), draw_design(number, 8)

    return jax.device_get(jax.jit(jax.vmap(one))(NUMBERS))


def test_every_kind_is_drawn_and_its_null_is_exact(drawn):
    data, design = drawn
    assert {*design.covariates} == {*range(len(COVARIATES))}
    assert {*design.prior} == {*range(len(PRIORS))}
    assert np.isfinite(data.x).all()
    assert stats.kstest(data.z[~data.signal], "norm").pvalue > 1e-3


def test_the_oracle_of_each_is_calibrated(drawn):
    data, design = drawn
    posterior = 1 - data.oracle_lfdr.astype(float)
    for group in (posterior < 0.5, posterior >= 0.5, data.z > 0):
        excess = ((data.signal - posterior) * group).sum(1)
        variance = (posterior * (1 - posterior) * group).sum(1)
        assert (abs(excess) < 4 * variance**0.5 + 1).all()
        for some in (design.size_slope > 0, design.sign_slope > 0, design.positive == 0.2):
            assert abs(excess[some].sum()) < 4 * variance[some].sum() ** 0.5


def test_clusters_are_far_apart_and_some_categories_are_rare(drawn):
    data, design = drawn
    x = data.x[design.covariates == COVARIATES.index("one far group")][0, :, 0]
    assert np.mean(abs(x - 4) < 0.5) < 0.002 < 0.15 < np.mean(x > 4)
    x = data.x[design.covariates == COVARIATES.index("rare categories")][0]
    assert x.sum(1).max() == 1
    assert 0 < x.mean(0).min() < 0.02


def test_a_study_takes_them_and_a_number_gives_the_same_scenario_when_traced(drawn):
    direct = jax.jit(random_scenario(7))(jax.random.fold_in(KEY, 7))
    np.testing.assert_allclose(direct.z, drawn[0].z[7], atol=1e-5)
    scenarios = {"small": random_scenario(7, tests=300, covariates=2)}
    (cell,) = nj.studies.study(KEY, scenarios, ["BH"], [0.1], replicates=5)
    assert cell.replicates == 5
    with pytest.raises(ValueError, match="covariates"):
        random_scenario(0, covariates=1)


@pytest.mark.slow
@pytest.mark.many_fits
def test_fit_holds_its_fdr_where_a_far_cluster_is_half_signals():
    outcomes, tops = [], []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        x, is_far = rng.normal(size=(2000, 8)), rng.random(2000) < 0.2
        x[:, 0] += 8 * is_far
        signal = rng.random(2000) < special.expit(np.where(is_far, 0, -3.5))
        z = rng.normal(size=2000) + signal * rng.choice([-2.5, 2.5], 2000)
        fit = nj.fit(jax.random.key(seed), z, x)
        outcomes.append(fdp_and_power(nj.select(fit), signal))
        tops.append(fit.prior_mean.max())
    fdr, power = np.mean(outcomes, 0)
    assert fdr < 0.115
    assert power > 0.6
    assert np.mean(tops) < 0.65
