"""`discover` runs the parts of the pure fit, on a sample and in chunks where a table is large."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import neurt_jax as nj
from neurt_jax.procedures import learning
from neurt_jax.runtime import host_sample, programs, scoring
from neurt_jax.studies import fdp_and_power

pytestmark = pytest.mark.slow
# A small sample makes a table large. The rest shortens compiling.
CONFIG = nj.Config(correction="adaptive", max_tests=6000, tilt=False, learn_null=False)


def simulate(n):
    rng = np.random.default_rng(n)
    # No two are equal, or their z would decide which comes first.
    x = special.ndtri((rng.permutation(n)[:, None] + 0.5) / n).astype(np.float32)
    signal = rng.random(n) < special.expit(1.5 * x[:, 0] - 3)
    return rng.normal(size=n) + 2.5 * signal * rng.choice([-1, 1], n), x, signal


Z, X, SIGNAL = simulate(70_000)


@pytest.fixture(scope="module", autouse=True)
def several_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host_sample, "_CHUNK_ROWS", 2**14)
        patch.setattr(scoring, "_LARGE_CHUNK", 2**12)
        yield


@pytest.fixture(scope="module")
def large():
    return nj.discover(Z, x=X, config=CONFIG, seed=3)


def assert_agree(result, rows, groups):
    z, x = result.z[rows].astype(np.float32), result.covariates.x[rows]
    fit = nj.fit_weighted(jax.random.key(result.seed), z, x, config=result.config, groups=groups)
    assert_array_equal(fit.fold, result.fold[rows])
    assert np.ptp(result.weight) > 1
    for name in ("weight", "qvalue", "posterior", "prior_mean"):
        assert_allclose(getattr(fit, name), getattr(result, name)[rows], 0.005, 0.002, err_msg=name)
    assert_allclose(fit.model.mixture.mass, result.model.mixture.mass, atol=1e-4)


def test_the_pure_fit_agrees_on_a_small_table(example_result, as_fitted):
    assert_agree(example_result, *as_fitted(example_result))


def test_the_record_of_a_second_pass_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 4))
    signal = rng.logistic(size=3000) < 2 * x[:, 1] - 1
    z = rng.normal(size=3000) + signal * 3 * np.exp(x[:, 0] / 2)
    result = nj.discover(z, x=x, rule="posterior")
    loss = result.training.held_out_loss.mean((1, 2))
    assert result.model.sizes_vary
    assert loss[0] - loss.min() < 0.02  # The first pass gains several times that.


@pytest.mark.parametrize(("max_tests", "refits", "made"), [(131_072, 8, 3), (None, 24, 9)])
def test_the_weighted_rule_takes_larger_budgets(monkeypatch, max_tests, refits, made):
    def stop(state, observed, sample, refits, keep_network):
        raise LookupError(len(sample.z), refits)

    monkeypatch.setattr(learning, "adjust_prior", stop)
    z, x, _ = simulate(147_456)
    config = nj.Config(max_tests=max_tests, refits=refits)
    for entry in (nj.discover, functools.partial(nj.fit_weighted, jax.random.key(0))):
        with pytest.raises(LookupError) as stopped:
            entry(z, x=x, config=config)
        assert stopped.value.args[0] >= (max_tests or len(z))
        assert stopped.value.args[1] == made


def test_the_pure_fit_agrees_under_the_posterior_rule(example, as_fitted):
    # Two columns need no padding, which would give the networks other starting weights.
    result = nj.discover(example["stat"], x=example["baseMean", "pathway"], rule="posterior")
    rows, groups = as_fitted(result)
    z, x = result.z[rows].astype(np.float32), result.covariates.x[rows]
    fit = nj.fit(jax.random.key(0), z, x, groups=groups)
    assert_array_equal(fit.fold, result.fold[rows])
    for name in ("qvalue", "posterior", "prior_mean"):
        assert_allclose(getattr(fit, name), getattr(result, name)[rows], atol=0.002, err_msg=name)


def test_the_pure_fit_agrees_on_a_large_table(large, as_fitted):
    assert_agree(large, *as_fitted(large))


def test_a_sample_gives_calibrated_priors_and_power_at_the_fdr(large):
    fdp, power = fdp_and_power(large.rejected, SIGNAL)
    assert fdp < 0.11
    assert power > fdp_and_power(large.bh_qvalue <= 0.1, SIGNAL)[1] + 0.08
    assert large.prior_mean.mean() == pytest.approx(SIGNAL.mean(), rel=0.2)


def test_a_folds_z_reach_its_weights_neither_by_the_fit_nor_by_the_draw(large):
    own = large.fold == 1
    z = np.where(own, np.sign(Z) * abs(1 - 3 * X[:, 0]), Z)
    changed = nj.discover(z, x=X, config=CONFIG, seed=3)
    assert_array_equal(changed.fold, large.fold)
    # The scaler sums the same covariates in other places of the sample, and so rounds differently.
    assert_allclose(changed.weight[own], large.weight[own], rtol=1e-5)
    assert not np.allclose(changed.weight[~own], large.weight[~own], rtol=0.01)


def test_another_height_compiles_nothing_and_scores_each_test_once(large, monkeypatch):
    scored, shares, fill = [], [], scoring.Scorer._fill
    monkeypatch.setattr(programs, "_compile", lambda *_: pytest.fail("compiled again"))
    monkeypatch.setattr(scoring.Scorer, "_fill", lambda *a: scored.append(a[2]) or fill(*a))
    z, x, _ = simulate(260_000)
    nj.discover(z, x=x, config=CONFIG, progress=shares.append)
    assert_array_equal(np.sort(np.concatenate(scored)), np.arange(260_000))
    assert_allclose(shares, np.arange(1, 7) / 6)


def test_a_leak_into_the_strongest_tests_alone_is_seen_beyond_the_checks_sample(large):
    z, _, _ = simulate(2_000_000)
    flag = np.abs(z) >= np.sort(np.abs(z))[-5]
    assert "made from the test statistic" in nj.discover(z, x=flag, config=CONFIG).warnings[0]


def test_the_pure_fit_and_discover_count_a_p_of_exactly_the_threshold_as_null():
    """Rounded p put a point mass on 0.1, and a float32 z moves it to either side."""
    p = np.ceil(np.random.default_rng(0).random(2000) ** 3 * 10) / 10
    p[:400] = 1e-6
    share = (1 + np.sum(p >= 0.1)) / (0.9 * 2000)
    assert (1 + np.sum(p > 0.1)) / (0.9 * 2000) < 0.7 < share
    z, config = -special.ndtri(p / 2), nj.Config(correction="adaptive")
    result, fit = nj.discover(z), nj.fit_weighted(jax.random.key(0), z, config=config)
    assert result.null_share == pytest.approx(share)
    assert_allclose(fit.qvalue[400:], result.qvalue[400:], rtol=1e-4)
