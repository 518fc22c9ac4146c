"""Families and loci in `discover` and in tables."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import false_discovery_control as bh

import neurt_jax as nj
from neurt_jax.report.page import render
from neurt_jax.studies import fdp_and_power

N = 3000
rng = np.random.default_rng(351)
FAMILY = rng.integers(0, 600, N)
X = np.column_stack([rng.normal(size=600)[FAMILY], rng.normal(size=(N, 2))])
IS_ACTIVE = rng.random(600)[FAMILY] < 1 / (1 + np.exp(2.5 - 2 * X[:, 0]))
SIGNAL = IS_ACTIVE & (rng.random(N) < 1 / (1 + np.exp(-1.5 * X[:, 1])))
Z = rng.normal(size=N) + 3 * SIGNAL * rng.choice([-1, 1], N)
P = 2 * stats.norm.sf(abs(Z))
GENES = np.resize(["TP53", "<b>", "ACTB", "MYC", "EGFR"], 60)
SMALL_P = np.where(GENES == "<b>", P[:60] / 1e4, P[:60])


@pytest.fixture(scope="module")
def result():
    return nj.discover(Z, x=X, families=FAMILY)


def simes(p, labels):
    return np.array([bh(np.minimum(p[labels == name], 1)).min() for name in np.unique(labels)])


def test_the_default_rule_is_run_on_each_familys_weighted_simes_p(result):
    families, rows = result.families, pd.DataFrame({"weight": result.weight, "fold": result.fold})
    assert_array_equal(families.name, np.unique(FAMILY))
    assert families.name.dtype.kind == "i"
    assert (rows.groupby(FAMILY)["fold"].nunique() == 1).all()
    means = rows.groupby(FAMILY).mean()
    p = simes(P / result.weight * means["weight"][FAMILY].to_numpy(), FAMILY)
    weight = (means["weight"] / means.groupby("fold")["weight"].transform("mean")).to_numpy()
    share = (weight.max() + weight[p > 0.1].sum()) / (0.9 * len(p))
    wanted = share * bh(np.minimum(p / weight, 1))
    assert_allclose(
        families.qvalue[wanted < 0.5], np.maximum(wanted, wanted.min() / share)[wanted < 0.5]
    )
    truth = pd.Series(SIGNAL).groupby(FAMILY).any().to_numpy()
    fdp, power = fdp_and_power(families.rejected, truth)
    assert fdp < 0.17
    assert power > fdp_and_power(bh(simes(P, FAMILY)) <= 0.1, truth)[1] + 0.05


def test_rows_keep_their_own_qvalues_and_get_their_familys(result):
    assert_array_equal(result.qvalue, nj.discover(Z, x=X, groups=FAMILY).qvalue)
    frame, families = result.to_frame(), result.families.to_frame()
    assert frame.columns[5:] == ["neurt_family_qvalue", "neurt_family_rejected"]
    place = np.searchsorted(families["name"], FAMILY)
    assert_array_equal(frame["neurt_family_qvalue"], families["qvalue"][place])
    assert_array_equal(frame["neurt_family_rejected"], families["rejected"][place])
    assert_array_equal(
        families["strongest_row"], pd.Series(P / result.weight).groupby(FAMILY).idxmin()
    )
    stricter = dataclasses.replace(result, alpha=0.01).families
    assert_array_equal(stricter.rejected, result.families.qvalue <= 0.01)
    assert nj.discover(Z[:50]).families is None


def test_the_order_of_the_rows_changes_nothing(result):
    order = np.random.default_rng(1).permutation(N)
    shuffled = nj.discover(Z[order], x=X[order], families=FAMILY[order])
    assert_array_equal(shuffled.families.qvalue, result.families.qvalue)


def test_the_summary_leads_with_families_and_gives_each_list_its_promise(result):
    lines, families = result.summary().splitlines(), result.families
    assert lines[0].startswith(
        f"{families.rejected.sum()} discoveries among {len(families)} families"
    )
    assert "FDR counts families" in lines[1]
    assert lines[3].endswith(f"weights: {np.sum(bh(simes(P, FAMILY)) <= 0.1)} discoveries")
    best = np.argmin(families.p / families.weight)
    assert lines[4].startswith(f"  - '{families.name[best]}'")
    assert f"row {families.strongest_row[best] + 1:,}, with p" in lines[4]
    assert lines[9].startswith(f"single tests: {result.rejected.sum()} discoveries among 3,000")
    assert f"{len({*FAMILY[result.rejected]})} families that they belong to: their" in lines[10]


def test_a_familys_strongest_row_is_named_by_another_column_than_the_familys():
    guides = {"guide": [f"g{row}" for row in range(40)], "gene": [*"ABCD"] * 10}
    result = nj.discover_table(guides | {"p": [*[0.95] * 6, 1e-6, *[0.95] * 33]}, families="gene")
    assert "the strongest of its 10 tests is 'g6'" in result.summary()


def test_a_failed_fit_finds_no_family(result):
    assert not dataclasses.replace(result, status=nj.Status.TRAINING_FAILED).families.rejected.any()


def test_the_report_leads_with_families_and_their_names_stay_text():
    page = render([nj.discover(p=SMALL_P, families=GENES)])
    assert f"<h1>{np.sum(bh(simes(SMALL_P, GENES)) <= 0.1)} discoveries among 5 families" in page
    assert "<td>&lt;b&gt;</td>" in page[page.index("Strongest families") : page.index("<details")]
    assert "<td><b>" not in page


@pytest.mark.parametrize(
    ("groups", "together"),
    [
        (np.arange(60) // 20, np.arange(60) // 20),
        (np.arange(60), np.arange(60) // 4),
        (np.arange(60) // 6, np.arange(60) // 12),
    ],
    ids=["coarser", "finer", "across"],
)
def test_neither_a_group_nor_a_family_is_split(groups, together):
    numbers = nj.discover(Z[:60], families=np.arange(60) // 4, groups=groups).groups.numbers
    assert_array_equal(numbers[:, None] == numbers, together[:, None] == together)


@pytest.mark.parametrize("correction", ["by", "bonferroni"])
def test_the_corrections_for_any_dependence_combine_by_bonferroni(correction):
    families = nj.discover(p=SMALL_P, families=GENES, correction=correction).families
    p = np.minimum(12 * pd.Series(SMALL_P).groupby(GENES).min().to_numpy(), 1)
    assert_allclose(
        families.qvalue, bh(p, method="by") if correction == "by" else np.minimum(5 * p, 1)
    )


def test_a_least_effect_is_claimed_of_families_too():
    families = nj.discover(Z[:60], families=GENES, min_effect=1.0).families
    assert_allclose(
        families.p, simes(stats.norm.sf(abs(Z[:60]) - 1) + stats.norm.sf(abs(Z[:60]) + 1), GENES)
    )


def test_rows_without_a_family_and_families_without_a_test():
    p = pd.Series(np.where(GENES == "ACTB", np.nan, SMALL_P), index=np.arange(60) + 100)
    result = nj.discover(p=p, families=np.where(GENES == "MYC", None, GENES))
    frame, kept = result.families.to_frame().set_index("name"), ~np.isin(GENES, ["ACTB", "MYC"])
    assert_allclose(frame["qvalue"].drop("ACTB"), bh(simes(SMALL_P[kept], GENES[kept])))
    assert frame.loc["ACTB", ["rejected", "tests", "strongest_row"]].tolist() == [False, 0, -1]
    assert_array_equal(result.to_frame()["neurt_family_qvalue"].isna(), ~kept)
    assert result.tested[GENES == "MYC"].all()
    assert "among 3 families" in result.summary()
    assert "12 tests without a label" in result.summary()


def test_a_control_is_no_discovery_even_in_a_family_that_is():
    z, is_control = np.r_[rng.normal(size=680), np.full(10, 30.0)], np.arange(690) < 600
    frame = nj.discover(z, controls=is_control, families=np.arange(690) % 10).to_frame()
    assert_array_equal(frame["neurt_family_rejected"], ~is_control)


GWAS = {
    "chr": ["1"] * 40 + ["X"] * 19 + [None],
    "pos": np.r_[np.arange(1, 41), np.arange(1, 21)] * 100,
    "snp": [f"rs{i}" for i in range(60)],
    "p": np.where(np.isin(np.arange(60), [9, 10, 39, 40]), 1e-6, 0.5 + P[:60] / 2),
}


@pytest.mark.parametrize("width", [1000, "1kb", "0.001 Mb", "1e3"])
def test_loci_are_windows_that_end_at_a_multiple_of_their_width(width):
    result = nj.discover_table(GWAS, loci=width)
    families = result.families
    assert families.tests.tolist() == [10, 10, 10, 10, 10, 9]
    assert [*families.name[families.rejected]] == [
        "1:1-1000",
        "1:1001-2000",
        "1:3001-4000",
        "X:1-1000",
    ]
    assert "adjacent windows as one leaves 3 regions" in result.summary()
    assert "'1:1-1000': q = 1.5e-05; the strongest of its 10 tests is 'rs9'" in result.summary()


def test_on_one_chromosome_the_groups_are_cut_between_loci():
    table = {"chr": np.ones(90, int), "pos": np.arange(1, 91), "p": P[:90]}
    groups = nj.discover_table(table, loci=2).groups
    assert groups.size == 25
    assert_array_equal(groups.numbers[::2], groups.numbers[1::2])


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (GWAS, {"loci": "wide"}, "must be a width in bases"),
        (GWAS, {"loci": 0}, "must be a width in bases"),
        (GWAS, {"loci": 10, "families": "chr"}, "only one of"),
        ({"p": P[:60]}, {"loci": 10}, "needs a column of chromosomes"),
        (GWAS | {"pos": -GWAS["pos"]}, {"loci": 10}, "should hold positions"),
        (GWAS, {"families": "chr", "total_tests": 900}, "families need all of their tests"),
        (GWAS | {"gene": [None] * 60}, {"families": "gene"}, "no test has a family"),
        (GWAS, {"families": GENES}, "takes a name"),
    ],
)
def test_what_cannot_be_done_is_refused(table, keywords, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover_table(table, **keywords)


def test_the_command_line_gives_each_part_its_own_families(neurt):
    part, p = np.repeat(["a", "b", "empty"], 30), np.append(SMALL_P, np.full(30, np.nan))
    pl.DataFrame({"gene": np.resize(GENES, 90), "part": part, "p": p}).write_csv("t.csv")
    done = neurt(
        "run", "t.csv", "--families", "gene", "--by", "part", "-o", "out.csv", "--report", "r.html"
    )
    out = pl.read_csv("out.csv")
    place = np.unique(GENES[:30], return_inverse=True)[1]
    wanted = [bh(simes(SMALL_P[rows], GENES[:30]))[place] for rows in (slice(30), slice(30, 60))]
    assert_allclose(out["neurt_family_qvalue"][:60], np.concatenate(wanted))
    assert out["neurt_family_rejected"][60:].to_list() == [False] * 30
    assert f"'a': {np.sum(wanted[0][:5] <= 0.1)} discoveries among 5 families" in done.err
    assert "<th>families found</th>" in Path("r.html").read_text()
    out.select("gene", "p", "neurt_family_qvalue").write_csv("again.csv")
    assert "already has the columns" in neurt("run", "again.csv", "--families", "gene").err


@pytest.mark.many_fits
def test_a_study_scores_families():
    methods, key = ["BH", "Simes and BH"], jax.random.key(0)
    by_rows, by_simes = nj.studies.study(key, ["nested"], methods, [0.1], replicates=10)
    assert by_rows.fdr > 0.15 > by_simes.fdr
    outcomes = []
    for number in range(10):
        data = jax.device_get(nj.studies.replicate(key, "nested", number))
        rows = pd.DataFrame({"p": 2 * stats.norm.sf(abs(data.z)), "signal": data.signal})
        grouped = rows.groupby(data.family)
        p = (
            (rows["p"] * grouped["p"].transform("size") / grouped["p"].rank())
            .groupby(data.family)
            .min()
        )
        outcomes.append(fdp_and_power(bh(p) <= 0.1, grouped["signal"].any().to_numpy()))
    assert_allclose([by_simes.fdr, by_simes.power], np.mean(outcomes, 0), atol=1e-3)


@pytest.mark.slow
def test_the_pure_rule_for_families_finds_more_than_simes():
    data = nj.studies.DataInFamilies(Z, X, None, SIGNAL, None, FAMILY)
    qvalue = jax.jit(nj.studies.METHODS["auto by family"])(jax.random.key(0), data)
    found = pd.DataFrame({"found": qvalue <= 0.1, "true": SIGNAL}).groupby(FAMILY).any()
    fdp, power = fdp_and_power(*found.to_numpy().T)
    assert fdp < 0.17
    assert power > fdp_and_power(bh(simes(P, FAMILY)) <= 0.1, found["true"].to_numpy())[1] + 0.05
