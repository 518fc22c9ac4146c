"""The input's cells come back unchanged, in every format and up to every limit."""

import csv
import gzip
import io
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from scipy import sparse

import neurt_jax as nj
from neurt_jax.analysis.inputs import encoding
from neurt_jax.tables.io import table, workbook, writing
from neurt_jax.tables.io.reading import read_table

FORMATS = ["csv", "tsv.gz", "parquet", "xlsx"]


def random_table(width, height=3, seed=0):
    rng = random.Random(seed)

    def text():
        return "t" + "".join(rng.choices("aé0,\t\"'= \n", k=rng.randint(0, 4)))

    rows = [[f"0.{i + 1}1", *(text() for _ in range(width - 1))] for i in range(height)]
    return [["p", *(f"c{i}" for i in range(1, width))], *rows]


def save(name, rows):
    if name.endswith("parquet"):
        pq.write_table(pa.table({c[0]: c[1:] for c in zip(*rows, strict=True)}), name)
    elif name.endswith("xlsx"):
        with xlsxwriter.Workbook(name) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    else:
        with (gzip.open if name.endswith("gz") else open)(name, "wt", encoding="utf-8") as file:
            csv.writer(file, delimiter="\t" if "tsv" in name else ",").writerows(rows)
    return name


def load(name):
    if name.endswith("parquet"):
        written = pq.read_table(name).to_pydict()
        return [[*written], *map(list, zip(*written.values(), strict=True))]
    if name.endswith("xlsx"):
        return [[*map(str, row)] for row in openpyxl.load_workbook(name).active.values]
    data = Path(name).read_bytes()
    text = (gzip.decompress(data) if name.endswith("gz") else data).decode()
    return [*csv.reader(io.StringIO(text, newline=""), delimiter="\t" if "tsv" in name else ",")]


def comes_back(neurt, rows, source, target):
    run = neurt("run", save(f"in.{source}", rows), *(("-o", f"out.{target}") if target else ()))
    assert run.code == 0, run.err
    written = load(f"out.{target}") if target else csv.reader(io.StringIO(run.out, newline=""))
    return [row[:-5] for row in written] == rows


def refusal(neurt, rows, source, target="csv"):
    run = neurt("run", save(f"in.{source}", rows), "-o", f"refused.{target}")
    assert (run.code, Path(f"refused.{target}").exists()) == (2, False)
    return run.err


@pytest.mark.parametrize("target", [*FORMATS, None])
def test_cells_come_back_whatever_the_width(neurt, target):
    rng = random.Random(target or "")
    widths = 996, 1995, rng.randint(1, 40), rng.randint(41, 2500)
    for width, source in zip(widths, rng.sample(FORMATS, 4), strict=True):
        rows = random_table(width, rng.randint(2, 6), width)
        assert comes_back(neurt, rows, source, target), (width, source)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("width", [1001, 2000])
