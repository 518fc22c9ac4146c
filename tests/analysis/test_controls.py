"""Negative controls in `discover`. Tables with under 100 tests need no fit, and so are quick."""

import dataclasses
import json
import re
import zipfile
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis.checks.controls import are_copies, check_outliers, check_span
from neurt_jax.analysis.inputs.controls import marked_by_value, marked_true
from neurt_jax.report.methods import paragraph
from neurt_jax.studies import fdp_and_power

N, COUNT = 3000, 600
rng = np.random.default_rng(350)
X, NOISE, IS_CONTROL = rng.normal(size=(N, 3)), rng.normal(size=N), np.arange(N) < COUNT
SIGNAL = (rng.random(N) < 0.15) & ~IS_CONTROL
Z = 0.7 + 0.8 * X[:, 0] + 1.5 * (NOISE + 4.5 * SIGNAL)
SE = 0.12 * np.exp(0.8 * rng.normal(size=N))
EFFECT = SIGNAL * rng.choice([-1, 1], N) * rng.uniform(0.3, 3, N)
BIASED_Z = (EFFECT + 0.25 + np.hypot(0.2, SE) * NOISE) / SE
FEW = slice(COUNT + 90)
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def result():
    return nj.discover(Z, x=X, controls=IS_CONTROL)


@pytest.fixture(scope="module")
def biased():
    return nj.discover(BIASED_Z, se=SE, controls=IS_CONTROL)


def quick(z=Z, **keywords):
    return nj.discover(z if z is None else z[FEW], **{"controls": IS_CONTROL[FEW]} | keywords)


def test_they_mend_a_wrong_null_and_are_no_tests(result):
    fdp, power = fdp_and_power(result.rejected, SIGNAL)
    assert fdp < 0.15
    assert power > 0.9
    assert np.std((result.z - NOISE)[~IS_CONTROL & ~SIGNAL]) < 0.2
    assert_allclose(result.p, 2 * stats.norm.sf(abs(result.z)))
    assert_array_equal(result.tested, ~IS_CONTROL)
    assert np.isnan(result.qvalue[IS_CONTROL]).all()
    assert {*result.note[IS_CONTROL]} == {"not tested: it is a negative control"}
    assert result.warnings == []


def test_the_summary_says_what_they_showed(result, biased):
    facts, z = result.facts(), Z[IS_CONTROL]
    assert "among 2,400 tests" in result.headline()
    assert (
        f"mean {z.mean():.3g} and sd {z.std(ddof=1):.3g}, and {np.mean(abs(z) > 1.96):.1%}"
        in facts["controls"]
    )
    by_bh = np.sum(stats.false_discovery_control(2 * stats.norm.sf(abs(Z[COUNT:]))) <= 0.1)
    assert facts["BH on the uncalibrated p-values"].startswith(f"{by_bh:,} discoveries")
    assert facts["null"].endswith("its mean depends on 'x1'")
    assert "not tested" not in facts
    mean, sd = re.search(r"bias of mean (\S+) and sd (\S+)", biased.facts()["null"]).groups()
    assert_allclose([float(mean), float(sd)], [0.25, 0.2], atol=0.03)
    assert "600 negative controls" in paragraph(result, tested_covariates=False)[0]
    other_rule = dataclasses.replace(result, rule="posterior").facts()["this rule assumes"]
    assert other_rule.endswith("far above alpha, with controls too")


def test_the_plot_draws_them_against_the_assumed_null(result):
    given, calibrated = (
        c.get_offsets() for c in nj.plots.controls(result, Figure().subplots()).collections
    )
    assert np.polyfit(*given.T, 1) == pytest.approx([1.7, 0.7], abs=0.15)
    assert np.polyfit(*calibrated.T, 1) == pytest.approx([1, 0], abs=0.1)
    with pytest.raises(nj.InputError, match="needs negative controls"):
        nj.plots.controls(nj.discover(Z[:50]))


def test_the_order_of_the_rows_changes_nothing(result):
    order = np.random.default_rng(1).permutation(N)
    shuffled = nj.discover(Z[order], x=X[order], controls=IS_CONTROL[order])
    assert_array_equal(shuffled.qvalue, result.qvalue[order])


