"""A table's adjusted column is a cross-check. The adjustments here are SciPy's, or a plain loop."""

import numpy as np
import pytest
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm
from scipy.stats import t as student

import neurt_jax as nj
from neurt_jax.analysis.checks.reproducing import Pair
from neurt_jax.analysis.inputs.decisions import Count
from neurt_jax.analysis.inputs.rounding import unrounded

rng = np.random.default_rng(21)
N = 600
Z = rng.normal(size=N) + np.resize([3.5, -3.5, 0, 0, 0, 0, 0, 0], N)
P = 2 * norm.sf(abs(Z))
IDS = np.array([f"g{i}" for i in range(N)])
FORMS = [".17g", ".6g", ".3g", ".2e", ".5f"]


def holm(p):
    found, most = np.empty(len(p)), 0
    for rank, row in enumerate(np.argsort(p)):
        found[row] = most = max(most, min((len(p) - rank) * p[row], 1))
    return found


def within(labels, p=P):
    found = np.empty(len(p))
    for label in set(labels):
        found[labels == label] = bh(p[labels == label])
    return found


def said(statistic, topic):
    return " ".join(str(own) for own in statistic.reading if own.topic == topic)


@pytest.mark.parametrize("form", FORMS)
def test_a_range_holds_the_number_that_was_printed_and_little_more(form):
    low, high = unrounded(np.array([float(format(p, form)) for p in P]))
    assert ((low <= P * (1 + 1e-12)) & (high >= P * (1 - 1e-12))).all()
    assert np.median((high - low) / P) < 0.005


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "q"),
    [
        ("BH", bh(P)),
        ("BY", bh(P, method="by")),
        ("Bonferroni", np.minimum(N * P, 1)),
        ("Holm", holm(P)),
    ],
)
def test_each_adjustment_confirms_the_reading_under_any_name(read, form, name, q):
    statistic = read({"id": IDS, "p": P, "stuff": q}, form)
    assert "confirmed" in said(statistic, "check")
    # To five decimals, few enough p are left under 1 / N that the last two look alike.
    assert name in said(statistic, "check") or (form, name) == (".5f", "Holm")
    assert statistic.raw
    assert not statistic.family.finding


@pytest.mark.parametrize(
    "q",
    [bh(P / rng.lognormal(0, 0.5, N) % 1), np.sqrt(P), bh(rng.permutation(P))],
    ids=["weighted", "no adjustment", "of other p"],
)
def test_a_column_that_nothing_reproduces_claims_nothing(read, q):
    top = P < 0.3
    statistic = read({"id": IDS[top], "p": P[top], "padj": q[top]})
    assert "check: none" in said(statistic, "check")
    assert statistic.family.total is None
    assert not np.isnan(statistic.z).any()


def test_storeys_q_values_confirm_and_take_no_test_away(read):
    statistic = read({"p": P, "qvalue": 0.75 * bh(P)})
    assert "confirmed" in said(statistic, "check")
    assert statistic.family.total is None


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("q", [bh(P), np.minimum(N * P, 1)], ids=["bh", "bonferroni"])
def test_top_hits_give_the_count_of_tests(read, form, q):
    total = read({"p": P[P < 0.02], "stuff": q[P < 0.02]}, form).family.total
    assert total.tests == pytest.approx(N, rel=0 if "g" in form and form != ".3g" else 0.005)


def test_the_count_is_found_when_even_the_top_ranks_have_gaps(read):
    effect = Z * rng.lognormal(0, 0.6, N)
    kept = abs(effect) > 3.5
    assert not kept[np.argsort(P)[:4]].all()
    statistic = read({"logFC": effect[kept], "p": P[kept], "fdr": bh(P)[kept]})
    assert statistic.family.total == Count(N)


def test_rows_that_were_not_picked_by_p_are_a_family_of_their_own(read):
    statistic = read({"p": P[:300], "bonferroni": np.minimum(N * P, 1)[:300]})
    assert not statistic.family.finding
    assert "600 were adjusted for" in said(statistic, "tests")


def test_a_bound_on_the_count_needs_to_know_that_it_is_bonferronis(read):
    p = P[(P > 0.002) & (P < 0.4)]
    assert read({"p": p, "p_bonf": p**0}).family.total == Count(int(1 / p.min()), "bound")
    assert read({"p": p, "padj": p**0}).family.total is None


