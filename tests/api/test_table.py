"""`discover_table`. Under 100 rows it is BH, so SciPy is the judge and nothing is compiled."""

import inspect
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import typer
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj
from neurt_jax.analysis.presets import PRESETS
from neurt_jax.api.settings import Settings
from neurt_jax.cli.commands import app

DATA = Path(__file__).parents[1] / "data"
Z = np.random.default_rng(0).normal(size=90) + np.resize([4, 0, 0, 0, -4, 0, 0], 90)
P = 2 * norm.sf(abs(Z))
GENES, CLUSTERS = [f"g{i // 3}" for i in range(90)], np.resize([7, 2, 5], 90)
STACKED = pd.DataFrame({"cluster": CLUSTERS, "logFC": Z / 2, "se": 0.5, "p": P}, index=GENES)
READERS = {
    "path": str,
    "pandas": lambda path: pd.read_csv(path, index_col=0),
    "nullable": lambda path: pd.read_csv(path, dtype_backend="numpy_nullable"),
    "arrow-backed": lambda path: pd.read_csv(path, dtype_backend="pyarrow"),
    "text": lambda path: pd.read_csv(path, dtype=str),
    "polars": lambda path: pl.read_csv(path, null_values="NA"),
    "lazy": lambda path: pl.scan_csv(path, null_values="NA"),
    "arrow": lambda path: pa.Table.from_pandas(pd.read_csv(path)),
    "dict": lambda path: pd.read_csv(path).to_dict("list"),
}


@pytest.mark.parametrize("kind", READERS)
def test_a_frame_gives_what_the_command_line_gives_of_its_file(neurt, kind):
    table = pd.read_csv(nj.datasets.example_path())
    table.loc[:4, ["pvalue", "padj"]] = np.nan  # DESeq2's outliers.
    table.to_csv("t.csv", index=False, na_rep="NA")
    run = neurt("run", "t.csv", "--covariates", "base*,pathway", "--seed", 3, "--verbose")
    result = nj.discover_table(READERS[kind]("t.csv"), covariates=["base*", "pathway"], seed=3)
    out = pd.read_csv(io.StringIO(run.out), keep_default_na=False, na_values={"neurt_qvalue": ""})
    assert_array_equal(result.rejected, out["neurt_rejected"])
    assert_allclose(result.qvalue, out["neurt_qvalue"], rtol=1e-6)
    assert_array_equal(result.note, out["neurt_note"])
    assert result.note[0] == "not tested: DESeq2 flagged it as an outlier"
    assert all(f"read: {decision}" in run.err for decision in result.reading)
    assert "note: using DESeq2 layout" in result.summary()


def test_every_flag_that_shapes_the_analysis_is_a_keyword_with_its_default():
    keywords = inspect.signature(nj.discover_table).parameters
    flags = {own.name: own.default for own in typer.main.get_command(app).commands["run"].params}
    for name in {*flags} - {"table", "output", "report", "save_model", "verbose"}:
        assert flags[name] == keywords[name].default == Settings._field_defaults[name], name


def test_effects_and_a_model_come_as_from_the_command_line(neurt):
    path, names = nj.datasets.example_path(), "baseMean,pathway"
    run = neurt("run", path, "--covariates", names, "--effects", "--save-model", "m")
    result = nj.discover_table(path, covariates=names, effects=True)
    for found in (
        result.to_frame(),
        nj.discover_table(path, covariates=names).columns(effects=True),
    ):
        assert_allclose(found["neurt_effect"], pl.read_csv(run.out.encode())["neurt_effect"])
    scored = pl.read_csv(neurt("predict", "m", path).out.encode())["neurt_qvalue"]
    assert_allclose(nj.discover_table(path, model=result.model).qvalue, scored)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(GENES, name="gene"),
        pd.Index(range(200, 110, -1)),
        pd.MultiIndex.from_arrays([GENES, CLUSTERS], names=["gene", "cluster"]),
    ],
)
def test_the_index_is_kept_and_the_frame_is_left_alone(index):
    frame = STACKED.set_axis(index)
    before = frame.copy()
    added, results = nj.discover_table(frame).to_frame(), nj.discover_table(frame, by="cluster")
    assert added.index.equals(index)
    assert_allclose(added["neurt_qvalue"], bh(P))
    assert results[2].to_frame().index.equals(index[1::3])
    assert results.to_frame().index.equals(index)
    pd.testing.assert_frame_equal(frame, before)


def test_an_index_is_evidence_and_its_levels_are_columns():
    assert "add by='cluster'" in nj.discover_table(STACKED).warnings[-1]
    results = nj.discover_table(STACKED.set_index("cluster", append=True), by="cluster")
    assert_allclose(results[5].qvalue, bh(P[2::3]))


def test_a_polars_frame_keeps_its_names():
    frame = pl.DataFrame({" p  value": P, "kind": pl.Series(GENES, dtype=pl.Categorical)})
    assert_allclose(nj.discover_table(frame).to_frame()["neurt_qvalue"], bh(P))
    assert frame.columns == [" p  value", "kind"]


@pytest.mark.parametrize("kind", ["path", "pandas", "polars", "nullable"])
def test_by_gives_a_dict_whose_keys_are_the_columns_values(tmp_path, kind):
    STACKED.to_csv(tmp_path / "t.csv")
    results = nj.discover_table(READERS[kind](tmp_path / "t.csv"), by="cluster")
    assert isinstance(results, dict)
    assert [*results] == [7, 2, 5]
    assert results["7"] is results[7]
    whole = np.asarray(results.to_frame()["neurt_qvalue"])
    for cluster, result in results.items():
        assert_array_equal(result.rows, np.flatnonzero(cluster == CLUSTERS))
        assert_allclose(result.qvalue, bh(P[result.rows]))
        assert_array_equal(whole[result.rows], result.qvalue)
    with pytest.raises(KeyError):
        results[3]