def test_effects_lose_their_bias_and_a_least_effect_holds(biased):
    mean, sd, *_ = biased.effects()
    found = biased.rejected & SIGNAL
    assert abs(np.mean((mean - EFFECT)[found])) < 0.05
    assert np.mean(abs(mean - EFFECT)[found] < 2 * sd[found]) > 0.9
    large = nj.discover(BIASED_Z, se=SE, controls=IS_CONTROL, min_effect=1.0)
    size = abs(BIASED_Z * SE - 0.25)
    exact = sum(stats.norm.sf((size + least) / np.hypot(0.2, SE)) for least in (-1, 1))
    assert_allclose(large.claim_p[COUNT:], exact[COUNT:], atol=0.08)
    fdp, power = fdp_and_power(large.rejected, abs(EFFECT) > 1)
    assert fdp < 0.05
    assert power > 0.6


@pytest.mark.parametrize("side", ["greater", "less"])
def test_one_sided_p_with_a_point_mass_at_one(side):
    """A quarter of the p are 1, whose z would otherwise pass for a spread that follows x."""
    z = 0.7 + 1.5 * NOISE
    p = np.where(z < -0.3, 1, stats.norm.sf(z))
    result = quick(None, p=p[FEW], alternative=side)
    assert result.controls.sd == pytest.approx(1.5, abs=0.15)
    rows = result.tested & (p[FEW] < 0.3)
    assert_allclose(result.p[rows], stats.norm.sf(NOISE[FEW][rows]), atol=0.04)


def test_unsigned_p():
    sd = np.mean(NOISE[:COUNT] ** 2) ** 0.5
    result = quick(None, p=2 * stats.norm.sf(abs(2 * NOISE[FEW])))
    assert_allclose(result.p[COUNT:], 2 * stats.norm.sf(abs(NOISE[FEW][COUNT:]) / sd), atol=0.02)


def test_of_many_covariates_the_null_follows_those_that_matter():
    x = np.column_stack([np.random.default_rng(2).normal(size=(N, 40)), X])[FEW]
    result = quick(2 * X[:, 0] + NOISE, x=x)
    assert len(result.controls.calibration.columns) == 16
    assert result.facts()["null"].endswith("its mean depends on 'x41'")


def test_a_test_of_unknown_sign_gets_the_larger_p():
    z = np.append(1.5 + NOISE[:COUNT], np.full(90, 1.5))
    table = {
        "p": 2 * stats.norm.sf(abs(z)),
        "beta": z * (np.arange(len(z)) < COUNT),
        "c": IS_CONTROL[FEW],
    }
    assert (nj.discover_table(table, effect="beta", controls="c").p[COUNT:] > 0.8).all()


def test_a_row_without_the_standard_error_that_the_null_needs_is_not_tested():
    result = quick(BIASED_Z, se=np.where(np.isin(np.arange(N), [0, COUNT]), np.nan, SE)[FEW])
    assert "standard error is missing" in result.note[COUNT]
    assert "600 ('controls'), of which 599 could be used" in result.facts()["controls"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": np.arange(690) < 9}, "marks 9, and a null needs at least 10"),
        ({"z": np.where(np.arange(N) < 595, np.nan, Z)}, "marks 600, of which 5 can be used"),
        ({"z": np.where(np.arange(N) < 500, 0, Z)}, "500 of the 600 controls have the same z"),
        ({"controls": np.ones(690, bool)}, "nothing to test"),
        ({"controls": np.arange(690)}, "should be true for a control.*give booleans"),
        ({"controls": np.arange(20)}, "controls has 20 rows"),
        ({"null": "empirical"}, "the controls give the null"),
        ({"total_tests": 9000}, "top hits"),
    ],
)
def test_what_cannot_be_used_is_refused(keywords, message):
    with pytest.raises(nj.InputError, match=message):
        quick(**keywords)


def test_warnings_reach_the_result():
    x = np.column_stack([X[:, :2], X[:, 2] + 4 * ~IS_CONTROL])
    span, outliers, _ = quick(NOISE + 8 * np.isin(np.arange(N), [4, 17]), x=x[FEW]).warnings
    assert re.search("do not span .* 'x3'", span)
    assert re.search(
        r"2 of the 600 controls look like signals \(row (5|18): .*row (5|18):", outliers
    )