@pytest.mark.parametrize("kind", ["status", "ones", "zeros", "gaps"])
def test_placeholders_are_the_rows_without_which_it_is_reproduced(read, kind):
    idle = np.arange(N) % 7 < 2
    filler = {"status": P, "ones": 1.0, "zeros": 0.0, "gaps": 1.0}[kind]
    q = np.full(N, {"zeros": 0.0, "gaps": np.nan}.get(kind, 1.0))
    q[~idle] = bh(P[~idle])
    columns = {"id": IDS, "p": np.where(idle, filler, P), "fdr": q}
    if kind == "status":
        columns["flag"] = np.where(idle, np.resize(["LOW", "FAIL"], N), "fine")
    statistic = read(columns, ".4g")
    assert (np.isnan(statistic.z) == idle).all()
    assert all(note.startswith("not tested: ") for note in statistic.notes()[idle])
    assert f"{idle.sum()} untested" in said(statistic, "rows")


def test_ones_that_were_adjusted_for_and_rows_behind_a_filter_stay_tests(read):
    p = np.where(np.arange(N) % 5 == 0, 1, P)
    assert not np.isnan(read({"p": p, "fdr": bh(p)}).z).any()
    statistic = read({"p": P, "fdr": np.append(bh(P[:400]), np.nan * P[400:])})
    assert not np.isnan(statistic.z).any()
    assert "confirmed" in said(statistic, "check")


