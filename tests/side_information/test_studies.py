"""Another study's statistics: from a file, from another part of the table, or another table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.side_information.annotating import annotate
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.schema.choosing import Chooser

N = 3000
IDS = np.array([f"g{number}" for number in range(N)])
COMPLEMENT = str.maketrans("ACGT", "TGCA")


def joined(table, source):
    return annotate(Chooser(read_frame(table)), [source], ())[0]


def variants(count=400):
    rng = np.random.default_rng(0)
    first, second = np.array([rng.choice([*"ACGT"], 2, replace=False) for _ in range(count)]).T
    return rng, {"SNP": IDS[:count], "z": rng.normal(size=count)}, first, second


def test_a_study_gives_only_its_statistic_unless_more_is_named():
    rng, table, *_ = variants(60)
    study = table | {
        "CHR": [1] * 60,
        "POS": np.arange(60),
        "N": rng.random(60),
        "STRAND": ["+"] * 60,
    }
    one = joined(table, study)
    assert [column.name for column in one.columns] == ["z of annotation 1"]
    assert "to use 'CHR', 'POS', 'N', 'STRAND', name them" in one.remarks[1]
    named = nj.discover_table(table, annotate=study, covariates=["N", "z of*"])
    assert named.covariates.names == ["N", "z of annotation 1"]


@pytest.mark.parametrize(
    "names",
    [("A1", "A2"), ("effect_allele", "other_allele"), ("ALLELE1", "ALLELE0"), ("ALT", "REF")],
)
def test_effect_alleles_are_aligned(names):
    rng, table, first, second = variants()
    swapped = rng.random(400) < 0.25
    alleles = np.where(swapped, [second, first], [first, second])
    study = table | dict(zip(names, np.char.lower(alleles), strict=True))
    study["z"] = np.where(swapped, -1, 1) * table["z"]
    # In PLINK 2, A1 may be either of the two.
    ref, alt = np.sort([first, second], 0)
    one = joined(table | {"REF": ref, "ALT": alt, "A1": first}, pl.DataFrame(study).reverse())
    assert_allclose(one.columns[0], table["z"])
    assert f"reversed {swapped.sum()} signs" in one.remarks[-1]


def test_the_other_strand_is_followed_and_what_it_leaves_ambiguous_is_not_used():
    rng, table, first, second = variants()
    turned = np.char.translate([first, second], COMPLEMENT)
    theirs = np.where(rng.random(400) < 0.3, turned, [first, second]).astype("U2")
    theirs[1, 0] = "AT"  # Another variant at the same place.
    one = joined(table | {"A1": first, "A2": second}, table | {"A1": theirs[0], "A2": theirs[1]})
    is_lost = (turned[0] == second) | (np.arange(400) == 0)
    assert_allclose(one.columns[0], np.where(is_lost, np.nan, table["z"]))


def test_a_study_without_signs_is_given_none():
    _, table, first, second = variants()
    study = {"SNP": table["SNP"], "p": 2 * stats.norm.sf(abs(table["z"])), "A1": second}
    assert_allclose(joined(table | {"A1": first}, study).columns[0], abs(table["z"]))


def contrasts(count=N):
    """Four, which share their effects and half of their noise."""
    rng = np.random.default_rng(1)
    signal = rng.random(count) < 0.1
    z = (rng.normal(size=count) + rng.normal(size=(4, count))) / 2**0.5
    z += signal * rng.choice([-3, 3], count)
    frames = [pl.DataFrame({"gene": IDS[:count], "z": row}) for row in z]
    stacked = pl.concat(
        f.with_columns(contrast=pl.lit(n)) for f, n in zip(frames, "abcd", strict=True)
    )
    return frames, stacked, signal


@pytest.mark.slow
def test_borrowing_is_annotating_with_the_others_in_any_order_of_rows(neurt):
    frames, stacked, signal = contrasts()
    shuffled = stacked.sample(fraction=1, shuffle=True, seed=0)
    results = nj.discover_table(shuffled, by="contrast", borrow=True)
    order = np.argsort([int(gene[1:]) for gene in shuffled["gene"][results["a"].rows]])
    annotated = nj.discover_table(frames[0], annotate=frames[1:])
    assert_array_equal(results["a"].qvalue[order], annotated.qvalue)
    assert results["a"].null_correlations == pytest.approx(
        {f"z of {n}": 0.5 for n in "bcd"}, abs=0.1
    )
    fdp, power = nj.studies.fdp_and_power(annotated.rejected, signal)
    assert fdp < 0.15
    assert power > 0.05 + nj.studies.fdp_and_power(annotated.bh_qvalue <= 0.1, signal)[1]

    for frame, name in zip(frames, "abcd", strict=True):
        frame.write_csv(f"{name}.csv")
    done = neurt("run", "a.csv", "b.csv", "c.csv", "d.csv", "--borrow", "-o", "out.csv")
    assert "'a.csv': 'z of b.csv' 0.5" in done.err
    out = pl.read_csv("out.csv").filter(neurt_file="a.csv")
    assert_allclose(out["neurt_qvalue"], annotated.qvalue)


def test_tables_of_the_same_ids_are_not_pooled_in_silence(neurt):
    frames, *_ = contrasts(40)
    frames[0].write_csv("a.csv"), frames[1].write_csv("b.csv")
    done = neurt("run", "a.csv", "b.csv", "-o", "out.csv")
    assert "the tables have the same IDs" in done.err
    assert "add --by 'neurt_file', or --borrow" in done.err
    assert pl.read_csv("out.csv")["neurt_file"].to_list() == ["a.csv"] * 40 + ["b.csv"] * 40
    assert "stacked analyses" not in neurt("run", "a.csv", "b.csv", "--by", "neurt_file").err
    assert (
        "--borrow fits several"
        in neurt("run", "a.csv", "b.csv", "--borrow", "--save-model", "m").err
    )

    by_gene = [pd.DataFrame({"z": frame["z"].to_list()}, IDS[:40]) for frame in frames[:2]]
    results = nj.discover_table(by_gene, by="neurt_file")
    p = 2 * stats.norm.sf(abs(frames[1]["z"].to_numpy()))
    assert_allclose(results["frame 2"].qvalue, stats.false_discovery_control(p))
    for frame in (results.to_frame(), nj.discover_table(by_gene).to_frame()):
        assert frame["neurt_file"].tolist() == ["frame 1"] * 40 + ["frame 2"] * 40
    assert "neurt_file" not in nj.discover_table([frames[0][:20], frames[1][20:]]).to_frame()


def test_what_cannot_borrow_is_refused_and_a_key_mends_it():
    frames, stacked, _ = contrasts(40)
    with pytest.raises(nj.InputError, match="borrow= needs several analyses of the same IDs"):
        nj.discover_table(frames[0], borrow=True)
    numbered = stacked.with_columns(pl.col("gene").str.slice(1).cast(int)).rename({"gene": "well"})
    with pytest.raises(nj.InputError, match="no column of IDs was found; name it with key="):
        nj.discover_table(numbered, by="contrast", borrow=True)
    results = nj.discover_table(numbered, by="contrast", borrow=True, key="well")
    assert_allclose(results["b"].covariates.matrix.T, [frames[i]["z"] for i in (0, 2, 3)], 1e-6)
    with pytest.raises(nj.InputError, match="IDs that occur once in each"):
        nj.discover_table(pl.concat([stacked, stacked]), by="contrast", borrow=True)