@pytest.mark.parametrize(("shift", "sd", "is_warned"), [(1.8, 1, False), (0, 1.7, True)])
def test_tests_that_are_wider_than_the_controls_get_a_warning(shift, sd, is_warned):
    z = shift + NOISE * np.where(IS_CONTROL, 1, sd) + 7 * (np.arange(N) >= N - 100)
    warnings = nj.discover(p=2 * stats.norm.sf(abs(z)), controls=IS_CONTROL).warnings
    assert any("controls are unlike" in warning for warning in warnings) == is_warned


@pytest.mark.parametrize("count", [10, 100, 1000])
def test_ordinary_controls_seldom_raise_a_warning(count):
    draws = np.random.default_rng(count).normal(size=(100, 2000, 3))
    assert not any(check_span("abc", x[:count], x[count:]) for x in draws)
    rows = np.arange(count)
    assert sum(len(check_outliers(z, z, rows, "two-sided")) for z in draws[:, :count, 0]) <= 3
    assert not check_outliers(z := np.append(NOISE[1:count], -9), z, rows, "greater")


def test_a_saved_model_keeps_its_null_until_new_controls_replace_it(result, biased, tmp_path):
    nj.save(tmp_path / "model", result.model)
    model = nj.load(tmp_path / "model")
    again = nj.discover(Z[COUNT:], x=X[COUNT:], model=model)
    assert_array_equal(again.p, result.p[COUNT:])
    assert "the saved model's 600 controls" in again.summary()
    assert_allclose(nj.predict(model, Z[COUNT:], X[COUNT:]).qvalue, again.qvalue, atol=2e-3)
    moved = nj.discover(Z + 3, x=X, controls=IS_CONTROL, model=model)
    assert np.nanmean(abs(moved.z - result.z)) < 0.01
    with pytest.raises(nj.InputError, match="give them with se="):
        nj.discover(BIASED_Z, model=biased.model)
    with pytest.raises(ValueError, match="null came from controls"):
        nj.estimate_effects(model, Z, X)


def test_a_saved_null_is_refused_for_a_study_that_it_does_not_fit(result, tmp_path):
    nj.save(tmp_path / "model", result.model)
    model, z, x = nj.load(tmp_path / "model"), Z[COUNT:], X[COUNT:]
    for new, rows in (
        (z + 1, slice(None)),
        (z + 3, slice(30)),
        (z + 1.5 * NOISE[COUNT:], slice(None)),
    ):
        with pytest.raises(nj.InputError, match=r"does not fit this one.*own controls"):
            nj.discover(new[rows], x=x[rows], model=model)
    more_signals = z + 9 * (np.arange(len(z)) % 4 == 0)
    assert nj.discover(more_signals, x=x, model=model).rejected.mean() > 0.3


def test_a_saved_model_finds_a_new_tables_controls(tmp_path):
    table = {"z": Z, "kind": np.where(IS_CONTROL, "control", "")} | dict(
        zip("abc", X.T, strict=True)
    )
    first = nj.discover_table(table, covariates="a,b,c", controls="kind=control")
    nj.save(tmp_path / "model", first.model)
    moved = nj.discover_table(table | {"z": Z + 3}, model=nj.load(tmp_path / "model"))
    assert_array_equal(moved.tested, ~IS_CONTROL)
    assert np.nanmean(abs(moved.z - first.z)) < 0.01


@pytest.mark.parametrize("decimals", [15, 3])
def test_a_repeated_control_counts_once(decimals):
    rows, z = np.r_[:12, COUNT : COUNT + 90], Z.round(decimals)
    repeated = np.r_[np.repeat(rows[:12], 19), rows]
    once, often = (nj.discover(z[r], controls=IS_CONTROL[r]) for r in (rows, repeated))
    assert_allclose(often.p[-90:], once.p[-90:])
    assert "240 ('controls'), of which 12 could be used" in often.summary()
    with pytest.raises(nj.InputError, match="marks 100, of which 5 can be used"):
        nj.discover(z[r := np.r_[np.repeat(rows[:5], 20), rows[12:]]], controls=IS_CONTROL[r])


@pytest.mark.parametrize("leak", [Z, abs(Z)], ids=["z", "its size"])
def test_a_leak_does_not_get_into_their_null(result, leak):
    leaking = nj.discover(Z, x=np.c_[X, leak], controls=IS_CONTROL)
    assert_array_equal(leaking.qvalue, result.qvalue)


