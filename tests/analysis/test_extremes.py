"""The strongest tests, standard errors of 0 or infinity, and p in the place of z."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj
from neurt_jax.procedures.scoring import gate_by_priors, select_by_weights

STRONG = np.linspace(9, 37, 57)
Z = np.random.default_rng(1).normal(size=60)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "least"), [("auto", 0), ("auto", 1), ("posterior", 0), ("posterior", 1), ("masked", 0)]
)
def test_the_strongest_tests_stay_positive_and_in_order(example, rule, least):
    z, x = example["stat"].to_numpy().copy(), example["baseMean", "pathway"]
    z[:58] = [*STRONG, np.inf]
    # Each rule gets a shape that other tests compile too.
    z, x = (z[:1000], None) if rule == "masked" else (z, x[np.r_[[0] * 58, 58:3000]])
    result = nj.discover(z, x=x, rule=rule, min_effect=least)
    assert (result.qvalue > 0).all()
    assert (result.lfdr > 0).all()
    assert (result.effects().svalue > 0).all()
    # Each fold has a model of its own, and the masked rule ranks only what is certain.
    for fold in range(5):
        own = np.flatnonzero((result.fold[:57] == fold) & (STRONG > 12))
        assert (np.diff(result.lfdr[own]) < 0).all()
        assert (np.diff(result.qvalue[own]) < 0).all()
    assert result.qvalue[56] < 1e-60
    if rule == "auto":
        u = (result.claim_p / result.weight)[:57]
        rank = 2 + u.argsort().argsort()
        assert_allclose(result.qvalue[:57][8:], (3000 * result.null_share * u / rank)[8:])


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("seed", range(3))
def test_selection_in_either_library_is_scipys(xp, seed):
    rng, config = np.random.default_rng(seed), nj.Config(correction="adaptive")
    p = np.ceil(rng.random(400) ** (2 + seed) * 999) / 999
    weight, prior = rng.gamma(2, 0.5, 400), rng.beta(1, 4, 400)
    weight /= weight.mean()
    gate = select_by_weights(xp.asarray(p), xp.asarray(weight), None, None, config, xp).gate
    assert gate == pytest.approx(bh(np.minimum(p / weight, 1)).min(), rel=1e-5)
    odds = prior / (1.01 - prior)
    wanted = bh(np.minimum(p / (0.1 + 0.9 * odds / odds.mean()), 1)).min()
    gate = gate_by_priors(xp.asarray(p), xp.asarray(prior), None, config, xp)
    assert gate == pytest.approx(wanted, rel=1e-5)
    assert_allclose(nj.steps.qvalues(p, xp=xp), [p[p <= value].mean() for value in p], rtol=1e-5)


@pytest.mark.parametrize("values", [norm.cdf(Z), np.r_[norm.cdf(Z), 0, 1, np.nan]])
def test_p_values_in_the_place_of_z_are_refused(values):
    with pytest.raises(nj.InputError, match=r"between 0 and 1.* use p=$"):
        nj.discover(values)
    assert "use p=" in nj.discover(values[:8]).warnings[0]
    assert "use p=" in nj.discover(values, null=(0.5, 0.3)).warnings[0]
    assert "use p=" not in nj.discover(abs(Z)).summary() + nj.discover(0 * Z).summary()


def test_the_same_is_said_of_a_column(neurt, tmp_path):
    np.savetxt(tmp_path / "t.csv", norm.cdf(Z), header="score", comments="")
    assert neurt("run", "t.csv", "--z", "score").err.endswith("use --p\n")


def test_a_row_with_a_bad_standard_error_is_noted_and_the_rest_analysed(example):
    z, x = example["stat"].to_numpy().copy(), example["baseMean", "pathway"]
    se = example["lfcSE"].to_numpy().copy()
    z[:3], se[:3] = [np.inf, 0, 5], [0, np.inf, 0]
    result, rest = nj.discover(z, x=x, se=se), nj.discover(z[3:], x=x[3:], se=se[3:])
    assert [*result.note[:2]] == [f"not tested: the standard error is {n}" for n in (0, "infinite")]
    assert not result.rejected[:3].any()
    assert_array_equal(result.qvalue[3:], rest.qvalue)
    assert_array_equal(result.effects().mean[3:], rest.effects().mean)
    with pytest.raises(nj.InputError, match=r"positive standard errors \(row 2"):
        nj.discover(z, se=-se)


def test_in_a_table_such_a_row_keeps_its_test_unless_p_came_of_dividing_by_zero():
    se, p = np.r_[0, np.inf, np.ones(58)], np.r_[0, 0.01, 2 * norm.sf(abs(Z[2:]))]
    result = nj.discover_table({"beta": Z, "se": se, "p": p})
    assert result.note[0] == "not tested: the standard error is 0"
    assert "the standard error is infinite" in result.note[1]
    assert_allclose(result.qvalue[1:], bh(p[1:]))
    assert not nj.discover_table({"beta": Z, "se": se, "p": p}, se="se").tested[:2].any()
    se[2] = 0  # Rounding gives that too.
    se[3], p[3] = abs(Z[3]) / 30, 2 * norm.sf(30)  # So that a 0 may be an underflow.
    assert_allclose(nj.discover_table({"beta": Z, "se": se, "p": p}).qvalue, bh(p), atol=1e-300)
