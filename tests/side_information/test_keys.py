"""Which columns a file is joined by, and which spellings match. Nothing is fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax.side_information.annotating import annotate
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.schema.choosing import Chooser

rng = np.random.default_rng(47)
N = 300
GENES = np.array([f"Abc{number}" for number in range(N)])
OTHERS = np.char.add("ENSG", np.arange(N).astype(str))
ENTREZ = rng.choice(100_000, N, replace=False)
SCORE, ROWS = rng.normal(size=N), np.arange(1, N + 1)
ON, AT = np.resize([1, 2, 23], N), 1000 * ROWS
NAMED = np.resize(["chr1", "chr02", "chrX"], N)


def joined(table, *files, keys=()):
    return annotate(
        Chooser(read_frame({**table, "z": np.zeros(len(next(iter(table.values()))))})), files, keys
    )


def matches(ours, theirs):
    """For each of our keys, the one of theirs that it is joined to."""
    common = [f"CG{number}" for number in range(40)]
    file = {"gene": [*theirs, *common], "row": np.arange(len(theirs) + 40) + 0.5}
    rows = joined({"gene": [*ours, *common]}, file)[0].column("row")[: len(ours)]
    return [None if row is None else theirs[int(row)] for row in rows]


@pytest.mark.parametrize(
    "shared",
    [
        {"chr": NAMED},
        {"where": NAMED},
        {"X": ROWS},
        {"rank": rng.permutation(ROWS)},
        {"gene_rank": ROWS},
        {"biotype": np.resize(["coding", "other"], N)},
    ],
    ids=lambda shared: next(iter(shared)),
)
def test_what_names_no_row_is_no_key(shared):
    with pytest.raises(nj.InputError, match="key="):
        joined(shared | {"gene": GENES}, shared | {"ensembl": OTHERS, "score": SCORE})


def test_row_numbers_are_not_joined_to_ids_unless_they_are_named():
    table, file = {"X": ROWS, "symbol": GENES}, {"entrez": 2 * ROWS, "score": SCORE}
    with pytest.raises(nj.InputError, match=r"row numbers.*key='X=entrez'"):
        joined(table, file)
    assert_allclose(joined(table, file, keys=["X=entrez"])[0].column("score")[1::2], SCORE[:150])


@pytest.mark.parametrize("name", ["", "X", "GeneID", "id"])
def test_numbers_that_are_ids_are_keys(name):
    file = {"entrez": ENTREZ[::-1] * 1.0, "score": SCORE[::-1]}
    assert_allclose(joined({name: ENTREZ, "symbol": GENES}, file)[0].column("score"), SCORE)


def test_a_key_may_repeat_in_the_table():
    table = {"probe": OTHERS, "name": GENES[ROWS % 30]}
    assert_allclose(
        joined(table, {"name": GENES, "score": SCORE})[0].column("score"), SCORE[ROWS % 30]
    )


def test_two_columns_that_match_alike_are_refused():
    with pytest.raises(nj.InputError, match="both 'bait' and 'prey' match"):
        joined({"id": OTHERS, "bait": GENES, "prey": GENES[::-1]}, {"gene": GENES, "score": SCORE})


@pytest.mark.parametrize("keys", [(), ["pos,chr=BP,CHROM"]])
def test_places_are_keys_however_the_chromosomes_are_named(keys):
    file = {"CHROM": NAMED[::-1], "BP": AT[::-1], "score": SCORE[::-1]}
    one = joined({"snp": GENES, "chr": ON, "pos": AT}, file, keys=keys)[0]
    assert one.usual == ["score"]
    assert_allclose(one.column("score"), SCORE)


def test_ids_that_are_places_match_under_other_names_of_chromosomes():
    ours, theirs = (
        [f"{on}:{at}:A:G" for on, at in zip(side, AT, strict=True)] for side in (ON, NAMED)
    )
    assert_allclose(joined({"id": ours}, {"id": theirs, "score": SCORE})[0].column("score"), SCORE)


@pytest.mark.parametrize(
    ("ours", "theirs", "wanted"),
    [
        (["ZK617.1"], ["ZK617.2"], [None]),
        (["ZK617.1", "ZK617.2"], ["ZK617"], [None, None]),
        (["ENSG01.1", "NM_5.6"], ["ENSG01.2", "NM_5"], ["ENSG01.2", "NM_5"]),
        (["Dl"], ["dl"], [None]),
        (["Dl", "dl"], ["DL"], [None, None]),
        (["Dl", "dl"], ["dl"], [None, "dl"]),
        (["Trp53"], ["TRP53"], ["TRP53"]),
        (["1e+05"], ["100000"], ["100000"]),
    ],
)
def test_a_version_or_a_case_is_dropped_only_if_no_genes_can_merge(ours, theirs, wanted):
    assert matches(ours, theirs) == wanted


def test_a_poor_match_is_a_warning():
    (one,) = joined({"gene": GENES}, {"gene": [*GENES[:60], *OTHERS[60:]], "score": SCORE})
    assert "a poor match: annotation 1 matched 60 of 300 rows" in one.warnings[0]
    assert joined({"gene": GENES}, {"gene": GENES[:60], "score": SCORE[:60]})[0].warnings == ()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("keys", [(), ["symbol"], ["entrez"]])
def test_a_table_maps_ids_for_another(order, keys):
    mapping = {"symbol": [*GENES, GENES[0]], "entrez": [*ENTREZ, 7]}
    files = mapping, {"entrez": ENTREZ[::-1], "score": SCORE[::-1]}
    first, second = joined({"symbol": GENES}, *files[::order], keys=keys)[::order]
    assert (first.usual, second.usual) == ([], ["score"])
    assert_allclose(second.column("score"), [np.nan, *SCORE[1:]])


def test_a_key_that_nothing_has_is_refused():
    with pytest.raises(nj.InputError, match="no column matches 'simbol'"):
        joined({"symbol": GENES}, {"symbol": GENES, "score": SCORE}, keys=["simbol"])


def test_identifiers_are_never_covariates():
    ids = {"": ROWS, "ENTREZID": ENTREZ, "NCBI gene": ENTREZ, "hgnc_id": ROWS}
    (one,) = joined(
        {"symbol": GENES}, ids | {"symbol": GENES, "gene_length": ENTREZ, "n_genes": ON}
    )
    assert one.names == ["gene_length", "n_genes"]


def test_a_table_that_was_split_is_one():
    parts = ({"gene": GENES[on == ON], "score": SCORE[on == ON]} for on in (1, 2, 23))
    (one,) = joined({"gene": GENES}, *parts)
    assert_allclose(one.column("score"), SCORE)
    assert len(joined({"gene": GENES}, *[{"gene": GENES, "score": SCORE}] * 2)) == 2


def test_columns_are_spread_over_the_rows_only_if_they_are_picked_and_within_the_limits(
    monkeypatch,
):
    wide = {"gene": GENES[:30]} | {f"c{i}": rng.normal(size=30) for i in range(50)}
    table = {"gene": GENES[np.arange(90) % 30], "z": rng.normal(size=90)}
    (one,) = joined(table, wide)
    assert {len(column) for column in (*one.columns, *one.by_key)} == {30}
    monkeypatch.setattr("neurt_jax.analysis.inputs.encoding.MAX_VALUES", 1000)
    assert nj.discover_table(table, annotate=wide, covariates="c7").tested.all()
    monkeypatch.setattr(type(one), "column", None)
    with pytest.raises(nj.InputError, match="50 features for 90 tests"):
        nj.discover_table(table, annotate=wide)


def test_two_numberings_called_id_are_a_key_only_if_there_is_no_other():
    file = {"id": ROWS, "symbol": GENES[::-1], "score": SCORE[::-1]}
    assert_allclose(joined({"id": ROWS, "gene": GENES}, file)[0].column("score"), SCORE)
    assert_allclose(joined({"id": ROWS}, file)[0].column("score"), SCORE[::-1])