def test_stacked_contrasts_are_found_without_ids_or_known_names(read):
    dose, organ = np.resize([1, 5, 10], N), np.repeat(["liver", "lung"], N // 2)
    columns = {"batch": rng.integers(2, size=N), "dose": dose, "organ": organ, "p": P}
    assert read(columns | {"q": within(dose)}).family.by == "dose"
    both = np.char.add(organ, dose.astype(str))
    assert {*read(columns | {"q": within(both)}).family.by.split(",")} == {"dose", "organ"}
    assert read(columns | {"q": bh(P)}).family.by == ""


def test_stacked_top_hits_give_the_count_of_each_part(read):
    organ, top = np.resize(["liver", "lung", "gut"], N), P < 0.05
    family = read({"organ": organ[top], "p": P[top], "q": within(organ)[top]}).family
    assert (family.by, family.each, family.total) == ("organ", 200, Count(600))


def test_a_few_repeated_ids_among_top_hits_need_a_telling_column(read):
    genes, labels = np.append(IDS[:56], IDS[:4]), np.resize([*"abcdefghij"], 60)
    for name, by in (("chromosome", ""), ("cell_type", "cell_type")):
        assert read({"gene": genes, name: labels, "p": np.sort(P)[:60]}).family.by == by


def test_top_hits_of_one_adjustment_over_several_contrasts_have_one_count(read):
    top, metadata = P < 0.02, np.resize(["age", "sex"], N)
    columns = {"feature": IDS, "metadata": metadata, "coef": Z, "pval": P, "qval": bh(P)}
    statistic = read({name: values[top] for name, values in columns.items()})
    assert (statistic.family.by, statistic.family.total) == ("", Count(N))
    assert "add by='metadata'" in statistic.warnings[0]


def test_exons_are_no_stacked_analyses(read):
    sizes = np.resize([2, 3, 5, 10], 120)
    genes, exons = np.repeat(IDS[:120], sizes), np.concatenate([np.arange(n) for n in sizes])
    assert read({"gene": genes, "exon": exons, "p": P}).family.by == ""
    even = {"gene": np.repeat(IDS[:120], 5), "exon": np.resize(range(5), N), "p": P}
    assert read(even).family.by == "exon"
    assert read(even | {"padj": bh(P)}).family.by == ""


@pytest.mark.parametrize("names", [("a", "b", "c"), ("p_wald", "p_hat", "fdr")])
def test_the_cross_check_picks_the_raw_p_among_columns(read, names):
    statistic = read(dict(zip(names, (P, rng.random(N), bh(P)), strict=True)))
    assert statistic.p_name == names[0]


def test_a_table_larger_than_the_cross_check_looks_at():
    p = np.append(rng.random(70_000), rng.random(500) ** 20)
    assert Pair(p, bh(p)).whole() == ("bh", 70_500, True)
    assert Pair(p, bh(p) / 2).whole() is None


@pytest.mark.parametrize("alternative", [None, "less"])
def test_a_p_that_is_made_from_two_sides_is_checked_too(read, alternative):
    kept = np.argsort(P)[:80]
    sides = {"p.low": norm.cdf(Z), "p.high": norm.sf(Z), "p.twosided": P, "FDR": bh(P)}
    columns = {name: values[kept] for name, values in ({"sgrna": IDS} | sides).items()}
    assert read(columns, alternative=alternative).family.total == Count(N)


def test_a_nearer_tail_that_was_doubled_for_its_adjustment_hides_no_tests(read):
    statistic = read({"stat": Z, "p": P / 2, "fdr": bh(P)})
    assert ("doubled" in said(statistic, "side"), statistic.family.finding) == (True, "")


def test_a_subset_that_was_not_picked_by_p_is_whole_whether_stacked_or_not(read):
    rng = np.random.default_rng(1)
    p = 2 * norm.sf(abs(rng.normal(size=(3, 3000)) + 4 * (rng.random((3, 3000)) < 0.1)))
    kept = rng.random(3000) < 0.7
    parts = [{"gene": np.flatnonzero(kept), "p": row[kept], "padj": bh(row)[kept]} for row in p]
    stacked = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    stacked["contrast"] = np.repeat([*"abc"], kept.sum())
    statistics = [read(columns, ".17g") for columns in (stacked, *parts)]
    assert "within each 'contrast'" in said(statistics[0], "check")
    assert [statistic.family.finding for statistic in statistics] == [""] * 4


@pytest.mark.parametrize("adjust", [bh, holm, lambda p: np.minimum(len(p) * p, 1)])
def test_an_adjustment_within_small_groups_is_not_taken_for_raw(read, adjust):
    q = np.concatenate([adjust(group) for group in P.reshape(-1, 6)])
    assert read({"p_first": q, "p_second": P}, ".4g").p_name == "p_second"
    assert "use p='p_second'" in read({"p_first": q, "p_second": P}, p="p_first").warnings[0]
    with pytest.raises(
        nj.InputError, match=r"adjusted within small groups.*use t='t.ratio', df='df'"
    ):
        read({"t.ratio": Z, "df": [1000] * N, "p.value": q})
    with pytest.raises(nj.InputError, match=r"adjusted within small groups.*use z='z'"):
        read({"z": Z, "p": q})


def test_two_tests_of_one_effect_are_no_adjustment_of_each_other(read):
    with pytest.raises(nj.InputError, match="cannot tell which"):
        read({"p_plain": P, "p_gc": 2 * norm.sf(abs(Z) / 1.1)}, ".3g")


@pytest.mark.parametrize(
    "p",
    [
        2 * norm.sf(abs(Z) / 1.2),
        norm.sf(abs(Z) - 1) + norm.sf(abs(Z) + 1),
        2 * student.sf(abs(Z), 3),
    ],
    ids=["inflation", "threshold", "t"],
)
def test_a_p_that_is_larger_for_another_reason_is_used(read, p):
    assert read({"z": Z, "p": p}).p_name == "p"


def test_pairwise_comparisons_are_read_by_their_raw_p(read):
    groups = {"A": np.resize([*"aab"], N), "B": np.resize([*"bcc"], N)}
    statistic = read(groups | {"T": Z, "dof": [1000] * N, "p-unc": P, "p-corr": np.sqrt(P)})
    assert (statistic.p_name, statistic.alternative) == ("p-unc", "two-sided")


@pytest.mark.parametrize(("size", "by"), [(10, ""), (25, ""), (100, "target")])
def test_many_parts_of_a_few_tests_are_one_analysis(read, size, by):
    genes = np.concatenate([rng.choice(IDS[:120], size, replace=False) for _ in range(N // size)])
    statistic = read({"gene": genes, "target": np.arange(N) // size, "p": P})
    assert (statistic.family.by, len(statistic.warnings)) == (by, bool(by))


def test_effects_of_exactly_zero_show_no_test_against_a_threshold(read):
    z = np.where(np.arange(N) % 6 == 5, 0, Z)
    columns = {"baseMean": N * P, "log2FoldChange": z, "lfcSE": z**0, "stat": z}
    assert not read(columns | {"pvalue": 2 * norm.sf(abs(z))}).conservative
