import csv
import io
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

from neurt_jax.app import job

ADDED = ["neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note"]
SMALL = 'id,p,x\n007,1e-400,1\nSEPT2,NA,2\n=1+1,0.50,3\n"a,b",1,4\n'


def rows(text):
    return [*csv.reader(io.StringIO(text))]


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
    assert Path("report.html").read_text().count("<img") == 6

    predicted = neurt("predict", "model", "example.csv")
    posterior = pd.read_csv(io.StringIO(predicted.out))["neurt_posterior"]
    assert np.corrcoef(posterior, out["neurt_posterior"])[0, 1] > 0.99


def test_a_real_deseq2_table_under_the_masked_rule(neurt, monkeypatch):
    monkeypatch.setattr(job, "_CALLBACK_ROWS", 1)
    run = neurt("run", Path(__file__).parents[1] / "data" / "deseq2.csv", "--rule", "masked")
    out = pd.read_csv(io.StringIO(run.out))
    # Every fourth simulated gene has an effect.
    assert (out.index[out["neurt_rejected"]] % 4 == 0).mean() > 0.75
    assert out["neurt_rejected"].sum() > 20
    assert out["neurt_qvalue"].isna().equals(out["pvalue"].isna())
    assert "progress: training 100%" in run.err
    assert "warning" not in run.err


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