def test_a_wide_frame_keeps_its_rows(kind, width):
    columns = {f"c{i}": np.zeros(2) for i in range(1, width)} | {"p": np.array([0.01, 0.5])}
    assert nj.discover_table(kind(columns)).qvalue == pytest.approx([0.02, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["csv", "parquet"])
def test_the_limit_in_columns(neurt, name):
    assert comes_back(neurt, random_table(25_000, 2), name, name)
    assert "has 25,001 columns" in refusal(neurt, random_table(25_001, 2), name)


def test_a_closing_delimiter_and_a_title_count_towards_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_COLUMNS", 3)
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    for header in ("id,p,x", "id,p,x,"):
        (tmp_path / "t").write_text(f"Title\n\n{header}\na,0.1,1,\nb,0.2,2,\n")
        assert read_table(tmp_path / "t", {"p"}).frame.shape == (2, 3)


@pytest.mark.slow
def test_the_columns_of_a_worksheet(neurt):
    assert comes_back(neurt, random_table(16_384 - 5, 1), "csv", "xlsx")
    assert "16,384 columns" in refusal(neurt, random_table(16_384 - 4, 1), "csv", "xlsx")


@pytest.mark.parametrize("row", [0, 1], ids=["header", "cell"])
def test_the_length_of_a_worksheets_cell(neurt, row):
    rows = random_table(2)
    rows[row][1] = "x" * 32_767
    assert comes_back(neurt, rows, "csv", "xlsx")
    rows[row][1] += "x"
    assert "too long for xlsx" in refusal(neurt, rows, "csv", "xlsx")


def test_a_long_category_is_not_cut_short_in_a_worksheet(neurt):
    label = pl.Series(["x" * 32_768], dtype=pl.Categorical)
    pl.DataFrame({"p": [0.5], "label": label}).write_parquet("t.parquet")
    assert "too long for xlsx" in neurt("run", "t.parquet", "-o", "o.xlsx").err


@pytest.mark.parametrize("row", [1, 3])
def test_the_limit_in_a_line(neurt, monkeypatch, row):
    monkeypatch.setattr(table, "MAX_LINE_BYTES", 131_000)
    rows = [["p", "text"], ["0.1", "a"], ["0.2", "b"], ["0.3", "c"]]
    rows[row][1] = "x" * (131_000 - 4)
    assert comes_back(neurt, rows, "tsv.gz", "csv")
    rows[row][1] += "x"
    assert "has a line of over" in refusal(neurt, rows, "tsv.gz")


def test_lines_of_megabytes(neurt):
    rows = [["p", "text"], *([f"0.{i}", "x" * 2_200_000] for i in (1, 2, 3))]
    assert comes_back(neurt, rows, "csv", "parquet")


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 6), ("MAX_COLUMNS", 4)])
def test_every_format_is_held_to_the_same_limits(neurt, monkeypatch, source, limit, value):
    rows = [["p", "a", "b", "c"], *([f"0.{i}", "x", "y", "z"] for i in range(1, 7))]
    monkeypatch.setattr(table, limit, value)
    assert comes_back(neurt, rows, source, "csv")
    monkeypatch.setattr(table, limit, value - 1)
    assert "the limits are" in refusal(neurt, rows, source)


@pytest.mark.parametrize(
    ("module", "limit", "value", "source", "target"),
    [
        (table, "MAX_BYTES", 603, "csv", "csv"),
        (table, "MAX_BYTES", 603, "tsv.gz", "csv"),
        (workbook, "_MAX_SHEET_CELLS", 101, "xlsx", "csv"),
        (writing, "_SHEET_ROWS", 100, "csv", "xlsx"),
    ],
)
def test_the_other_limits_of_files(neurt, monkeypatch, module, limit, value, source, target):
    rows = [["p"], ["NA"], ["0.1234"], *([f"0.{i % 9 + 1}5"] for i in range(98))]
    monkeypatch.setattr(module, limit, value)
    assert neurt("run", save(f"in.{source}", rows), "-o", f"out.{target}").code == 0
    assert len(load(f"out.{target}")) == 101
    monkeypatch.setattr(module, limit, value - 1)
    assert any(word in refusal(neurt, rows, source, target) for word in ("limit", "sheet holds"))


def test_the_limits_of_covariates():
    def features(x=(), aux=()):
        tested = np.ones(len([*x, *aux][0]), bool)
        return encoding.learn_covariates(x, aux, tested, None)[0].matrix.shape[1]

    def labels(count):
        return [pl.Series("kind", [f"k{i % count}" for i in range(1200)])]

    assert (features(labels(500)), features(aux=labels(200))) == (500, 200)
    assert features(labels(500) * 40) == 20_000
    for x, aux, message in [
        (labels(501), (), "at most 500"),
        ((), labels(201), "limit is 200"),
        (labels(500) * 40, labels(1), "20,001 features"),
    ]:
        with pytest.raises(nj.InputError, match=message):
            features(x, aux)
    with pytest.raises(nj.InputError, match="20,001 columns"):
        nj.discover([1.0, 2.0], x=sparse.csr_array((2, 20_001)))
