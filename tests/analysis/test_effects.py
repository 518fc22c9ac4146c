import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power

pytestmark = pytest.mark.slow
rng = np.random.default_rng(0)
SE = np.exp(rng.normal(-1, 0.8, 3000))
EFFECT = rng.normal(0, 0.7, 3000) * (rng.random(3000) < 0.3)
EFFECT[0] = 80 * SE[0]
Z = EFFECT / SE + rng.normal(size=3000)


@pytest.fixture(scope="module")
def result():
    return nj.discover(Z, se=SE)


def test_effects_are_near_those_of_the_true_prior(result):
    variance = 0.49 + SE**2
    signal = 0.3 * stats.norm.pdf(Z * SE, 0, variance**0.5)
    signal[1:] /= (signal + 0.7 * stats.norm.pdf(Z * SE, 0, SE))[1:]
    best = signal * Z * SE * 0.49 / variance
    effects = result.effects()

    def error(guess):
        return np.mean(((guess - EFFECT) / SE)[1:] ** 2)

    assert error(effects.mean) < 1.12 * error(best)
    # Without the standard errors, the sizes of z cannot be told apart.
    assert error(effects.mean) < 0.95 * error(nj.discover(Z).effects().mean * SE)
    assert np.mean(abs(effects.mean - EFFECT) < 3 * effects.sd + 0.3 * SE) > 0.93
    sure = effects.svalue < 0.1
    assert sure.sum() > 200
    assert np.mean(np.sign(effects.mean[sure]) != np.sign(EFFECT[sure])) < 0.13


def test_an_s_value_is_the_mean_lfsr_of_the_true_tests_that_are_as_sure(result):
    _, _, lfsr, svalue = result.effects()
    assert_allclose(svalue, [lfsr[lfsr <= own].mean() for own in lfsr], atol=1e-4)


def test_a_huge_effect_is_not_pulled_back(result):
    assert_allclose([result.effects().mean[0], result.effects().sd[0]], [Z[0] * SE[0], SE[0]], 1e-4)


def test_standard_errors_leave_the_q_values_alone(result):
    assert_array_equal(result.qvalue, nj.discover(Z).qvalue)


def test_a_saved_model_gives_the_same_effects_for_a_few_new_tests(result, tmp_path):
    nj.save(tmp_path / "model", result.model)
    model = nj.load(tmp_path / "model")
    again = nj.discover([*Z[:3], None], se=[*SE[:3], None], model=model).effects()
    assert_allclose(again.mean, [*result.effects().mean[:3], np.nan], rtol=1e-3, atol=1e-5)

    def pure(z, se):
        return nj.estimate_effects(nj.learn_sizing(model, z, se=se), z, se=se)

    batched = jax.jit(jax.vmap(pure))(Z[None], SE[None])
    assert batched.lfsr.dtype == np.float32
    assert_allclose(batched.lfsr[0], result.effects().lfsr, atol=1e-3)


@pytest.mark.parametrize("rule", ["auto", "posterior"])
def test_a_least_effect_holds_the_fdr_of_that_claim(rule):
    x = np.column_stack([SE, np.random.default_rng(1).normal(size=(3000, 2))])
    large = nj.discover(Z, x=x, se=SE, min_effect=0.5, rule=rule)
    p = stats.norm.sf(abs(Z) - 0.5 / SE) + stats.norm.sf(abs(Z) + 0.5 / SE)
    assert_allclose(large.bh_qvalue, stats.false_discovery_control(np.minimum(p, 1)), atol=1e-9)
    assert fdp_and_power(large.rejected, abs(EFFECT) > 0.5)[0] < 0.15
    # The weights gain nothing here, and move a test or two either way.
    gain = large.rejected.sum() - (large.bh_qvalue <= 0.1).sum()
    assert gain >= (-2 if rule == "auto" else 1)
    assert "of an effect beyond 0.5" in large.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nj.discover(p=np.linspace(0.01, 1, 30)).effects(), "need signed"),
        (lambda: nj.discover(p=np.linspace(0.01, 1, 30), min_effect=1), "need signed"),
        (lambda: nj.discover(Z[:30]).effects(), "too few"),
        (lambda: nj.discover(Z, rule="masked", min_effect=1), "masked rule cannot"),
        (lambda: nj.discover(Z, min_effect=-1), "min_effect must"),
        (lambda: nj.discover(Z, se=-SE), "positive standard errors"),
    ],
)
def test_what_cannot_be_done_is_said(call, message):
    with pytest.raises(nj.InputError, match=message):
        call()
