"""One cause gets one warning. The tables here share the example's padded shape."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis.checks.null import misfit

rng = np.random.default_rng(3)
X = rng.normal(size=(3000, 7))[:, :3]
BLOCKS = np.arange(3000) // 30
SIGNALS = 3 * (X[:, 0] + rng.normal(size=3000) > 1.8) * rng.choice([-1, 1], 3000)
NOISE = rng.normal(size=3000)
LINKED = 0.6 * NOISE + 0.8 * rng.normal(size=100)[BLOCKS]
# Rare genes cannot give a small p, and pile up just beside 0.
SPIKED = np.where((SIGNALS == 0) & (X[:, 1] > 0), -0.35 + 0.05 * NOISE, SIGNALS + NOISE)


@pytest.mark.slow
def test_an_off_centre_null_is_measured_and_not_sent_to_the_masked_rule():
    result = nj.discover(SIGNALS + NOISE + 0.5, x=X, rule="posterior")
    (warning,) = result.warnings
    assert "null='empirical'" in warning
    assert "independent tests" in result.facts()["this rule assumes"]
    assert float(result.facts()["null as fitted by the model"].split()[1]) == pytest.approx(
        0.5, abs=0.12
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", [NOISE + 0.5, 1.5 * NOISE], ids=["shifted", "wide"])
def test_the_default_warns_of_a_null_that_makes_false_discoveries(noise):
    result = nj.discover(SIGNALS + noise, x=X)
    assert np.mean(SIGNALS[result.rejected] == 0) > 0.15
    (warning,) = result.warnings
    assert "allow for that and test again" in warning
    assert "empirical" not in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "advised"),
    [(NOISE + 0.5, {"null": "empirical"}), (1.5 * NOISE, {"null": (0, 1.5)})],
    ids=["empirical", "given"],
)
def test_the_advised_null_restores_the_fdr(noise, advised, used_once):
    result = nj.discover(SIGNALS + noise, **advised)
    assert np.mean(SIGNALS[result.rejected] == 0) < 0.13
    assert np.mean(result.rejected[SIGNALS != 0]) > 0.15
    assert result.warnings == []


@pytest.mark.slow
def test_a_skewed_null_is_sent_to_unsigned():
    lopsided = abs(NOISE) * np.where((abs(NOISE) > 1) | (X[:, 2] > 0.6), 1, -1)
    result = nj.discover(SIGNALS + lopsided, x=X, rule="posterior")
    assert "unsigned=True" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("z", [SIGNALS + 0.7 * NOISE + 0.3, SPIKED], ids=["narrow", "spike"])
def test_the_default_is_silent_about_a_misfit_that_makes_none(z):
    assert misfit(z, "two-sided")
    result = nj.discover(z, x=X)
    assert np.mean(SIGNALS[result.rejected] == 0) < 0.1
    assert result.warnings == []


@pytest.mark.slow
def test_a_spike_is_neither_offered_nor_allowed_as_the_null():
    (warning,) = nj.discover(SPIKED, x=X, rule="posterior").warnings
    assert "empirical" not in warning
    for rule in ("auto", "posterior", "masked"):
        with pytest.raises(nj.InputError, match=r"sd 0\.\d+, far narrower than N"):
            nj.discover(SPIKED, x=X, null="empirical", rule=rule)


@pytest.mark.slow
def test_a_rule_that_finds_far_fewer_than_bh_says_so():
    # The posterior rule learns this shift as part of the null, and BH does not.
    result = nj.discover(NOISE + 0.7, x=X, rule="posterior")
    by_bh = np.sum(stats.false_discovery_control(result.p) <= 0.1)
    assert f"far fewer than BH: {result.rejected.sum()} against {by_bh}" in result.warnings[-1]


@pytest.mark.slow
def test_a_noisy_leak_gets_one_warning():
    z = SIGNALS + NOISE
    (warning,) = nj.discover(z, x=np.column_stack([X, abs(z) + rng.normal(size=3000)])).warnings
    assert "'x4' appears to be made from" in warning


@pytest.mark.slow
def test_correlated_neighbours_are_grouped_and_groups_fill_whole_folds():
    unasked = nj.discover(SIGNALS + LINKED, x=X)
    assert unasked.facts()["groups"].startswith("25 in 'runs of neighbouring rows'")
    assert (np.ptp(unasked.fold.reshape(25, 120), axis=1) == 0).all()
    (warning,) = nj.discover(SIGNALS + LINKED, x=X, rule="posterior").warnings
    assert "groups=" in warning
    result = nj.discover(SIGNALS + LINKED, x=X, groups=[f"chr{b}" for b in BLOCKS])
    assert not any("groups=" in warning for warning in result.warnings)
    assert (np.ptp(result.fold.reshape(100, 30), axis=1) == 0).all()
    by_bh = stats.false_discovery_control(np.minimum(result.p / result.weight, 1))
    wanted, clear = np.maximum(result.null_share * by_bh, by_bh.min()), by_bh < 1
    assert_allclose(result.qvalue[clear], wanted[clear], rtol=1e-3, atol=1e-6)
    assert nj.plots.weights(result).lines[0].get_label() == "x1"

    large = nj.discover(SIGNALS + LINKED, x=X, groups=BLOCKS, min_effect=1)
    assert 0 < large.rejected.sum() < result.rejected.sum()
    alone = nj.discover(SIGNALS + NOISE, x=X, groups=0 * BLOCKS)
    assert "one group" in alone.warnings[-1]
    assert (alone.weight == 1).all()
    assert alone.prior_mean.mean() == pytest.approx(np.mean(SIGNALS != 0), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("min_effect", [0, 0.1])
def test_the_summary_says_when_the_gate_held_discoveries_back(tailless, min_effect):
    result = nj.discover(tailless[:3000], x=X, alpha=0.12, rule="posterior", min_effect=min_effect)
    assert not result.rejected.any()
    assert result.gate > 0.12
    assert result.held_back > 0
    assert f"withheld by the global test: {result.held_back:,} discoveries" in result.summary()


def test_top_hits_run_with_their_true_count():
    p = 2 * stats.norm.sf(abs(SIGNALS + NOISE))
    top = p < 0.01
    with pytest.raises(nj.InputError, match="total_tests=N"):
        nj.discover(p=p[top])
    result = nj.discover(p=p[top], x=X[top], total_tests=3000)
    assert_allclose(result.qvalue, stats.false_discovery_control(np.where(top, p, 1))[top])
    assert "among 3,000 tests" in result.headline()
    assert result.facts()["covariates"].startswith("not used: ")
    family = nj.discover(p=p[top], total_tests=3000, correction="bonferroni")
    assert_allclose(family.qvalue, np.minimum(3000 * p[top], 1))
    assert "at FWER 0.1" in family.headline()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"total_tests": 10}, "the table itself has 3,000"),
        ({"total_tests": 4000.5}, "whole number"),
        ({"total_tests": 4000, "null": "empirical"}, "cannot be estimated"),
        ({"correction": "holm", "rule": "posterior"}, "rule='weighted'"),
        ({"correction": "adaptive", "rule": "masked"}, "rule='weighted'"),
        ({"correction": "sidak", "rule": "weighted"}, "correction must"),
        ({"groups": BLOCKS[1:]}, "groups has 2,999 rows"),
        ({"groups": ["a", None] * 1500}, "must give every test a group"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover(NOISE, **arguments)


@pytest.mark.slow
def test_most_families_found_with_no_null_in_sight_is_said_first():
    """As between two replicates of a screen, whose z are wide and heavy-tailed."""
    rng = np.random.default_rng(0)
    z, gene = 2 * rng.standard_t(4, 3000), np.arange(3000) // 4
    result = nj.discover(z, families=gene)
    assert result.rejected.mean() < 0.5 < result.families.rejected.mean()
    assert "but nothing looks like the null" in result.summary().splitlines()[0]
    assert "negative controls (controls=)" in result.warnings[0]
    median, sd = np.median(z), stats.iqr(z, scale="normal")
    assert result.facts()["z of the tests"] == f"median {median:z.2f} and robust sd {sd:.2f}"
    clear = nj.discover(rng.normal(size=3000) + 6 * (gene % 5 > 1), families=gene)
    assert clear.families.rejected.mean() > 0.5
    assert (clear.lacks_null, clear.warnings) == (False, [])