def test_no_row_is_lost_by_a_missing_label_or_a_part_with_nothing_to_test(tmp_path):
    table = {
        "a": ["x | y", "x", None, "x"],
        "b": ["z", "y | z", "z", "k"],
        "p": [0.5, 0.25, 1, None],
    }
    results = nj.discover_table(table, by=["a", "b"])
    assert [*results] == [("x | y", "z"), ("x", "y | z"), (None, "z"), ("x", "k")]
    assert_allclose(results.to_frame()["neurt_qvalue"], [0.5, 0.25, 1, np.nan])
    assert results["x", "k"].note[0] == "not tested: p is missing"
    assert "'x | k': nothing to test" in results.summary()
    assert "Nothing to test" in results["x", "k"].report(tmp_path / "r.html").read_text()


def test_what_was_passed_over_in_a_file_is_in_the_summary(tmp_path):
    (tmp_path / "t.csv").write_text("gene,p\na,0.5\ngene,p\nb,0.25\n")
    assert "passed over copies of the header: 1" in nj.discover_table(tmp_path / "t.csv").summary()


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (P, {}, "For arrays, call discover"),
        (STACKED["p"], {}, "got a Series"),
        (STACKED[:0], {}, "no rows"),
        ({}, {}, "no columns"),
        ({"p": [0.1, 0.2], "x": [1]}, {}, "differ in length"),
        ({"p": [0.1], "gene": ["\udc80"]}, {}, "'gene' has text that was wrongly decoded"),
        ("absent.csv", {}, "cannot read absent.csv"),
        (STACKED, {"p": P}, "p takes a name"),
        (STACKED, {"covariates": STACKED[["se"]]}, "covariates takes names"),
        (STACKED, {"covariates": {"se": Z}}, "covariates takes names"),
        (STACKED, {"sheet": "a"}, "only to files"),
        (STACKED, {"by": []}, "by names no column"),
        (STACKED, {"alternative": "up"}, "alternative must"),
        (STACKED, {"preset": "best"}, "preset must be one of 'neurt_a'"),
        (STACKED, {"preset": "bb_fdr", "config": nj.Config()}, "only one of preset= and config="),
        (STACKED, {"effects": True, "unsigned": True}, "effects=True needs the sign"),
        (STACKED, {"effects": True}, "the tests are too few"),
        (STACKED.assign(p=None), {"by": "cluster", "p": "p"}, "nothing to test"),
    ],
)
def test_bad_input_names_its_cause(table, keywords, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover_table(table, **keywords)


def test_advice_is_pasted_as_keywords_or_as_flags_and_names_are_not_rewritten(neurt):
    top = STACKED.rename(columns={"cluster": "--by it's"}).assign(padj=0.0)
    for rows in (cluster == CLUSTERS for cluster in (7, 2, 5)):
        top.loc[rows, "padj"] = np.minimum(P[rows] / 1e4 * 30_000, 1)
    top = top.assign(p=P / 1e4).drop(columns=["se", "logFC"])
    top.to_csv("t.csv")
    with pytest.raises(nj.InputError) as refusal:
        nj.discover_table(top)
    advice = re.search(r"with (by=.*total_tests=\d+)", str(refusal.value))[1]
    results = nj.discover_table(top, **eval(f"dict({advice})"))
    assert results[7].total_tests == 30_000
    assert """--by '--by it'"'"'s' --total-tests 30000""" in neurt("run", "t.csv").err
    # The command line has left no trace on this process.
    assert "by=" in nj.discover_table(STACKED).warnings[-1]


@pytest.mark.parametrize("name", PRESETS)
def test_presets_go_by_either_name(neurt, name):
    for spelling in (name, name.replace("_", "-"), PRESETS[name]):
        assert Settings(preset=spelling).request().config == getattr(nj.Config, name)()
    assert name in neurt("run", "--help").out


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_a_preset_on_the_command_line_is_that_config(neurt):
    run = neurt("run", DATA / "deseq2.csv", "--preset", "fdr-regression")
    result = nj.discover_table(DATA / "deseq2.csv", config=nj.Config.fdr_regression())
    assert "method: posterior rule, by the FDR regression preset" in run.err
    assert_allclose(pd.read_csv(io.StringIO(run.out))["neurt_qvalue"], result.qvalue)


@pytest.mark.parametrize("command", ["run", "predict"])
def test_help_groups_every_flag_with_the_common_ones_first(neurt, command):
    text = neurt(command, "--help").out
    sections = dict(re.findall(r"^(\w[^\n]*):\n((?:  .*\n)+)", text, re.MULTILINE))
    assert [*sections][:2] == ["Arguments", "Common"]
    assert re.findall(r"^  (?:-o, )?(--\S+)", sections["Common"], re.MULTILINE)[0] == "--output"
    assert re.findall(r"--\S+", sections["Other"]) == ["--help"]


def test_a_refusal_of_effects_suggests_the_keyword_only_if_it_was_not_given():
    table = {"p": np.random.default_rng(0).random(60), "part": ["a", "b"] * 30}
    with pytest.raises(nj.InputError, match="effects=True keeps the sign"):
        nj.discover_table(table).effects()
    with pytest.raises(nj.InputError, match=r"have no sign.* with effect=$"):
        nj.discover_table(table, by="part", effects=True)
