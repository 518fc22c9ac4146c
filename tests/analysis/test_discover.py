"""`discover`. Tables of under 100 rows go to BH, and so need no compiling."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power

COVARIATES = ["baseMean", "pathway"]


def test_the_example_holds_its_fdr_and_beats_bh(example, example_result):
    fdp, power = fdp_and_power(example_result.rejected, example["simulated_signal"].to_numpy())
    by_bh = example_result.bh_qvalue <= 0.1
    assert fdp < 0.14
    assert power > fdp_and_power(by_bh, example["simulated_signal"].to_numpy())[1] + 0.1
    assert abs(example_result.mirror_fdp - fdp) < 0.05
    assert example_result.warnings == []
    assert "discoveries among 3,000 tests at FDR 0.1" in example_result.summary()
    assert "mirror estimate" in example_result.summary()


def test_pandas_polars_and_lists_agree_and_the_index_is_kept(example, example_result):
    frame = example.to_pandas().set_index("gene").astype({"pathway": "category"})
    result = nj.discover(frame["stat"], x=frame[COVARIATES])
    assert_array_equal(result.qvalue, example_result.qvalue)
    assert result.to_frame().index.equals(frame.index)
    assert isinstance(example_result.to_frame(), pl.DataFrame)
    lists = nj.discover(frame["stat"].tolist(), x=frame[COVARIATES].to_dict("list"))
    assert_array_equal(lists.qvalue, example_result.qvalue)


def test_qvalues_do_not_depend_on_alpha(example, example_result):
    result = nj.discover(example["stat"], x=example[COVARIATES], alpha=0.01)
    assert_array_equal(result.qvalue, example_result.qvalue)
    assert_array_equal(result.rejected, example_result.qvalue <= 0.01)


def test_missing_statistics_stay_in_place_and_change_nothing(example, example_result):
    blank = example[:2].with_columns(stat=pl.Series([None, np.nan]))
    table = pl.concat([example[:10], blank, example[10:]])
    result = nj.discover(table["stat"], x=table[COVARIATES])
    assert_array_equal(np.delete(result.qvalue, [10, 11]), example_result.qvalue)
    assert np.isnan(result.qvalue[10:12]).all()
    assert not result.rejected[10:12].any()
    assert [*result.note[9:12]] == ["", *["not tested: z is missing"] * 2]
    assert "2 of 3,002 rows" in result.summary()


def test_pure_noise_finishes_without_discoveries(example):
    noise = np.random.default_rng(1).normal(size=(5, 3000))
    results = [nj.discover(z, x=example[COVARIATES]) for z in noise]
    assert sum(result.rejected.any() for result in results) <= 1
    assert not any(result.warnings for result in results)


def test_nearly_all_signals_gives_one_warning(example):
    z = np.random.default_rng(1).normal(3, 1, 3000)
    (warning,) = nj.discover(z, x=example[COVARIATES]).warnings
    assert warning.startswith("96% of the tests are discoveries, and nothing looks like the null")
    assert "null=(MEAN, SD)" in warning


def test_a_leaking_covariate_is_named(example):
    warnings = nj.discover(example["stat"], x=example["log2FoldChange", "pathway"]).warnings
    assert "'log2FoldChange' appears to be made from the test statistic" in warnings[0]
    assert not any("pathway" in warning for warning in warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_unsigned_p_at_the_extremes_and_in_a_point_mass(example):
    p = example["pvalue"].to_numpy(writable=True)
    p[:3] = 0, 1e-300, 1
    p[3:][np.random.default_rng(0).random(2997) < 0.3] = 0.85
    result = nj.discover(p=p)
    assert np.isfinite(result.qvalue).all()
    assert result.rejected[:3].tolist() == [True, True, False]
    assert p[result.rejected].max() < 0.1
    assert_allclose(result.z[1], stats.norm.isf(0.5e-300))


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_one_sided_p_under_the_masked_rule_with_effects_on_both_sides(example):
    p = stats.norm.cdf(example["stat"])
    config = nj.Config(tilt=False, max_steps=100)
    result = nj.discover(
        p=p, x=example["baseMean"], alternative="less", rule="masked", config=config
    )
    truth = (example["simulated_signal"] & (example["stat"] < 0)).to_numpy()
    fdp, power = fdp_and_power(result.rejected, truth)
    assert fdp < 0.17
    assert power > 0.5
    assert "masked rule" in result.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_an_empirical_null_is_estimated_or_says_why_not(example):
    result = nj.discover(1 + 1.3 * example["stat"], null="empirical")
    assert_allclose(result.model.null, (1, 1.3), atol=0.15)
    failed = nj.discover(np.resize([-5.0, 5.0], 3000), null="empirical")
    assert not failed.rejected.any()
    assert ["empirical null" in warning for warning in failed.warnings] == [True]


@pytest.mark.parametrize(
    ("alternative", "tail"),
    [("less", stats.norm.cdf), ("greater", stats.norm.sf), ("two-sided", None)],
)
def test_a_few_dozen_tests_fall_back_on_bh(example, alternative, tail):
    z = example["stat"][:40].to_numpy()
    p = tail(z) if tail else 2 * stats.norm.sf(abs(z))
    for given in ({"z": z}, {"p": p}, {"z": 1 + 2 * z, "null": (1, 2)}):
        result = nj.discover(**given, x=z[::-1], alternative=alternative)
        assert_allclose(result.qvalue, stats.false_discovery_control(p))
        assert result.rule == "BH"
        assert "too few" in result.warnings[0]


P = np.linspace(0.01, 1, 30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of z and p"),
        ({"z": P, "p": P}, "exactly one of z and p"),
        ({"p": []}, "no rows"),
        ({"z": [np.nan, None]}, "every statistic is missing"),
        ({"p": pd.Series([0.1, 1.5, -2], name="pv")}, r"'pv'.*row 2: '1.5', row 3: '-2.0'"),
        ({"z": ["1", "high"]}, "row 2: 'high'"),
        ({"z": pd.DataFrame(np.ones((4, 2)))}, "one column"),
        ({"p": np.linspace(1e-6, 0.05, 400)}, "filtered"),
        ({"p": P, "x": P[1:]}, "x has 29 rows, but p has 30"),
        ({"p": P, "x": "baseMean"}, "values themselves"),
        ({"p": P, "x": {"id": [f"gene{i}" for i in range(30)]}}, "'id'.*identifier"),
        ({"p": pd.Series(P), "x": pd.Series(P)[::-1]}, "different orders"),
        ({"p": P, "alpha": 5}, "alpha"),
        ({"p": P, "rule": "bh"}, "rule"),
        ({"p": P, "alternative": "both"}, "alternative"),
        ({"p": P, "null": (1, 1)}, "centred on 0"),
        ({"p": P, "seed": -1}, "seed"),
        ({"p": P, "config": "neurt_b"}, "config"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover(**arguments)


def test_importance_ranks_the_true_covariates(example_result):
    first, second = example_result.importance()
    assert (first.name, second.name) == ("baseMean", "pathway")
    assert first.gain > second.gain > 2 * second.se


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_coefficients_and_useless_covariates_with_more_columns_than_tests():
    rng = np.random.default_rng(0)
    x, aux = rng.normal(size=(300, 320)), rng.normal(size=300)
    z = rng.normal(size=300) + 3.5 * (aux < -0.3)
    config = nj.Config(network_sees_aux=False, max_steps=200)
    result = nj.discover(z, x=x, aux={"age": aux}, config=config)
    assert result.coefficients()["age"] < -1
    assert result.importance()[0].name == "age"
    assert fdp_and_power(result.rejected, aux < -0.3)[0] < 0.17
