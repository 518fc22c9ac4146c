"""What a table means is read off its values. Tables of under 100 rows need no compiling."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm, t

from neurt_jax.analysis.checks.relation import relate
from neurt_jax.analysis.inputs.pvalues import read_p_values
from neurt_jax.analysis.inputs.statistics import from_log_p
from neurt_jax.analysis.inputs.zeros import read_zeros

rng = np.random.default_rng(0)
Z = rng.normal(size=90) + 4 * np.resize([1, -1, 0, 0, 0, 0], 90)
TWO, GREATER = 2 * norm.sf(abs(Z)), norm.sf(Z)
IDS = [f"g{i}" for i in range(90)]


CUT = np.sign(Z) * np.maximum(abs(Z) - 1, 0)
RELATIONS = {
    "two-sided": [(TWO, Z), (2 * t.sf(abs(Z), 3), Z), (TWO.round(2), Z.round(1))],
    "greater": [(GREATER, Z), (norm.sf(Z), np.maximum(Z, 0))],
    "less": [(t.cdf(Z, 5), Z)],
    "halved": [(TWO / 2, Z)],
    "conservative": [
        (2 * norm.sf(abs(CUT)), CUT),
        (norm.sf(abs(Z) - 1.5) + norm.sf(abs(Z) + 1.5), Z),
    ],
    "unrelated": [(rng.permutation(TWO), Z)],
}


@pytest.mark.parametrize("relation", RELATIONS)
def test_relations(relation):
    assert {relate(*pair) for pair in RELATIONS[relation]} == {relation}


@pytest.mark.parametrize(
    ("columns", "flags", "p"),
    [
        ({"baseMean": 1 + TWO, "log2FoldChange": Z / 3, "stat": Z, "pvalue": GREATER}, "", GREATER),
        ({"logFC": -Z, "logCPM": rng.random(90), "PValue": GREATER}, "", GREATER),
        ({"zstat": Z, "p": GREATER}, "", GREATER),
        ({"estimate": Z / 5, "std.error": 0.2 + 0 * Z, "p.value": GREATER}, "", GREATER),
        ({"z": Z.round(1), "p": TWO}, "", TWO),
        ({"z": Z, "p": TWO.round(2)}, "", TWO),
        ({"z": Z, "p": 2 * t.sf(abs(Z), 4)}, "", 2 * t.sf(abs(Z), 4)),
        ({"t": Z, "p": TWO / 2}, "", TWO),
        ({"t": Z, "p": TWO}, "--alternative greater", GREATER),
        ({"t": Z, "p": TWO}, "--p p --alternative less", 1 - GREATER),
        ({"lift": Z, "p": TWO}, "--effect lift --alternative greater", GREATER),
        ({"OR": np.exp(Z), "p": TWO}, "--effect OR --alternative greater", GREATER),
        ({"p": GREATER}, "--p p --alternative greater", GREATER),
        ({"GENE": IDS, "NSNPS": 1 + TWO, "ZSTAT": Z, "P": GREATER}, "--z ZSTAT", GREATER),
        ({"GENE": IDS, "NSNPS": 1 + TWO, "ZSTAT": Z, "P": GREATER}, "--z ZSTAT --layout none", TWO),
        ({"-ln(p)": -np.log(TWO)}, "", TWO),
        ({"t": Z, "logP": np.log(TWO)}, "", TWO),
        *(
            ({name: -np.log10(TWO)}, "", TWO)
            for name in ("-log10(p)", "negLog10Pval", "mlogp", "LP")
        ),
        ({"Gene": IDS, "Welch p-value": TWO, "adj p-value": bh(TWO)}, "", TWO),
        (
            {
                "GENPOS": range(90),
                "BETA.Y1": -Z,
                "LOG10P.Y1": TWO,
                "BETA.Y2": Z,
                "LOG10P.Y2": -np.log10(TWO),
            },
            "--p LOG10P.Y2 --alternative greater",
            GREATER,
        ),
    ],
)
def test_the_right_p_values_are_used(run, qvalues, columns, flags, p):
    assert_allclose(qvalues(run(columns, *flags.split())), bh(p), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        ({"p": TWO}, "--alternative greater", "name a signed column with --effect"),
        ({"z": Z, "p": rng.permutation(TWO)}, "", "name the one to use with --z or --p"),
        ({"z": Z, "p": GREATER}, "--alternative less", "one-sided (greater)"),
        ({"baseMean": TWO, "svalue": TWO}, "--p svalue", "not p-values"),
        ({"gene": IDS, "adj p-value": TWO}, "", "no raw p-values"),
        ({"num_var": TWO, "pval_nominal": TWO, "pval_beta": TWO}, "--p pval_nominal", "minimum of"),
        ({"p": TWO}, "--layout best", "no layout is named"),
        ({"p": TWO}, "--test ADD", "there is none"),
        ({"GENPOS": TWO, "LOG10P": TWO, "TEST": ["A", "B"] * 45}, "", "pick one kind with --test"),
        ({"p": TWO, "b": np.where(Z > 0, Z, np.nan)}, "--effect b", "cannot give their signs"),
    ],
)
def test_what_is_ambiguous_or_wrong_stops_and_names_the_way_out(run, columns, flags, message):
    done = run(columns, *flags.split())
    assert done.code == 2
    assert message in done.err


def test_rows_of_other_tests_are_named_and_do_not_hide_the_sign(run, qvalues):
    columns = {
        "GENPOS": np.repeat(range(90), 2),
        "TEST": ["ADD", "ADD-SKATO"] * 90,
        "BETA": np.column_stack([Z, np.nan * Z]).ravel(),
        "LOG10P": -np.log10(np.column_stack([TWO, GREATER])).ravel(),
    }
    done = run(columns, "--alternative", "greater")
    assert_allclose(qvalues(done), np.column_stack([bh(GREATER), np.nan * Z]).ravel(), rtol=1e-6)
    assert "left out 90 whose TEST is 'ADD-SKATO'; --test" in done.err
    assert_allclose(qvalues(run(columns, "--test", "add-skato"))[1::2], bh(GREATER), rtol=1e-6)


def test_a_tsv_with_spaces_stays_a_tsv(run, qvalues):
    columns = {"Gene": IDS, "Comparison": ["KO vs WT"] * 90, "log2 FC": Z, "raw p-value": TWO}
    done = run(columns, separator="\t")
    assert done.out.startswith("Gene,Comparison,log2 FC,raw p-value,neurt_")
    assert_allclose(qvalues(done), bh(TWO))


@pytest.mark.parametrize("method", ["bh", "bonferroni"])
def test_an_adjusted_column_reveals_a_filter(run, qvalues, method):
    z = rng.normal(size=6000) + 5 * (np.arange(6000) < 30)
    p = 2 * norm.sf(abs(z))
    table = pl.DataFrame(
        {
            "p_val": p,
            "avg_log2FC": z / 5,
            "p_val_adj": bh(p) if method == "bh" else np.minimum(6000 * p, 1),
        }
    )
    kept = abs(z) * rng.lognormal(0, 1, 6000) > 1
    kept |= p < 0.01
    done = run(table.filter(kept).to_dict())
    assert "the table is filtered: its adjusted p-values show 6,000 tests" in done.err
    assert_allclose(qvalues(done), bh(np.where(kept, p, 1))[kept])
    refused = run(table.filter(p < 0.03).to_dict())
    assert refused.code == 2
    assert "logfc.threshold=0" in refused.err
    assert "--total-tests 6000" in refused.err


@pytest.mark.parametrize(
    "adjust", [bh, lambda p: bh(p, method="by"), lambda p: np.minimum(90 * p, 1)]
)
def test_a_whole_table_is_not_called_filtered(run, adjust):
    assert "filtered" not in run({"pvalue": TWO, "padj": adjust(TWO)}).err


def test_stacked_analyses_are_noticed_and_run_apart(run, qvalues):
    columns = {"gene": np.repeat(IDS[:45], 2), "cluster": ["a", "b"] * 45, "p": TWO}
    assert "add --by 'cluster'" in run(columns).err
    done = run(columns, "--by", "cluster")
    assert_allclose(qvalues(done), bh(TWO.reshape(45, 2)).ravel())
    assert "add --by" not in done.err
    for label, own in zip("ab", bh(TWO.reshape(45, 2)).T, strict=True):
        assert f"'{label}': {np.sum(own <= 0.1)} discoveries among 45 tests at FDR 0.1" in done.err


def test_a_part_with_nothing_to_test_keeps_its_rows(neurt, qvalues):
    Path("t.csv").write_text("trait,p\na,NA\nb,0.01\n,0.5\nb,0.9\n")
    done = neurt("run", "t.csv", "--by", "trait", "--report", "r.html")
    assert_allclose(qvalues(done), [np.nan, 0.02, 0.5, 0.9])
    assert "a,NA,,,,false,not tested: p is missing" in done.out
    assert "3 analyses" in Path("r.html").read_text()


def test_the_summary_and_the_report_show_how_the_table_was_read(run):
    done = run({"<b>beta": Z, "se": Z**0, "p": TWO, "fdr": bh(TWO)}, "--report", "r.html", "-v")
    assert "read: check: confirmed (BH reproduces 'fdr')" in done.err
    assert "read: sign: from '<b>beta' (p tests it over 'se'" in done.err
    record = Path("r.html").read_text().split("How the table was read")[1].split("</table>")[0]
    assert "BH reproduces &#39;fdr&#39;" in record
    assert "&lt;b&gt;beta" in record


def test_p_as_people_write_it():
    read = read_p_values(pl.Series(["<0.001", "< .05", "p<1e-400", ">0.1", "1.0000000000000002"]))
    assert_allclose(read.log / np.log(10), [-3, np.log10(0.05), -400, 0, 0])
    assert "4 p-values are bounds" in read.remarks[0]


@pytest.mark.parametrize(("permutations", "figures"), [(200, 9), (999, 4), (10_000, 9)])
def test_zeros_on_a_grid_mean_under_one_step(permutations, figures):
    exceeded = np.append(rng.integers(permutations + 1, size=1000), 0)
    read = read_zeros(
        read_p_values(pl.Series([f"{b / permutations:.{figures}g}" for b in exceeded]))
    ).p
    assert_allclose(np.exp(read.log), (exceeded + 1) / (permutations + 1), rtol=2e-3)


def test_a_zero_among_continuous_p_is_a_zero():
    assert read_zeros(read_p_values(pl.Series(np.append(0, TWO)))).p.log[0] == -np.inf


def test_effects_rounded_to_zero_get_random_signs_unless_the_zeros_have_their_own():
    log_p = np.full(400, np.log(0.5))
    assert np.mean(from_log_p(log_p, "two-sided", np.zeros(400)).z > 0) == pytest.approx(
        0.5, abs=0.1
    )
    assert (
        np.sign(from_log_p(log_p, "two-sided", np.resize([0.0, -0.0], 400)).z)
        == np.resize([1, -1], 400)
    ).all()
    assert (from_log_p(log_p, "greater", np.zeros(400)).z < 0).all()


@pytest.mark.slow
def test_conservative_p_raise_no_false_warning(run):
    mean = rng.uniform(2, 10, 2500)
    z = rng.normal(size=2500) + 8 * (rng.random(2500) < 0.05) * rng.choice([-1, 1], 2500)
    bar = mean / 3  # The threshold of the test, in standard errors.
    p = norm.sf(abs(z) - bar) + norm.sf(abs(z) + bar)
    stat = np.sign(z) * np.maximum(abs(z) - bar, 0)
    treat = {"logFC": z / bar, "AveExpr": mean, "t": stat, "P.Value": p, "adj.P.Val": bh(p)}
    p = 2 * norm.sf(abs(stat))
    deseq2 = {"baseMean": mean, "log2FoldChange": z / bar, "stat": stat, "pvalue": p, "padj": bh(p)}
    spare = {"x1": rng.random(2500), "x2": rng.random(2500)}  # For the example's shape.
    for columns, own in ((treat, "AveExpr"), (deseq2, "baseMean")):
        done = run(columns | spare, "--covariates", f"{own},x*")
        assert "conservative" in done.err
        assert "warning" not in done.err
        assert "mirror" not in done.err
    # Low counts narrow the null, though not so many that p piles up.
    z = rng.normal(size=2500) * np.minimum((mean / 6) ** 3, 1) + 3 * (rng.random(2500) < 0.45)
    low = {"baseMean": mean, "log2FoldChange": z, "pvalue": 2 * norm.sf(abs(z))} | spare
    assert "appears to be made" not in run(low, "--covariates", "baseMean,x*").err
    unknown = run(
        low, "--covariates", "baseMean,x*", "--layout", "none", "--effect", "log2FoldChange"
    )
    assert "'baseMean' appears to be made" in unknown.err
    assert "'logFC' appears to be made" in run(treat | spare, "--covariates", "logFC,x*").err
