"""What is said of a result: where its gain came from, its weights, and advice that fits."""

import html

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.analysis import gain
from neurt_jax.analysis.checks.leaks import leak_scores
from neurt_jax.analysis.checks.mirror import check_large_p, has_fine_large_p
from neurt_jax.report.findings import listings

N = 3000
slow = pytest.mark.slow


def draw(slope, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, 4))
    signal = rng.logistic(size=N) < slope * x[:, 0] - 1
    return rng.normal(size=N) + signal * rng.choice([-2.8, 2.8], N), x


def two_sided(z):
    return 2 * special.ndtr(-abs(z))


@slow
@pytest.mark.parametrize("slope", [0, 2])
def test_three_counts_credit_the_covariates_with_the_last_step_alone(slope):
    z, x = draw(slope)
    result, plain = nj.discover(z, x=x), nj.discover(z)
    by_bh = stats.false_discovery_control(two_sided(z)) <= 0.1
    bh, without, found = by_bh.sum(), plain.rejected.sum(), result.rejected.sum()
    assert without > bh + 30
    assert (gain.rejected_without_covariates(result) == plain.rejected).all()
    for text in (result.summary(), html.unescape(result._repr_html_())):
        assert f"{bh:,} discoveries" in text
        assert f"{without:,} discoveries (+{without - bh} from estimating the proportion" in text
        assert f"{found:,} discoveries ({found - without:+} from the covariates)" in text
        assert ("add nothing" in text and "earlier study" in text) == (slope == 0)
    assert "with covariates" not in plain.facts()
    if not slope:
        credits = {row[-1] for row in listings(result, 5, explained=True)[1].rows}
        assert credits == {"none needed: found without covariates too"}


@slow
def test_a_constant_or_empty_covariate_is_not_listed_as_used():
    z, x = draw(2)
    table = {"z": np.append(z, np.nan), "a": np.append(x[:, 0], 0), "flat": [1] * N + [2]}
    result = nj.discover_table(table | {"void": [None] * (N + 1)}, covariates=["a", "flat", "void"])
    lines = [line for line in result.summary().splitlines() if "flat" in line or "void" in line]
    assert lines == ["  not used: 'flat', 'void': empty, or constant among the tests"]
    assert result.facts()["covariates"] == "'a'"


@slow
def test_the_weights_are_written_on_request_and_give_the_q_values(neurt):
    z, x = draw(2)
    pl.DataFrame(
        {"z": np.append(z, np.nan)} | {f"x{i}": [*x[:, i], 0] for i in range(4)}
    ).write_csv("in.csv")
    assert neurt("run", "in.csv", "--covariates", "x*", "--weights", "-o", "out.csv").code == 0
    written = pl.read_csv("out.csv")
    assert written["neurt_weight"][N] is None
    weight, qvalue = (written[name][:N].to_numpy() for name in ("neurt_weight", "neurt_qvalue"))
    share = (weight.max() + weight[two_sided(z) > 0.1].sum()) / (0.9 * N)
    by_scipy = share * stats.false_discovery_control(np.minimum(two_sided(z) / weight, 1))
    assert_allclose(qvalue[qvalue < 0.3], by_scipy[qvalue < 0.3], 1e-6, 1e-6)  # But for the gate.
    result = nj.discover_table("in.csv", covariates="x*", weights=True)
    assert_allclose(result.to_frame()["neurt_weight"][:N], weight)
    assert result.to_frame(weights=False).width == nj.discover(z, x=x).to_frame().width == 5


def test_plain_bh_has_equal_weights_and_other_rules_are_refused_before_any_fit(neurt):
    table = {"part": ["a", "a", "b"], "pvalue": [0.001, None, 0.4]}
    frame = nj.discover_table(table, by="part").to_frame(weights=True)
    assert frame["neurt_weight"].to_list() == [1, None, 1]
    run = neurt("run", "absent.csv", "--weights", "--rule", "masked")
    assert (run.code, "has no weights; leave out --weights" in run.err) == (2, True)


@slow
def test_signs_are_not_weighted_where_the_null_holds_small_effects_or_is_skewed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 4))
    z = rng.normal(size=N) + 4 * np.sign(x[:, 0]) * (rng.random(N) < 0.2)
    result, expected = nj.discover(z, x=x), z * x[:, 0] > 0
    assert result.weight[expected].mean() > 3 * result.weight[~expected].mean()
    beyond = nj.discover(z, x=x, model=result.model, min_effect=0.5)
    lopsided = np.where(abs(z) < 1.2, -abs(z), abs(z))
    skewed = nj.discover(lopsided, x=x, model=result.model)
    for other, agrees in ((beyond, expected), (skewed, lopsided * x[:, 0] > 0)):
        assert other.weight[agrees].mean() < 1.2 * other.weight[~agrees].mean()


