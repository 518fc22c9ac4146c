"""Advice is a promise: each flag that a message recommends is followed, as it is printed."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj

rng = np.random.default_rng(24)
N = 900
Z = rng.normal(size=N) + np.resize([4, -4, *[0] * 18], N)
P, GREATER = 2 * norm.sf(abs(Z)), norm.sf(Z)
GENES, CLUSTERS = np.resize([f"g{i}" for i in range(300)], N), np.repeat(["T", "B", "NK"], 300)
TOP, FEW = P < 0.01, np.arange(N) % 300 < 30


def rows(kept, **columns):
    return {name: np.asarray(values)[kept] for name, values in columns.items()}


def of(total, p):
    return bh(np.append(p, np.ones(total - len(p))))[: len(p)]


def apart(labels, p, total=None):
    found = np.empty(len(p))
    for own in (labels == label for label in set(labels)):
        found[own] = of(total or own.sum(), p[own])
    return found


def enrichment():
    sizes = 10 + rng.geometric(1 / 60, 2000)
    hits = rng.hypergeometric(100, 19_900, sizes) + 4 * (np.arange(2000) < 20)
    p, listed = stats.hypergeom.sf(hits - 1, 20_000, 100, sizes), hits > 0
    terms, overlaps = [f"GO:{i}" for i in range(2000)], [*map("{}/{}".format, hits, sizes)]
    plain = rows(listed, Term=terms, Overlap=overlaps, **{"P-value": p})
    ratios = {"GeneRatio": [f"{k}/100" for k in hits], "BgRatio": [f"{k}/20000" for k in sizes]}
    unknown = rows(listed, set=terms, hits=overlaps, p=p)
    return [plain, rows(listed, ID=terms, **ratios, pvalue=p), unknown], p[listed]


ENRICHED, ENRICHED_P = enrichment()
MARKERS = rows(
    TOP, p_val=P, avg_log2FC=Z, p_val_adj=np.minimum(300 * P, 1), cluster=CLUSTERS, gene=GENES
)
MARKERS["pct.1"] = rng.random(TOP.sum()).round(1)
UNKNOWN = rows(TOP, marker=GENES, where=CLUSTERS, p=P, q=apart(CLUSTERS, P))
SEX = np.resize(["f", "m"], N)
TWICE = rows(FEW, gene=np.arange(N) % 300 // 2, tissue=CLUSTERS, sex=SEX, p=P)
PAIRS = np.char.add(CLUSTERS, SEX)[FEW]
BEST = {
    "phenotype_id": GENES[:60],
    "variant_id": GENES[:60],
    "slope": Z[:60],
    "pval_nominal": P[:60] / 50,
}
KINDS = {"GENPOS": range(90), "TEST": CLUSTERS[FEW], "LOG10P": -np.log10(P[FEW])}
TWO_TRAITS = rows(FEW, Gene=GENES, sgRNA=[4] * N, **{"a|p-value": P, "b|p-value": GREATER})

# The table, its first flags, the advice, what a user adds for a blank in it, and the right q.
PROMISES = {
    "top hits": (rows(TOP, p=P, padj=bh(P)), "", r"--total-tests \d+", "", of(N, P[TOP])),
    "too few": (
        rows(TOP, p=P, padj=bh(P)),
        "--total-tests 500",
        r"(?<=use )--total-tests \d+",
        "",
        of(N, P[TOP]),
    ),
    "markers": (MARKERS, "", r"--by \S+ --total-tests \d+", "", apart(CLUSTERS[TOP], P[TOP], 300)),
    "one cluster's count": (
        MARKERS,
        "--total-tests 300",
        r"--by \S+ --total-tests \d+",
        "",
        apart(CLUSTERS[TOP], P[TOP], 300),
    ),
    "markers apart": (
        MARKERS,
        "--by cluster",
        r"--total-tests \d+",
        "",
        apart(CLUSTERS[TOP], P[TOP], 300),
    ),
    "unknown markers": (
        UNKNOWN,
        "",
        r"--by \S+ --total-tests \d+",
        "",
        apart(CLUSTERS[TOP], P[TOP], 300),
    ),
    "stacked twice": (TWICE, "--by tissue", r"--by \S+", "", apart(PAIRS, P[FEW])),
    "two columns": (TWICE | {"q": apart(PAIRS, P[FEW])}, "", r"--by \S+", "", apart(PAIRS, P[FEW])),
    **{
        f"enrichment {i}": (table, "", r"--total-tests(?= N)", "2000", of(2000, ENRICHED_P))
        for i, table in enumerate(ENRICHED)
    },
    "best variants": (BEST, "", r"--total-tests(?= N)", "3000", of(3000, P[:60] / 50)),
    "which p": (TWO_TRAITS, "", r"--p '\S+'", "", bh(P[FEW])),
    "which z": (rows(FEW, score=Z), "", r"--z(?= or)", "score", bh(P[FEW])),
    "chi-square": (rows(FEW, stat=Z**2, p=P), "--z stat", r"--p '\S+'", "", bh(P[FEW])),
    "degrees of freedom": (
        rows(FEW, t=Z),
        "",
        r"--df(?= N)",
        "5",
        bh(2 * stats.t.sf(abs(Z[FEW]), 5)),
    ),
    "one-sided": (
        rows(FEW, p=GREATER),
        "--alternative greater",
        r"--p '\S+'",
        "",
        bh(GREATER[FEW]),
    ),
    "direction": (
        rows(FEW, p=P, lift=Z),
        "--alternative greater",
        r"--effect",
        "lift",
        bh(GREATER[FEW]),
    ),
    "one kind": (KINDS, "", r"--test", "nk", np.append([np.nan] * 60, bh(P[FEW][60:]))),
    "each kind": (KINDS, "--test nk", r"--by \S+", "", apart(CLUSTERS[FEW], P[FEW])),
    "correction": (
        rows(FEW, p=P),
        "--rule masked --correction by",
        r"--rule \w+",
        "",
        bh(P[FEW], method="by"),
    ),
}


@pytest.mark.parametrize("name", PROMISES)
def test_the_advised_flags_give_the_right_answer(run, qvalues, name):
    columns, first, advice, blank, wanted = PROMISES[name]
    advised = shlex.split(re.search(advice, run(columns, *first.split(), form=".6g").err)[0])
    # Advice takes the place of the flag that it corrects.
    replaced = name in ("chi-square", "each kind")
    done = run(columns, *first.split() * (not replaced), *advised, *blank.split(), form=".6g")
    assert_allclose(qvalues(done), wanted, rtol=1e-4)
    assert not re.search(r"warning: (?!.*too few to learn)", done.err)


@pytest.mark.parametrize("columns", ENRICHED, ids=["Enrichr", "clusterProfiler", "unknown"])
def test_an_enrichment_table_says_that_tests_are_missing_and_estimates_them(run, qvalues, columns):
    done = run(columns, form=".4g")
    assert "warning: tests are missing" in done.err
    assert "(pi0)" not in done.err
    assert "is too few" in run(columns, "--total-tests", len(ENRICHED_P)).err
    assert_allclose(qvalues(done), of(2000, ENRICHED_P), rtol=0.15)


def test_a_whole_enrichment_table_and_other_fractions_pass(read):
    whole = {name: np.append(values, values[:1]) for name, values in ENRICHED[0].items()}
    whole["Overlap"][-1], whole["P-value"][-1] = "0/12", 1
    reads = {"depth": [f"{k}/{k + 9}" for k in rng.integers(1, 9, N)], "p": P}
    assert read(whole).family.finding == read(reads).family.finding == ""


def test_an_enrichment_table_of_small_p_alone_is_refused_for_that_cause(run):
    done = run(rows(ENRICHED_P < 0.2, **ENRICHED[0]))
    assert done.code == 2
    assert "tests are missing" in done.err


@pytest.mark.parametrize("cut", ["p", "effect"])
def test_rows_that_were_cut_from_an_unknown_count_are_refused(run, qvalues, cut):
    effect = Z * np.random.default_rng(0).lognormal(0, 0.8, N)
    kept = P < 0.7 if cut == "p" else abs(effect) > 0.5
    done = run(rows(kept, logFC=effect, p=P))
    assert ("no small 'logFC'" in done.err) == (cut == "effect")
    assert ("--total-tests N" in done.err, done.code) == (True, 2)
    done = run(rows(kept, logFC=effect, p=P), "--total-tests", N)
    assert_allclose(qvalues(done), of(N, P[kept]))


def test_another_sheet_or_encoding_can_be_picked(neurt):
    book = openpyxl.Workbook()
    for sheet, p in ((book.active, 0.25), (book.create_sheet("second"), 0.75)):
        sheet.append(["gene", "p"])
        sheet.append(["a", p])
    book.save("t.xlsx")
    assert "--sheet picks" in neurt("run", "t.xlsx").err
    assert "a,0.75," in neurt("run", "t.xlsx", "--sheet", "second").out
    Path("t.csv").write_bytes("gene,p\n\u0436\u0443\u043a,0.5\n".encode("koi8-r"))
    assert "--encoding picks" in neurt("run", "t.csv").err
    assert "\u0436\u0443\u043a,0.5" in neurt("run", "t.csv", "--encoding", "koi8-r").out


# These are followed in other files here, analysis/, side_information/ and cli/test_cli.py.
WITH_A_FIT = "--null --unsigned --groups --correction --covariates --controls --se --annotate --key"
WITH_A_FIT += " --borrow --trust --zeros-under"
# Messages name these only as what was given, or is to be left out.
NEVER_ADVISED = "--alternative --effects --min-effect --aux --preset --config --weights"
NEVER_ADVISED += " --families --loci --layout --t"


def sources(app=False):
    paths = (path for path in Path(nj.__file__).parent.rglob("*.py") if path.name != "commands.py")
    paths = (path for path in paths if (path.parent.name == "cli") == app)
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def test_no_message_names_a_setting_that_is_not_followed():
    calls = [
        n
        for n in sources() + sources(app=True)
        if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
    ]
    named = {call.args[0].value for call in calls if call.func.id == "option"}
    named |= {k.arg for call in calls if call.func.id == "options" for k in call.keywords if k.arg}
    assert named <= {*inspect.signature(nj.discover_table).parameters}
    advice = " ".join(promise[2] for promise in PROMISES.values())
    followed = f"{advice} --sheet --encoding {WITH_A_FIT} {NEVER_ADVISED}"
    assert {name.replace("_", "-") for name in named} == {*re.findall(r"--([-a-z]+)", followed)}


# The first is PLINK's own.
@pytest.mark.parametrize(("app", "flags"), [(False, "--pfilter"), (True, "--save-model")])
def test_flags_are_typed_only_where_python_cannot_see_them(app, flags):
    nodes = sources(app)
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
    typed = {flag for text in texts for flag in re.findall(r"--[a-z][-a-z]*", str(text))}
    assert typed == {*flags.split()}
