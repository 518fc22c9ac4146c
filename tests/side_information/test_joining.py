"""Files joined to a table, against plain dicts and loops. Nothing is fitted."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.side_information.annotating import annotate
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.schema.choosing import Chooser

rng = np.random.default_rng(36)
N = 60
GENES = [f"ENSG{number:011d}" for number in range(N)]
Z, LENGTH = rng.normal(size=N), rng.lognormal(7, 1, N)
TABLE = {"gene": GENES, "z": Z}
PLACES = {"chr": ["chr1", "chr1", "chr1", "chr2", "chrX"], "pos": [100, 101, 102, 101, 5]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def joined(table, source, *keys):
    return annotate(Chooser(read_frame(table)), [source], keys)[0]


def written(name, *lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return Path(name)


@pytest.mark.parametrize(("ours", "theirs"), [("", ""), (".7", ""), ("", ".2"), (".7", ".2")])
def test_rows_keep_their_order_whatever_the_files_and_its_versions(ours, theirs):
    kept = rng.permutation(N)[:45]
    file = {"length": [*LENGTH[kept], 1.0], "ensembl": [*(GENES[i] + theirs for i in kept), "X"]}
    one = joined({"z": Z, "id": [gene + ours for gene in GENES]}, file)
    assert_allclose(one.column("length"), np.where(np.isin(range(N), kept), LENGTH, np.nan))
    assert "matched 45 of 60 rows" in one.remarks[0]


def test_symbols_that_differ_after_a_dot_stay_apart():
    genes = ["AC004556.1", "AC004556.3", "TP53"]
    one = joined({"gene": genes, "z": Z[:3]}, {"gene": genes[::-1], "length": [3.0, 2, 1]})
    assert one.column("length").to_list() == [1, 2, 3]


def test_a_named_key_overrides_the_one_that_is_found():
    table = TABLE | {"neighbour": GENES[::-1]}
    file = {"id": GENES, "length": LENGTH}
    assert_allclose(joined(table, file).column("length"), LENGTH)
    for key in ("neighbour", "neighbour=id"):
        assert_allclose(joined(table, file, key).column("length"), LENGTH[::-1])


def test_the_index_of_a_pandas_frame_is_a_key():
    table, file = pd.DataFrame({"z": Z}, GENES), pd.DataFrame({"length": LENGTH}, GENES)
    assert_allclose(joined(table, file[::-1]).column("length"), LENGTH)


def test_a_repeated_key_repeats_no_row_and_is_warned_of():
    one = joined(TABLE, {"gene": [*GENES, GENES[3]], "length": [*LENGTH, LENGTH[3] + 2]})
    assert_allclose(one.column("length"), LENGTH + (np.arange(N) == 3))
    assert "1 key is repeated" in one.warnings[0]


@pytest.mark.parametrize("values", [LENGTH, np.round(LENGTH / 2000, 1)], ids=["distinct", "few"])
def test_a_numeric_column_with_stray_text_is_not_taken_for_categories_or_ids(values):
    cells = [*map(str, values[:-1]), "n.d."]
    one = joined(TABLE, {"gene": GENES, "score": cells, "gc": LENGTH})
    assert (one.usual, one.sets) == (["gc"], None)
    assert "'score' mostly holds numbers, but has text (row 60: 'n.d.')" in one.warnings[0]


def test_a_join_of_almost_nothing_is_refused_with_a_key_from_each_side():
    symbols = [GENES[9], *(f"TP{number}" for number in range(1, N))][::-1]
    with pytest.raises(nj.InputError, match=rf"almost no rows.*'{GENES[0]}'.*'TP59'"):
        joined(TABLE, {"gene": symbols, "length": LENGTH})


def test_another_studys_results_give_only_their_z():
    other = {"gene": GENES, "baseMean": LENGTH, "log2FoldChange": Z / 4}
    one = joined(TABLE, other | {"pvalue": 2 * stats.norm.sf(abs(Z))})
    (column,) = one.columns
    assert_allclose(column, Z)
    assert "to use 'baseMean', name them" in one.remarks[1]


def test_a_list_without_a_header_loses_no_gene():
    one = joined(TABLE, written("known.txt", *GENES[:20]))
    assert one.column("in known").to_list() == [True] * 20 + [False] * 40


def test_gene_sets_are_tags():
    sets = {"first": GENES[:9], "second set": [*GENES[5:30], "absent", GENES[5]], "empty": []}
    lines = ("\t".join([name, "a description", *genes]) for name, genes in sets.items())
    Path("sets.gmt.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    one = joined({"gene": GENES * 2, "z": [*Z, *Z]}, Path("sets.gmt.gz"))
    for name in ("first", "second set"):
        assert one.column(name).to_list() == [gene in sets[name] for gene in GENES * 2]


def test_bed_counts_from_0_and_leaves_out_its_end():
    bed = written("peaks.bed", "track name=peaks", "1\t100\t101", "X\t0\t5")
    ids = {"snp": [f"{on}:{at}:A:G" for on, at in zip(*PLACES.values(), strict=True)]}
    for table in (PLACES, ids):
        assert joined(table, bed).column("in peaks").to_list() == [False, True, False, False, True]


def test_a_bedgraph_gives_its_values():
    one = joined(PLACES, written("score.bedGraph", "chr1\t99\t101\t0.5", "chr2\t0\t500\t-2"))
    assert_allclose(one.column("score"), [0.5, 0.5, np.nan, -2, np.nan])


INTERVALS = st.lists(st.tuples(st.sampled_from("12"), st.integers(1, 40), st.integers(0, 15)))


@given(INTERVALS, INTERVALS)
def test_overlaps_are_those_of_a_loop(file, tests):
    file, tests = [("3", 0, 9), *file[:15]], [("3", 2, 0), *tests[:15]]
    bed = written("b.bed", *(f"chr{on}\t{start}\t{start + size}" for on, start, size in file))
    table = pl.DataFrame(
        [(c, s, s + size) for c, s, size in tests], ["chr", "start", "end"], orient="row"
    )
    bases = {(on, base + 1) for on, start, size in file for base in range(start, start + size)}
    wanted = [any((on, start + i) in bases for i in range(size + 1)) for on, start, size in tests]
    assert joined(table, bed).column("in b").to_list() == wanted


@pytest.mark.parametrize(
    ("table", "name", "lines", "message"),
    [
        (PLACES, "a.bed", ["1\t5\t9", "1\t9\t5"], "in 'a.bed': line 2 "),
        (PLACES, "a.bed", ["NC_000001\t5\t900"], "almost no.*chr1:100-100.*NC_000001:6-900"),
        (PLACES, "a.txt", ["1 5 9 0.5", "1 9 99 2", "1 99 200 n.d."], "line 3 has no number"),
        (TABLE, "a.bed", ["1\t5\t9"], "needs columns of chromosomes and positions"),
        (TABLE, "a.gmt", ["name\tna\tgene", "another set"], "in 'a.gmt': line 2 "),
        (TABLE, "a.csv", ["a,b", "0.5,0.1"], "no column of IDs"),
    ],
)
def test_a_bad_file_names_its_cause(table, name, lines, message):
    with pytest.raises(nj.InputError, match=message):
        joined(table, written(name, *lines))


def test_several_tables_are_one_family(neurt):
    p = 2 * stats.norm.sf(abs(2 * Z))
    pl.DataFrame({"gene": GENES[:25], "p": p[:25]}).write_csv("chr1.csv")
    pl.DataFrame({"p": p[25:], "gene": GENES[25:]}).write_csv("chr2.tsv", separator="\t")
    assert neurt("run", "chr1.csv", "chr2.tsv", "-o", "out.csv").code == 0
    out = pl.read_csv("out.csv")
    assert_array_equal(out["gene"], GENES)
    assert_allclose(out["neurt_qvalue"], stats.false_discovery_control(p))
    pl.DataFrame(TABLE).write_csv("other.csv")
    assert "the same columns" in neurt("run", "chr1.csv", "other.csv").err
    assert "given twice" in neurt("run", "chr1.csv", "./chr1.csv").err


def test_no_input_is_written_over(neurt):
    pl.DataFrame(TABLE).write_csv("t.csv")
    before = written("known.txt", *GENES[:20]).read_text()
    assert neurt("run", "t.csv", "--annotate", "known.txt", "-o", "known.txt").code == 2
    assert Path("known.txt").read_text() == before


@pytest.mark.parametrize("name", ["a.bdg", "a.txt", "a.bed"])
@pytest.mark.parametrize(
    "line",
    [
        "{}\t{}\t{}\t{}.5",
        "{} \t{} {}\t {}.5",
        '"{}" {} {} {},5',
        '"{}";{};{};{},5',
        '{},{},{},"{},5"',
    ],
)
def test_a_bedgraph_is_known_by_its_contents_however_it_was_saved(name, line):
    file = written(name, line.format("chr1", 99, 101, 0), line.format("chr2", 0, "1e+05", -2))
    assert_allclose(joined(PLACES, file).column("a"), [0.5, 0.5, np.nan, -2.5, np.nan])


@pytest.mark.parametrize("delimiter", "\t,")
@pytest.mark.parametrize("padded", [False, True])
def test_gene_sets_are_known_by_their_contents(delimiter, padded):
    sets = {"first": GENES[:30], "second": GENES[5:12], "third": GENES[40:]}
    rows = (
        [name, "na", *genes, *[""] * (30 - len(genes)) * padded] for name, genes in sets.items()
    )
    one = joined(TABLE, written("sets.txt", *map(delimiter.join, rows)))
    assert one.column("third").to_list() == [gene in sets["third"] for gene in GENES]


@pytest.mark.parametrize("name", ["a.bed", "a.gmt", "a.txt"])
def test_a_table_is_one_under_any_name(name):
    rows = (f"{gene}\t{length}\t{length}" for gene, length in zip(GENES, LENGTH, strict=True))
    assert_allclose(joined(TABLE, written(name, "gene\ta\tb", *rows)).column("a"), LENGTH)


@given(INTERVALS, INTERVALS)
def test_a_regions_value_is_the_mean_over_its_bases(file, tests):
    file = [
        (on, start, size + 1, start / 7 - size) for on, start, size in [("3", 0, 9), *file[:15]]
    ]
    tests = [("3", 2, 0), *tests[:15]]
    graph = written("g.txt", *(f"{on}\t{at}\t{at + size}\t{v}" for on, at, size, v in file))
    table = pl.DataFrame(
        [(c, s, s + n) for c, s, n in tests], ["chr", "start", "end"], orient="row"
    )
    wanted = []
    for on, start, size in tests:
        bases = range(start - 1, start + size)
        values = [v for c, at, n, v in file for base in bases if c == on and at <= base < at + n]
        wanted.append(np.mean(values) if values else np.nan)
    assert_allclose(joined(table, graph).column("g"), wanted, atol=1e-4)


def test_a_table_of_intervals_counts_from_1():
    file = {"seqnames": ["1", "X"], "start": [101, 1], "end": [101, 5], "score": [0.5, 2.0]}
    assert_allclose(joined(PLACES, file).column("score"), [np.nan, 0.5, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("column", "ours", "theirs", "wanted"),
    [
        ("pos", "01 23 24 25 26", "chr1 chrX chrY chrM", "chr1 chrX chrY chrX chrM"),
        ("pos", "PAR1 XY MT", "23 chrX M", "chrX chrX M"),
        ("base_pair_location", "23 25", "chrX chrM", "chrX chrM"),
        ("base_pair_location", "23 25", "23 26", "23 26"),
        ("pos", "1 23 X", "chr1 chrX", "chr1 - chrX"),
        ("pos", "1 23 29", "chr1 chrX", "chr1 - -"),
        ("pos", "23 29 30", "chr23 chr29 chrX", "chr23 chr29 chrX"),
        ("pos", "1 2", "chr1 chrX", "chr1 -"),
    ],
)
def test_chromosomes_are_named_alike(column, ours, theirs, wanted):
    labels = theirs.split()
    graph = written("g.bedGraph", *(f"{on}\t0\t9\t{i}" for i, on in enumerate(labels)))
    table = {"chromosome": ours.split(), column: [5] * len(ours.split())}
    found = joined(table | {"p_value": table[column]}, graph).column("g")
    assert ["-" if np.isnan(i) else labels[int(i)] for i in found] == wanted.split()


def test_a_numbered_name_is_no_place():
    peaks, bed = [f"peak_{i}" for i in range(5)], written("a.bed", "chr1\t0\t3")
    with pytest.raises(nj.InputError, match="needs columns of chromosomes"):
        joined({"id": peaks}, bed)
    table = {"id": peaks, "where": [f"chr1:{i},000-{i},100" for i in range(5)]}
    assert joined(table, bed).column("in a").to_list() == [True, *[False] * 4]


def test_files_that_were_split_by_chromosome_are_one_each():
    lines = {"a.chr1": "1\t99\t100", "a.chr2": "2\t0\t500", "a.chr9": "9\t0\t5"}
    lines |= {"b_1": "1\t101\t102", "b_X": "X\t0\t9"}
    paths = [written(f"{name}.bed", line) for name, line in lines.items()]
    first, second = annotate(Chooser(read_frame(PLACES)), paths, ())
    assert first.column("in a").to_list() == [True, False, False, True, False]
    assert second.column("in b").to_list() == [False, False, True, False, True]
    spellings = [written("c.bed", "chr1\t0\t500"), written("d.bed", "1\t0\t100")]
    assert len(annotate(Chooser(read_frame(PLACES)), spellings, ())) == 2
    lists = [written("up.txt", *GENES[:9]), written("down.txt", *GENES[9:])]
    assert len(annotate(Chooser(read_frame(TABLE)), lists, ())) == 2


def test_controls_may_be_a_list_of_ids(neurt):
    table = TABLE | {"is_control": np.arange(N) % 3 == 0}
    wanted = nj.discover_table(table, controls="is_control").p
    path = written("controls.txt", *GENES[::3])
    for controls in (path, "controls.txt", GENES[::3], pd.Series(GENES[::3])):
        assert_array_equal(nj.discover_table(table, controls=controls).p, wanted)
    pl.DataFrame(table).write_csv("t.csv")
    assert neurt("run", "t.csv", "--controls", path, "-o", path).code == 2


def test_families_may_be_a_file_of_intervals():
    table = {"chr": ["1"] * N, "pos": np.arange(1, N + 1), "z": 2 * Z, "part": np.arange(N) % 2}
    blocks = written("blocks.bed", "chr1\t0\t20\tfirst", "chr1\t20\t50\t.")
    labels = ["first"] * 20 + ["chr1:21-50"] * 30 + [None] * 10
    found, wanted = (
        nj.discover_table(table | {"block": labels}, families=name, by="part")[
            1
        ].families.to_frame()
        for name in (blocks, "block")
    )
    assert found.rows() == wanted.rows()
    written("blocks.bed", "chr1\t0\t20", "chr1\t15\t50")
    assert any(
        "5 rows lie in several" in w for w in nj.discover_table(table, families=blocks).warnings
    )


def test_a_locus_is_one_however_its_chromosome_is_spelt():
    table = {"chr": np.resize(["chr1", "1", "01"], N), "pos": np.arange(1, N + 1), "z": Z}
    assert len(nj.discover_table(table, loci=30).families.name) == 2
