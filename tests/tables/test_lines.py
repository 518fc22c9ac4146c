"""A large text table is kept as its lines, and must read and write as a small one does."""

import csv
import io

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

import neurt_jax as nj
from neurt_jax.tables.io import delimited
from neurt_jax.tables.io.lines import Lines
from neurt_jax.tables.io.writing import write_text
from neurt_jax.tables.schema.finding import Finder

ROWS = [f"g{i}\t{i / 40}\t{'x' * (i % 3)}" for i in range(40)]
HEADER = "id\tp\tlabel"
TEXTS = {
    "plain": [HEADER, *ROWS],
    "blank rows and a second header": [HEADER, *ROWS[:9], "\t\t", HEADER, *ROWS[9:], "\t\t"],
    "quotes and commas": [HEADER, *ROWS, '"a\tb"\t0.5\t"say ""c"""', "d,e\t0.5\tf"],
    "row names": ["p\tlabel", *ROWS],
    "closing delimiter": [f"{row}\t" for row in (HEADER, *ROWS)],
    "signatures": [HEADER, *(f"x^{row}" for row in ROWS[:20]), *(f"\ufeff{r}" for r in ROWS[20:])],
}


def read(lines, piece=None):
    with pytest.MonkeyPatch.context() as patch:
        if piece:
            patch.setattr(delimited, "_LARGE_BYTES", 0)
            patch.setattr(delimited, "_PIECE_BYTES", piece)
        return delimited.read_delimited("\n".join([*lines, ""]).encode(), {"p"}, [])


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("piece", [1, 100])
@pytest.mark.parametrize("lines", TEXTS.values(), ids=TEXTS)
def test_every_cell_is_read_and_written_back(lines, piece, separator):
    small, large = read(lines), read(lines, piece)
    assert isinstance(large.frame, Lines)
    assert large[1:] == small[1:]
    assert_frame_equal(large.frame[:], small.frame)
    notes = (["", 'a "b"', "c,d", "e\tf"] * 20)[: large.frame.height]
    added = pl.DataFrame({"note": notes, "q": [None, 0.25] * (len(notes) // 2)})
    write_text(file := io.BytesIO(), large, added, separator)
    header, *rows = csv.reader(io.StringIO(file.getvalue().decode()), delimiter=separator)
    given = [r[: large.frame.width] for r in csv.reader(lines[1:], delimiter="\t") if "." in r[1]]
    assert header == [*small.header, "note", "q"]
    assert rows == [[*g, n, str(q or "")] for g, (n, q) in zip(given, added.rows(), strict=True)]


@given(st.lists(st.integers(0, 39)), st.permutations(["id", "p", "label"]), st.integers(1, 200))
def test_any_rows_and_columns_are_those_of_a_frame(rows, names, piece):
    small, large = read(TEXTS["plain"]).frame, read(TEXTS["plain"], piece).frame
    for key in (np.array(rows, int), (np.array(rows, int), names[:2]), names, np.s_[::7, :2]):
        assert_frame_equal(large[key], small[key])


@pytest.mark.parametrize("odd", ['a\t0.5\t"two\nb\t0.5\tlines"', "# a comment"])
def test_an_irregular_line_anywhere_sends_it_to_the_careful_reader(odd):
    lines = [HEADER, *ROWS, odd, *ROWS]
    assert_frame_equal(read(lines, 1).frame, read(lines).frame)
    with pytest.raises(nj.InputError, match="line 42 has 2 cells"):
        read([HEADER, *ROWS, "a\t0.5", *ROWS], 100)


def test_a_columns_decimal_mark_holds_in_every_piece():
    lines = ["p\tsize\tword", *["0.5\t1,25\t1"] * 9, "0.5\t1,250\tten", *["0.5\t1\t1"] * 9]
    finder = Finder(read(lines, 1))
    assert_array_equal(finder.numbers("size")[:10], 1.25)
    assert_array_equal(finder.glance("size")[:10], 1.25)
    assert np.flatnonzero(np.isnan(finder.glance("word"))).tolist() == [9]
    with pytest.raises(nj.InputError, match=r"row 10\b.*ten"):
        finder.numbers("word")


@pytest.mark.parametrize("more", [(), ("--by", "pathway")])
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_the_command_line_gives_the_same_file(neurt, monkeypatch, tmp_path, name, more):
    arguments = "run", nj.datasets.example_path(), "--total-tests", 5000, "-o", name, *more
    load = pl.read_csv if name == "out.csv" else pl.read_parquet
    small, wanted = neurt(*arguments), load(tmp_path / name)
    monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)
    monkeypatch.setattr(delimited, "_PIECE_BYTES", 50_000)
    assert neurt(*arguments) == small
    assert_frame_equal(load(tmp_path / name), wanted)
