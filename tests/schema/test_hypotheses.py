"""A name is only a hint: which column is p, on what scale, and which rows are tests."""

import re

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import false_discovery_control as bh

import neurt_jax as nj
from neurt_jax.analysis.inputs.statistics import p_values

rng = np.random.default_rng(36)
N = 1500
Z, OTHER_Z = rng.normal(size=(2, N)) + np.resize([4, -4, *[0] * 18], N)
SE = rng.lognormal(-1, 0.3, N)
P, OTHER_P = 2 * stats.norm.sf(np.abs([Z, OTHER_Z]))
FEW = slice(80)


def p_of(statistic):
    return p_values(statistic.z, statistic.alternative)


def few(**columns):
    return {name: np.asarray(values)[FEW] for name, values in columns.items()}


SCALES = {"ln": np.log(P), "-ln": -np.log(P), "log10": np.log10(P), "-log10": -np.log10(P), "": P}
BESIDE = {"adjusted": {"FDR": bh(P)}, "effect": {"beta": Z * SE, "se": SE}}


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("name", ["-log10(p)", "Log P-value", "pval"])
@pytest.mark.parametrize("scale", SCALES)
def test_the_other_columns_settle_the_scale_of_p(read, scale, name, beside):
    assert_allclose(p_of(read({name: SCALES[scale]} | BESIDE[beside])), P, rtol=1e-3)


@pytest.mark.parametrize("scale", ["-ln", "-log10"])
def test_with_no_other_column_the_uniform_bulk_settles_the_base(read, scale):
    assert_allclose(p_of(read({"log p": SCALES[scale]})), P, rtol=1e-3)
    named = read({"-log10(p)": SCALES[scale]})
    assert_allclose(p_of(named), P, rtol=1e-3)
    assert bool(named.warnings) == (scale == "-ln")


