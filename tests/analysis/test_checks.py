import numpy as np
import pytest
from scipy import stats

import neurt_jax as nj
from neurt_jax import blocks
from neurt_jax.analysis.checks.adjusted import check_unadjusted
from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.checks.dependence import check_dependence
from neurt_jax.analysis.checks.filtered import check_unfiltered
from neurt_jax.analysis.checks.leaks import leak_scores
from neurt_jax.analysis.checks.mirror import check_mirror, weighted_mirror_fdp
from neurt_jax.analysis.checks.null import misfit, null_advice, reaches_tail
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.checks.shortfall import check_shortfall

rng = np.random.default_rng(0)
X = rng.normal(size=5000)
Z = rng.normal(size=5000) + rng.choice([-3, 3], 5000) * (X + rng.normal(size=5000) > 1.8)
P = 2 * stats.norm.sf(abs(Z))
COUNTS = rng.poisson(12, 5000) + 1
LEAKS = {
    "rank": stats.rankdata(Z),
    "size": abs(Z),
    "p": P,
    "padj": stats.false_discovery_control(P),
    "fold change": Z * rng.lognormal(0, 0.8, 5000),
    "significant": 1.0 * (P < 0.01),
}
RAW = {
    "continuous": P,
    "rounded": P.round(2),
    "permutation": np.ceil(P * 201) / 201,
    "binomial": stats.binom.cdf(rng.binomial(COUNTS, 0.5), COUNTS, 0.5),
    "piled at 1": np.where(rng.random(5000) < 0.6, 1, P),
}


@pytest.mark.parametrize("name", LEAKS)
@pytest.mark.parametrize("z", [Z, abs(Z)], ids=["signed", "unsigned"])
def test_leaks_are_told_from_an_informative_covariate(name, z):
    assert (leak_scores(np.column_stack([LEAKS[name], X]), z, P) > 1).tolist() == [True, False]


@pytest.mark.parametrize("name", RAW)
def test_raw_p_values_pass(name):
    assert check_unadjusted("p", RAW[name]) == []
    assert check_unfiltered(RAW[name]) == []


@pytest.mark.parametrize(
    ("name", "p"), [("p", LEAKS["padj"]), ("p", np.minimum(5000 * P, 1)), ("adj.P.Val", P)]
)
def test_adjusted_p_values_get_a_warning(name, p):
    assert "already adjusted" in check_unadjusted(name, p)[0]


@pytest.mark.parametrize("kept", [P[P < 0.05], P[P < 0.2], np.sort(P)[:10]])
def test_top_hits_are_refused(kept):
    with pytest.raises(nj.InputError, match="top hits"):
        check_unfiltered(kept)


@pytest.mark.parametrize(
    ("z", "word"), [(Z + 0.5, "above"), (Z - 0.5, "below"), (1.4 * Z, "wider")]
)
def test_a_null_that_does_not_fit(z, word):
    assert misfit(Z, "two-sided") is None
    assert word in misfit(z, "two-sided")


@pytest.mark.parametrize(
    ("peak", "positive", "doubt"),
    [
        ((0.0, 1.5), 50, True),
        ((0.0, 1.15), 50, False),  # Signals alone widen a peak this much.
        ((0.5, 1.0), 80, True),
        ((0.5, 1.0), 50, False),  # The discoveries do not follow the shift.
        ((0.5, 0.8), 80, False),  # So narrow a null does not reach them.
        ((np.nan, np.nan), 50, True),
    ],
)
def test_a_misfit_matters_only_if_it_reaches_the_discoveries(peak, positive, doubt):
    found = np.where(np.arange(100) < positive, 3.0, -3.0)
    assert reaches_tail(peak, np.full(1000, 0.008), found, "two-sided") == doubt


def test_an_empirical_null_is_offered_only_if_it_is_not_narrow():
    assert "null='empirical'" in null_advice((0.6, 0.85))
    for advice in (null_advice((0.1, 0.5)), null_advice((np.nan, np.nan)), null_advice()):
        assert "empirical" not in advice
        assert "share noise" in advice


def test_the_mirror_warns_only_when_it_is_clearly_high():
    assert "rule='weighted'" in check_mirror(0.25, 500, 0.1)[0]
    assert check_mirror(0.12, 500, 0.1) == check_mirror(0.25, 8, 0.1) == []


def test_the_weighted_mirror_counts_the_nulls_under_their_thresholds():
    nulls, weight = np.random.default_rng(1).random(40_000), np.resize([0.2, 1.8], 42_000)
    p, mask = np.append(nulls, np.full(2000, 1e-9)), nj.steps.Mask(0.3, 0.3, 0.9)
    rejected = p / weight <= 0.02
    estimate = weighted_mirror_fdp(p, weight, rejected, mask)
    assert estimate == pytest.approx(800 / 2800, abs=0.02)


def test_far_fewer_than_bh_needs_both_a_ratio_and_a_gap():
    assert "0 against 5" in check_shortfall("masked", 0, 5)[0]
    assert check_shortfall("posterior", 0, 2) == check_shortfall("weighted", 150, 200) == []


@pytest.mark.parametrize("weak", [0, 1.5], ids=["few signals", "many weak ones at high counts"])
def test_a_layouts_covariate_is_no_leak_for_making_p_conservative(weak):
    own = np.random.default_rng(1)
    mean = own.lognormal(0, 3, 5000)
    z = own.normal(size=5000) * np.minimum(mean**0.5 / 3, 1)
    z += (mean > 9) * own.choice([-weak, weak], 5000)
    p, leak = 2 * stats.norm.sf(abs(z)), abs(z) * own.lognormal(0, 0.2, 5000)
    columns = np.column_stack([mean, leak])
    assert (leak_scores(columns, z, p, vouched=np.full(2, True)) > 1).tolist() == [False, True]


def test_the_mean_of_several_p_is_conservative():
    assert is_conservative(rng.random((2000, 3)).mean(1) * np.where(np.arange(2000) < 200, 0.01, 1))
    assert not any(map(is_conservative, (P, P[P < 0.7], RAW["rounded"])))


def test_a_noisy_leak_is_caught():
    leaks = abs(Z)[:, None] + rng.normal(size=(5000, 20))
    assert (leak_scores(leaks, Z, P) > 1).all()


def test_neighbours_are_called_correlated_only_when_they_share_noise():
    shared = rng.normal(size=100).repeat(50)
    assert check_dependence(0.5**0.5 * (Z + shared))
    # With signs at random only the sizes correlate, and by about the square of the correlation.
    assert check_dependence((0.5 * Z + 0.87 * shared) * rng.choice([-1, 1], 5000))
    by_effect = np.argsort(Z * rng.lognormal(0, 0.5, 5000))
    signals_first = rng.normal(size=5000) + 3 * (np.arange(5000) < 1000)
    stacked = abs(np.sort(Z.reshape(10, 500))).ravel()
    for z in (Z, np.sort(Z), Z[np.argsort(P)], Z[by_effect], signals_first, stacked):
        assert check_dependence(z) == []


@pytest.mark.parametrize("correction", ["bh", "by"])
@pytest.mark.parametrize("digits", [2, 17])
def test_bh_in_blocks_is_scipys(monkeypatch, correction, digits):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 37)
    p = (np.random.default_rng(digits).random(1000) ** 4).round(digits)
    wanted = stats.false_discovery_control(p, method=correction)
    np.testing.assert_allclose(adjusted(p, correction), wanted, rtol=1e-12)
