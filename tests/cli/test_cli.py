import csv
import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control, norm

from neurt_jax.analysis.analyse import analyse
from neurt_jax.api import job
from neurt_jax.cli import console
from neurt_jax.runtime import programs

ADDED = ["neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note"]
SMALL = 'id,p,x\n007,1e-400,1\nSEPT2,NA,2\n=1+1,0.50,3\n"a,b",1,4\n'


def rows(text):
    return [*csv.reader(io.StringIO(text))]


@pytest.mark.slow
def test_the_main_job_then_predict(neurt, example_result):
    assert neurt("example").code == 0
    run = neurt("run", "example.csv", "--covariates", "base*,pathway", "-o", "out.csv",
                "--report", "report.html", "--save-model", "model")  # fmt: skip
    assert (run.code, run.out) == (0, "")
    assert "DESeq2 layout" in run.err
    written = rows(Path("out.csv").read_text())
    assert [row[:-5] for row in written] == rows(Path("example.csv").read_text())
    assert written[0][-5:] == ADDED
    assert {row[-2] for row in written[1:]} == {"true", "false"}
    out = pd.read_csv("out.csv")
    assert_allclose(out["neurt_qvalue"], example_result.qvalue, atol=0.01)
    assert f"{out['neurt_rejected'].sum()} discoveries among 3,000 tests at FDR 0.1" in run.err
    assert Path("report.html").read_text().count("<img") == 11

    predicted = neurt("predict", "model", "example.csv")
    assert "method: weighted rule, with adaptive Benjamini" in predicted.err
    posterior = pd.read_csv(io.StringIO(predicted.out))["neurt_posterior"]
    assert np.corrcoef(posterior, out["neurt_posterior"])[0, 1] > 0.98


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_a_real_deseq2_table_under_the_masked_rule(neurt, monkeypatch):
    monkeypatch.setattr(console, "_LONG_ROWS", 1)
    run = neurt("run", Path(__file__).parents[1] / "data" / "deseq2.csv", "--rule", "masked")
    out = pd.read_csv(io.StringIO(run.out))
    # Every fourth simulated gene has an effect.
    assert (
        out.index[out["neurt_rejected"]] % 4 == 0
    ).mean() > 0.65  # From 0.7 to 0.8, by the seed.
    assert out["neurt_rejected"].sum() > 20
    assert out["neurt_qvalue"].isna().equals(out["pvalue"].isna())
    assert "progress: training 100%" in run.err
    assert "this rule assumes: independent tests" in run.err
    assert "warning" not in run.err