def test_tensorqtls_logp_output_is_not_taken_for_p(read):
    ids = {"phenotype_id": np.arange(N) // 50, "variant_id": np.arange(N)}
    assert_allclose(p_of(read(ids | {"pval": -np.log10(P), "b": Z * SE, "b_se": SE})), P, rtol=1e-3)


def test_the_less_rounded_of_p_and_its_log_is_used(read):
    table = {"P-value": 10 ** np.ceil(np.log10(P)), "Log P-value": np.log(P)}
    assert_allclose(p_of(read(table)), P, rtol=1e-3)


def test_the_smaller_tail_is_doubled_and_a_table_cut_at_a_half_is_not(read):
    assert_allclose(p_of(read({"dPSI": Z * SE, "p-val": P / 2})), P, rtol=1e-3)
    assert_allclose(p_of(read({"dPSI": (Z * SE)[P < 0.5], "p-val": P[P < 0.5]})), P[P < 0.5], 1e-3)


def test_zero_means_under_the_tables_resolution(read):
    permutations = rng.integers(400, 600, N)
    p = np.r_[0, 0, 0, (rng.integers(1, permutations) / permutations)[3:]]
    assert p_of(read({"NOM p-val": p}, form=".8g")).min() > 1 / 1000
    assert p_of(read({"p": np.r_[0, 1e-250, P]}))[0] < 1e-250


def test_rows_that_contradict_themselves_or_were_left_unadjusted_are_no_tests(read):
    is_failed = np.isin(range(N), np.flatnonzero(P > 0.2)[::20])
    contradicting = {"lfc": Z * SE, "se": SE, "p": np.where(is_failed, 0, P)}
    q = np.full(N, np.nan)
    q[~is_failed] = bh(P[~is_failed])
    for table in (contradicting, {"p": np.where(is_failed, 1e-6, P), "qval": q}):
        assert_allclose(p_of(read(table)), np.where(is_failed, np.nan, P), rtol=1e-3)
    # Behind DESeq2's filter, the rows with no adjusted p are ordinary tests.
    assert_allclose(p_of(read({"p": P, "padj": q})), P, rtol=1e-3)


def test_every_p_is_listed_and_only_evidence_recommends_one(read):
    def advised(table):
        with pytest.raises(nj.InputError) as refusal:
            read(table)
        assert all(f"'{name}' (" in str(refusal.value) for name in table if "p" in name.split("_"))
        return re.findall(r"p='(\S+)'", str(refusal.value))

    assert advised({"p_(Intercept)": OTHER_P, "p_group": P}) == ["p_group"]
    assert advised({"filter_p": OTHER_P, "lrt_p": P, "beta": Z * SE, "se": SE}) == ["lrt_p"]
    assert advised({"p_A": P, "p_B": OTHER_P}) == ["p_A", "p_B"]


def test_each_contrast_of_a_wide_table_has_its_own_sign(read):
    table = {"AveExpr": SE, "t.A": Z, "t.B": OTHER_Z, "P.value.A": P, "P.value.B": OTHER_P}
    assert_allclose(read(table, p="P.value.A").z, Z, atol=1e-3)
    assert_allclose(read(table, p="P.value.B").z, OTHER_Z, atol=1e-3)


def test_adjusted_p_under_a_plain_name_are_refused(run):
    done = run({"p_value": bh(P)})
    assert done.code == 2
    assert "already adjusted" in done.err


def test_a_named_layout_with_a_column_missing_is_refused(neurt):
    np.savetxt("t.tsv", np.c_[range(N), SE, Z * SE, Z, P, bh(P)][FEW], delimiter="\t")
    assert "not those of Galaxy DESeq2" in neurt("run", "t.tsv", "--layout", "Galaxy DESeq2").err


def test_a_count_is_confirmed_only_if_no_other_would_do(read):
    def check(rows):
        statistic = read({"p": P[rows], "FDR": bh(P)[rows]})
        return next(decision for decision in statistic.reading if decision.topic == "check")

    assert check(P < 0.01)[1:] == ("confirmed", "BH for 1,500 tests reproduces 'FDR'")
    assert check((P < 0.01) & (rng.random(N) < 0.8)).what != "confirmed"


DF = rng.integers(3, 9, N)


@pytest.mark.parametrize(
    ("table", "flags", "df"),
    [
        (few(t=Z, df=DF), "", DF),
        (few(t=Z, df=DF), "--z t", DF),
        (few(statistic=Z, parameter=DF), "", DF),
        (few(ratio=Z, left=DF), "--t ratio --df left", DF),
        (few(estimate=Z * SE, se=SE), "", np.inf),
        (few(estimate=Z * SE, se=SE, df=DF), "", DF),
        (few(lift=Z * SE, noise=SE), "--effect lift --se noise --df 4", 4),
    ],
)
def test_t_and_estimates_need_no_p(run, qvalues, table, flags, df):
    wanted = bh(2 * stats.t.sf(abs(Z), df)[FEW])
    assert_allclose(qvalues(run(table, *flags.split())), wanted, rtol=1e-5)


def test_a_chi_square_beside_its_df_is_no_t(read):
    with pytest.raises(nj.InputError, match="never negative"):
        read({"statistic": Z**2, "df": np.ones(N)})


def test_msstats_may_give_log10_fold_changes(read):
    table = {"Protein": range(N), "Label": ["a"] * N, "log10FC": Z * SE, "SE": SE, "pvalue": P}
    assert_allclose(read(table).z, Z, atol=1e-3)


def test_a_coefficient_that_was_tested_against_the_median_gives_no_sign(read):
    table = {"feature": range(N), "metadata": ["a"] * N, "coef": 0.8 + Z * SE, "stderr": SE}
    statistic = read(table | {"pval_individual": P})
    assert statistic.alternative == "unsigned"
    assert "against 0" in statistic.why_no_effects


def test_one_parts_refusal_does_not_stop_the_others(run, qvalues):
    table = {"term": np.repeat(["(Intercept)", "group"], 80), "p": np.r_[P[FEW] / 1e6, P[FEW]]}
    done = run(table, "--by", "term")
    assert_allclose(qvalues(done), np.r_[[np.nan] * 80, bh(P[FEW])])
    assert "warning: '(Intercept)': not analysed" in done.err
    assert run(table | {"p": table["p"] / 1e6}, "--by", "term").code == 2


def test_the_sheet_of_results_is_read_and_not_its_legend(neurt, qvalues):
    book = openpyxl.Workbook()
    for row in (["column", "meaning"], ["gene", "the symbol"], ["p", "the p-value"], ["n", 12]):
        book.active.append(row)
    sheet = book.create_sheet("Results")
    for row in (["gene", "p"], *enumerate(P[FEW])):
        sheet.append(row)
    book.save("t.xlsx")
    assert_allclose(qvalues(neurt("run", "t.xlsx")), bh(P[FEW]))