def test_controls_that_tie_by_rounding_all_count():
    assert are_copies(Z[:COUNT].round(1), Z[COUNT:].round(1)).mean() < 0.02


def test_the_count_without_covariates_is_that_of_a_run_without_them():
    # Signals of both signs, since each run would estimate a lean for itself.
    z = Z - 2 * 1.5 * 4.5 * SIGNAL * (np.arange(N) % 2)
    result, without = (nj.discover(z, x=x, controls=IS_CONTROL) for x in (X, None))
    assert result.facts()["without covariates"].startswith(f"{without.rejected.sum()} discoveries")


def test_a_version_6_file_calibrates_as_it_did_and_a_damaged_one_is_refused(tmp_path):
    saved, path = json.loads((DATA / "version_6.json").read_text()), DATA / "version_6.neurt"
    result = nj.discover(saved["z"], x=saved["x"], se=saved["se"], model=nj.load(path))
    assert_allclose(result.p, saved["p"], rtol=1e-3)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "damaged", "w") as new:
        member = json.loads(old.read("model.json"))["arrays"].index(["calibration", "columns"])
        for name in {*old.namelist()} - {f"{member}.npy"}:
            new.writestr(name, old.read(name))
        with new.open(f"{member}.npy", "w") as file:
            np.save(file, np.array([0, 1, 7]))
    with pytest.raises(nj.InputError, match="damaged"):
        nj.load(tmp_path / "damaged")


@pytest.mark.parametrize(
    ("cells", "value", "wanted"),
    [
        (["TRUE", "no", None, " Yes", "0", "T"], None, [1, 0, 0, 1, 0, 1]),
        ([1.0, 0.0, float("nan")], None, [1, 0, 0]),
        (["null", "x", None], "null", [1, 0, 0]),
        (["Control ", "x"], "control", [1, 0]),
        (["ERCC-1", "NT", "TP53"], "ERCC-*,NT", [1, 1, 0]),
        (["a,b", "a"], "a,b", [1, 0]),
        ([1.0, 2.0], "1", [1, 0]),
        ([True, False], "False", [0, 1]),
        (["", "TP53", None], "", [1, 0, 1]),
    ],
)
def test_ways_to_mark_them(cells, value, wanted):
    column = pl.Series("kind", cells)
    marked = marked_true(column, "") if value is None else marked_by_value(column, value)
    assert marked.rows.tolist() == wanted


def test_the_command_line_finds_the_standard_errors_and_follows_its_own_advice(neurt):
    kind = np.where(IS_CONTROL, "negative", "outcome")
    table = {"z": BIASED_Z, "beta": BIASED_Z * SE, "se": SE, "kind": kind}
    pl.DataFrame(table)[FEW].write_csv("t.csv")
    assert "--controls kind=VALUE" in neurt("run", "t.csv", "--controls", "kind").err
    assert "but 'negative', 'outcome'" in neurt("run", "t.csv", "--controls", "kind=null").err
    done = neurt("run", "t.csv", "--controls", "kind=negative", "-o", "out.csv")
    assert "a bias of mean" in done.err
    assert_allclose(
        pl.read_csv("out.csv", infer_schema_length=None)["neurt_qvalue"],
        quick(BIASED_Z, se=SE[FEW]).qvalue,
    )


@pytest.mark.many_fits
def test_a_study_takes_the_null_from_the_controls():
    scenario = nj.studies.with_controls(nj.studies.MISSPECIFIED["shifted_null"], 200)
    data = nj.studies.replicate(jax.random.key(0), scenario, 0)
    assert data.controls.z.mean() == pytest.approx(0.4, abs=0.2)
    assert data.controls.z.std() == pytest.approx(1, abs=0.15)
    methods = {"plain": "BH", "calibrated": nj.studies.calibrated(nj.studies.METHODS["BH"])}
    plain, calibrated = nj.studies.study(
        jax.random.key(0), ["biased"], methods, [0.1], replicates=40
    )
    assert plain.fdr > 0.6
    assert calibrated.fdr < 0.1
    assert calibrated.power > 0.7
    with pytest.raises(ValueError, match="needs a scenario with controls"):
        nj.studies.study(jax.random.key(0), ["linear_ws"], ["auto with controls"], replicates=1)