@pytest.mark.slow
def test_effects_are_appended_in_the_tables_own_units(neurt):
    neurt("example")
    arguments = "run", "example.csv", "--covariates", "baseMean,pathway"
    plain, run = neurt(*arguments), neurt(*arguments, "--effects")
    assert [row[:-4] for row in rows(run.out)] == rows(plain.out)
    out = pd.read_csv(io.StringIO(run.out))
    assert [*out.columns[-4:]] == ["neurt_effect", "neurt_effect_sd", "neurt_lfsr", "neurt_svalue"]
    strong = out[out["stat"].abs().between(4, 6.5)]  # Beyond that, shrinking fades out by design.
    # The example's true shifts are N(2.7, 0.6^2) in size, so this is the exact posterior mean.
    best = (2.7 + 0.36 * strong["stat"].abs()) / 1.36 * np.sign(strong["stat"]) * strong["lfcSE"]
    assert_allclose(strong["neurt_effect"], best, rtol=0.2)
    assert out["neurt_effect"].abs().mean() < 0.5 * out["log2FoldChange"].abs().mean()


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_a_gwas_is_grouped_and_drawn_along_the_genome(neurt, monkeypatch):
    monkeypatch.setattr(job, "_AHEAD_ROWS", 1000)
    monkeypatch.setattr(job, "_AHEAD_SAMPLE", 500)
    used, entry = [], programs._entry
    monkeypatch.setattr(programs, "_entry", lambda *a, **k: used.append(entry(*a, **k)) or used[-1])
    monkeypatch.setattr(job, "analyse", lambda *a: used.append(None) or analyse(*a))
    rng, row = np.random.default_rng(0), np.arange(2000)
    z = rng.normal(size=2000) + 6 * (row % 100 == 0)
    gwas = {"#CHROM": row // 100, "POS": row, "ID": [f"<i>rs{i}" for i in row], "BETA": z}
    gwas |= {"A1_FREQ": rng.random(2000), "P": 2 * norm.sf(abs(z))}
    gwas |= {"x1": rng.random(2000), "x2": rng.random(2000)}
    pd.DataFrame(gwas).to_csv("t.tsv", sep="\t", index=False)
    arguments = "run", "t.tsv", "-o", "out.csv", "--covariates", "minor allele frequency,x*"
    run = neurt(*arguments)
    ahead = {*map(id, used[: used.index(None)])}
    assert ahead == {*map(id, filter(None, used))}  # The guess that was compiled ahead was right.
    assert "groups: 20 in '#CHROM'" in run.err
    assert "method: weighted rule, with adaptive Benjamini" in run.err
    neurt(*arguments, "--report", "report.html")
    page = Path("report.html").read_text()
    assert 'alt="Manhattan plot"' in page
    assert f"<td>&lt;i&gt;rs{z.argmax()}</td>" in page


def test_floats_and_markup_reach_xlsx_unchanged(neurt):
    p, text = [0.1 + 0.2, 2 / 3, 1.0000000000000002e-7], ["<r>a & b</r>", "_x0041_", "c"]
    pd.DataFrame({"p": p, "text": text}).to_parquet("t.parquet")
    assert neurt("run", "t.parquet", "-o", "o.xlsx").code == 0
    sheet = openpyxl.load_workbook("o.xlsx").active
    assert [cell.value for cell in sheet["A"][1:]] == p
    assert sheet["B2"].value == text[0]


def test_cells_come_back_as_typed(neurt):
    Path("t.csv").write_text(SMALL)
    run = neurt("run", "t.csv")
    assert [row[:3] for row in rows(run.out)] == rows(SMALL)
    assert rows(run.out)[2][3:] == ["", "", "", "false", "not tested: p is missing"]
    assert re.search(r"^warning: only 3 tests", run.err, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "read"),
    [("o.tsv.gz", pd.read_table), ("o.parquet", pd.read_parquet), ("o.xlsx", pd.read_excel)],
)
def test_output_formats(neurt, name, read):
    Path("t.csv").write_text(SMALL)
    assert neurt("run", "t.csv", "-o", name).code == 0
    out = read(name)
    assert out["id"].tolist() == ["007", "SEPT2", "=1+1", "a,b"]
    assert_allclose(out["neurt_qvalue"].dropna(), false_discovery_control([0, 0.5, 1]), atol=1e-12)


def test_xlsx_cells_are_never_formulas(neurt):
    Path("t.csv").write_text(SMALL.replace("id", "=SUM(A1)").replace("SEPT2", "{=A1}"))
    neurt("run", "t.csv", "-o", "o.xlsx")
    cells = openpyxl.load_workbook("o.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=SUM(A1)", "007", "{=A1}", "=1+1", "a,b"]
    assert {cell.data_type for cell in cells} == {"s"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.csv", "cannot read absent.csv"),
        ("run t.csv --p pp", "no column matches 'pp'"),
        ("run t.csv --p x", "from 0 to 1 (row 2: '2'"),
        ("run t.csv --z id", "has text (row 2: 'SEPT2'"),
        ("run t.csv --z x --p p", "only one of"),
        ("run t.csv --alpha 10", "alpha must"),
        ("run t.csv --rule best", "'best' is not one of"),
        ("run t.csv --null 1,a", "null must"),
        ("run t.csv -o t.csv", "it is an input"),
        ("run t.csv --report ./t.csv", "it is an input"),
        ("run t.csv -o a --report a", "a file of their own"),
        ("run t.csv -o absent/o.csv", "does not exist"),
        ("run t.csv -o o.xls", "use .csv"),
        ("run t.csv -o o.csv --save-model m", "no model to save"),
        ("predict t.csv t.csv", "not a neurt_jax model"),
        ("example t.csv", "exists already"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(neurt, arguments, message):
    Path("t.csv").write_text(SMALL)
    run = neurt(*arguments.split())
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"t.csv": SMALL}
