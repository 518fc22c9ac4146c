"""A table reads the same however it was saved, or the message names the cause."""

import bz2
import csv
import gzip
import io
import string

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.analysis.inputs.cells import require_numbers
from neurt_jax.analysis.inputs.pvalues import read_p_values
from neurt_jax.tables.io import table
from neurt_jax.tables.io.delimited import read_delimited
from neurt_jax.tables.io.reading import read_table, zstd
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.programs import HEADER_NAMES
from neurt_jax.tables.schema.user_choices import UserChoices

CLEAN = "gene,z,size\ncafé,1.25,10.5\n007,-2.5,3.25\nSEPT2,NA,7.75\nlast,0.125,1.5\n"
ROWS = [line.split(",") for line in CLEAN.splitlines()]


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("results")
    for row in [["Table S1"], [], *ROWS]:
        sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet():
    file = io.BytesIO()
    pl.read_csv(CLEAN.encode(), null_values="NA").write_parquet(file)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title": "Results, final\n\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n007", "\n\n,,\n007") + "\n\n",
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "upper case": CLEAN.replace("gene,z,size", "GENE, Z ,SIZE"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{f"missing {word}": CLEAN.replace("NA", word) for word in ("", "#N/A", "nan", "NULL", ".")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2, level 1": bz2.compress(CLEAN.encode(), 1),
    "zstd, in two frames": b"".join(zstd.compress(p.encode()) for p in (CLEAN[:20], CLEAN[20:])),
    "xlsx": workbook(),
    "parquet": parquet(),
}


def read(tmp_path, data):
    (tmp_path / "table").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_table(tmp_path / "table", HEADER_NAMES)


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_reads_as_the_clean_file(tmp_path, name):
    chooser = Chooser(read(tmp_path, SAVED[name]))
    assert chooser.finder.column("gene").to_list() == ["café", "007", "SEPT2", "last"]
    assert_array_equal(chooser.statistic(UserChoices()).z, [1.25, -2.5, np.nan, 0.125])
    assert_array_equal(require_numbers(chooser.finder.column("size")), [10.5, 3.25, 7.75, 1.5])


def test_row_names_with_a_closing_delimiter(tmp_path):
    found = read(tmp_path, CLEAN.removeprefix("gene,").replace("\n", ",\n"))
    assert found.header == ["", "z", "size"]


BROKEN = {
    "empty": "",
    "no rows": "gene,z\n",
    "line 6 has 2 cells": CLEAN + "cut,1.\n",
    "line 3 has 4 cells": CLEAN.replace("007", "0,07"),
    "unmatched quote": CLEAN.replace("last", '"last'),
    "truncated or damaged: it cannot be unpacked": SAVED["gzip"][:-12],
    "Parquet file is truncated": SAVED["parquet"][:-30],
    "not an xlsx workbook, or is damaged": SAVED["xlsx"][:-200],
    "is truncated or damaged: it": SAVED["zstd, in two frames"][:-5],
    "binary data": bytes(range(256)),
    "old .xls": b"\xd0\xcf\x11\xe0",
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_names_its_cause(tmp_path, message):
    with pytest.raises(nj.InputError, match=message):
        read(tmp_path, BROKEN[message])


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_BYTES", 500), ("MAX_ROWS", 3), ("MAX_COLUMNS", 2)]
)
def test_limits_are_enforced(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(table, limit, value)
    with pytest.raises(nj.InputError, match="limit"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 50))


@given(
    st.lists(st.text(string.ascii_letters + "0é,;\t\"'=# \n", max_size=8), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
)
def test_any_text_cell_comes_back_as_typed(cells, delimiter):
    text = io.StringIO()
    rows = [["z", "name", "x"], *([0.5, cell, 1] for cell in cells)]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    found = read_delimited(text.getvalue().rstrip("\n").encode(), HEADER_NAMES, [])
    assert found.frame["name"].fill_null("").to_list() == cells


def test_p_values_too_small_for_float64_keep_their_logs():
    found = read_p_values(pl.Series(["1e-400", "2.5E-1000", "0.1"])).log / np.log(10)
    assert_allclose(found, [-400, np.log10(2.5) - 1000, -1])


def test_a_formula_with_no_stored_value_is_named(tmp_path):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "p"], ["a", 0.5], ["b", "=B2/2"]):
        book.active.append(row)
    book.save(file)
    with pytest.raises(nj.InputError, match=r"formulas with no stored value.*row 2: '=B2/2'"):
        Chooser(read(tmp_path, file.getvalue())).statistic(UserChoices())
