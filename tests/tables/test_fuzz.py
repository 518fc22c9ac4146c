"""Seeded random tables, read by us and by Python's csv module."""

import csv
import io
import random

import polars as pl
import pytest

import neurt_jax as nj
from neurt_jax.tables.io import delimited, splitting
from neurt_jax.tables.io.decoding import to_utf8
from neurt_jax.tables.io.lines import Lines
from neurt_jax.tables.io.writing import write_text

PLAIN, AWKWARD = "abé07.", [*"ab0é,;\t| \"'#\\\n\r", "\r\n", ', "', '""']
paths = pytest.mark.parametrize("large", [False, True], ids=["small", "large"])


def read(text, monkeypatch, large, size=40):
    monkeypatch.setattr(splitting, "_BLOCK_BYTES", size // 2)
    if large:
        monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)
        monkeypatch.setattr(delimited, "_PIECE_BYTES", size)
    return delimited.read_delimited(to_utf8(text.encode(), None)[0], {"p"}, [])


def cells(table):
    return [table.header, *([cell or "" for cell in row] for row in table.frame[:].rows())]


def random_rows(rng, letters, least=0):
    def text():
        return "".join(rng.choices(letters, k=rng.randint(least, 5)))

    width = rng.randint(1, 4)
    rows = [[f"g{i}", f"0.{i}", *(text() for _ in range(width))] for i in range(rng.randint(9, 30))]
    return [["id", "p", *(f"c{i}{text()}." for i in range(width))], *rows]


@paths
@pytest.mark.parametrize("delimiter", ",\t;| ")
def test_what_the_csv_module_writes_is_read_and_written_back(monkeypatch, large, delimiter):
    kinds = set()
    for seed in range(60):
        rng = random.Random(seed)
        rows = random_rows(rng, [*PLAIN, *rng.sample(AWKWARD, rng.randint(0, 4))])
        # Between spaces, only quotes can show an empty cell or a tab.
        quoting = csv.QUOTE_ALL if delimiter == " " or seed % 3 == 0 else csv.QUOTE_MINIMAL
        writer = csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting)
        writer.writerows(rows)
        table = read(file.getvalue(), monkeypatch, large, rng.randint(20, 400))
        assert cells(table) == rows, seed
        write_text(output := io.BytesIO(), table, pl.DataFrame({"q": range(len(rows) - 1)}))
        written = csv.reader(io.StringIO(output.getvalue().decode(), newline=""))
        assert [row[:-1] for row in written] == rows, seed
        kinds.add(type(table.frame))
    assert (Lines in kinds) == large


@paths
@pytest.mark.parametrize("delimiter", ",\t;|")
def test_a_damaged_table_is_refused_or_read_as_the_csv_module_reads_it(
    monkeypatch, large, delimiter
):
    refused = 0
    for seed in range(150):
        rng = random.Random(seed)
        rows = random_rows(rng, PLAIN, least=1)
        # polars is more lenient with the last line, so that is damaged more often.
        for row in [*rng.sample(rows[1:-1], rng.randint(1, 2)), *rows[-1:] * (seed % 3 > 0)]:
            place = rng.choice([rng.randrange(1, len(row)), len(row) - 1])
            cell = row[place]
            widths, quotes = (
                [[], [cell, "9"], [cell, ""]],
                [[f'"{cell}'], [f'{cell}"'], [f'"{cell}"']],
            )
            row[place : place + 1] = rng.choice(widths if seed % 2 else [*quotes, [""]])
        text = "".join(delimiter.join(row) + "\n" for row in rows)
        if "\t\t" in text:  # That may be alignment, which has a test of its own.
            continue
        try:
            wanted = [*csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)]
        except csv.Error:
            wanted = []
        width = len(rows[0])
        # Empty cells beyond the last are no loss, and a lone name is kept as an untested row.
        wanted = [row if any(row[1:]) else row[:1] + [""] * (width - 1) for row in wanted]
        if wanted and all(len(row) >= width and not any(row[width:]) for row in wanted):
            table = read(text, monkeypatch, large, rng.randint(20, 400))
            assert cells(table) == [row[:width] for row in wanted], seed
        else:
            refused += 1
            with pytest.raises(nj.InputError, match=r"^line \d+ "):
                read(text, monkeypatch, large, rng.randint(20, 400))
    assert 25 < refused < 145


@paths
@pytest.mark.parametrize("sound", [0, 400])
@pytest.mark.parametrize("long", ["c,7,0.7,0.2,", "c,7,0.7,0.2,9"])
def test_a_long_line_does_not_excuse_a_short_one(monkeypatch, large, sound, long):
    lines = ["id,n,p,x", *["a,5,0.5,0.1"] * (sound + 1), "b,0.9,0.001", long]
    with pytest.raises(nj.InputError, match=f"line {sound + 3} has 3 cells where the table has 4"):
        read("\n".join(lines), monkeypatch, large, size=2**20)


@pytest.mark.parametrize("size", range(1, 30))
def test_a_blank_line_is_seen_wherever_the_text_is_cut(monkeypatch, size):
    table = read("id,p\na,0.1\nb,0.2\n\nc,0.3\n", monkeypatch, True, size)
    assert cells(table) == [["id", "p"], ["a", "0.1"], ["b", "0.2"], ["c", "0.3"]]


def test_padding_goes_only_from_outside_the_quotes(monkeypatch):
    table = read('id, "p"\n "a, ""b""", 0.5\n', monkeypatch, False)
    assert cells(table) == [["id", "p"], ['a, "b"', " 0.5"]]
    with splitting.reading(b' id \t p \n "a \t\n b"\t0.5 \n', " ") as reader:
        assert [*reader] == [["id", "p"], ["a \t\n b", "0.5"]]


def test_columns_that_are_aligned_with_tabs_are_read_with_a_remark(monkeypatch):
    table = read("id\t\tp\na\t\t0.5\nlong_name\t0.25\n", monkeypatch, False)
    assert cells(table) == [["id", "p"], ["a", "0.5"], ["long_name", "0.25"]]
    assert table.remarks == ["took each run of tabs and spaces as one delimiter"]


def test_the_csv_modules_limit_is_left_as_it_was(monkeypatch):
    limit = csv.field_size_limit()
    assert len(cells(read(f"p,text\n0.5,{'x' * 2 * limit}", monkeypatch, False))[1][1]) == 2 * limit
    assert csv.field_size_limit() == limit