@slow
def test_a_gain_from_one_sign_is_not_credited_to_the_covariates():
    rng = np.random.default_rng(0)
    z = rng.normal(size=N) - 2.8 * (rng.random(N) < 0.2)
    plain, useless = nj.discover(z), nj.discover(z, x=rng.normal(size=(N, 4)))
    found = int(plain.rejected.sum())
    assert found > 1.1 * nj.discover(z, unsigned=True).rejected.sum()
    assert f"without covariates: {found:,} discoveries" in plain.summary()
    for result in (plain, useless):
        assert "and from most effects being negative" in result.summary()
    assert "these covariates add" in useless.summary()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"correction": "adaptive"}, True),
        ({"alternative": "unsigned"}, False),
        ({"alternative": "less"}, False),
        ({"correction": "holm"}, False),
        ({"sides": False}, False),
    ],
)
def test_sides_need_signs_and_leave_the_proved_corrections_alone(settings, expected):
    assert nj.Config(**settings).weights_by_side == expected


@slow
def test_the_mirror_estimate_is_withheld_for_rounded_p():
    z, x = draw(2)
    rounded = np.sign(z) * stats.norm.isf(np.maximum(two_sided(z).round(2), 1e-4) / 2)
    exact, coarse = (nj.discover(values, x=x) for values in (z, rounded))
    assert 0.03 < exact.mirror_fdp < 0.2
    assert coarse.mirror_fdp is None
    assert ["mirror" in result.summary() for result in (exact, coarse)] == [True, False]


def test_large_p_are_fine_enough_unless_their_step_nears_the_threshold():
    p = np.random.default_rng(0).random(20_000)
    fine = [has_fine_large_p(v, 0.01) for v in (p, p.round(4), p.round(2), np.minimum(1.1 * p, 1))]
    assert fine == [True, True, False, False]


def means_of_p(correlation, seed=0):
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(N, 1)), rng.normal(size=(N, 32))
    return two_sided(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own).mean(1)


def test_p_that_gather_in_the_middle_are_told_from_signals_and_conservative_p():
    rng = np.random.default_rng(0)
    assert all(check_large_p(means_of_p(correlation)) for correlation in (0.3, 0.8, 0.97))
    uniform, weak = rng.random(N), rng.normal(size=N) + 1.5 * (rng.random(N) < 0.7)
    for p in (uniform, uniform**0.5, uniform.round(1), two_sided(weak), special.ndtr(-weak)):
        assert not check_large_p(p)


@slow
def test_the_masked_rule_warns_of_them_and_the_default_need_not():
    z, x = stats.norm.isf(means_of_p(0.6) / 2) * np.resize([-1, 1], N), draw(0)[1]
    masked, default = (nj.discover(z, x=x, rule=rule) for rule in ("masked", "auto"))
    assert any("guarantee does not hold" in warning for warning in masked.warnings)
    assert not default.warnings
    assert default.mirror_fdp is None


@slow
def test_advice_on_a_wide_null_names_sva_for_omics_alone_and_doubts_only_discoveries():
    z = 2.2 * np.random.default_rng(0).normal(size=N)
    (other,) = nj.discover_table({"z": z}).warnings
    (omics,) = nj.discover_table(
        {"baseMean": [1] * N, "pvalue": two_sided(z), "stat": z}, covariates=[]
    ).warnings
    assert ["sva" in warning for warning in (other, omics)] == [False, True]
    assert "discoveries may be false" in other
    none = nj.discover(
        np.resize([-1, 1], N) * np.append(np.linspace(0, 0.7, 150), np.linspace(0.7, 1.5, N - 150))
    )
    assert not none.rejected.any()
    assert none.warnings
    assert "may be false" not in none.summary()


@pytest.mark.parametrize(
    ("id_name", "part", "is_stack"),
    [
        ("id", "arm", False),
        ("experiment", "group", False),
        ("id", "group", True),
        ("experiment", "metric", True),
    ],
)
def test_the_arms_of_experiments_are_not_taken_for_stacked_analyses(id_name, part, is_stack):
    table = {id_name: [f"t{i // 3}" for i in range(90)], part: ["B", "C", "D"] * 30}
    result = nj.discover_table(table | {"pvalue": np.random.default_rng(0).random(90)})
    assert any("stacked" in warning for warning in result.warnings) == is_stack


def test_a_numbering_within_each_id_is_no_stack_though_some_rows_are_lost():
    sizes = np.tile([1, 2, 3, 5], 8)
    ids, number = np.repeat(np.arange(32), sizes), np.concatenate([*map(np.arange, sizes)])
    table = pl.DataFrame({"id": [f"t{i}" for i in ids], "k": number}).filter(np.arange(88) != 4)
    result = nj.discover_table(table.with_columns(pvalue=np.random.default_rng(0).random(87)))
    assert not any("stacked" in warning for warning in result.warnings)


def test_noise_that_follows_a_covariate_is_no_leak_but_a_noisy_fold_change_is():
    rng = np.random.default_rng(0)
    # As M values are, this covariate is high or low, so that its size says nothing.
    mean, signal = rng.choice([-1, 1], N) + 0.2 * rng.normal(size=N), rng.random(N) < 0.1
    z = 0.6 * mean + 0.8 * rng.normal(size=N) + signal * rng.normal(0, 5, N)
    assert stats.spearmanr(mean[abs(z) < 1.28], z[abs(z) < 1.28]).statistic > 0.42
    features = np.column_stack([mean, z + rng.normal(size=N), 5 - z - rng.normal(size=N)])
    assert (leak_scores(features, z, two_sided(z)) > 1).tolist() == [False, True, True]
