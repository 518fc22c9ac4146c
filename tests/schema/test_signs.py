"""A sign is used only under a symmetric null, and p gives a size only if it tests the effect."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj
from neurt_jax.analysis.checks.signs import is_skewed

rng = np.random.default_rng(22)
N = 1500
SE = rng.lognormal(-1.5, 0.5, N)
Z = rng.normal(size=N) + np.resize([3.5, -3.5, *[0] * 18], N)
OTHER = rng.normal(size=N) + np.resize([0, 0, 4, *[0] * 17], N)
P, JOINT = 2 * norm.sf(abs(Z)), stats.chi2.sf(Z**2 + OTHER**2, 2)
WALD = {"baseMean": 1 / SE, "log2FoldChange": Z * SE, "lfcSE": SE, "stat": Z, "pvalue": P}
LRT = WALD | {"stat": Z**2 + OTHER**2, "pvalue": JOINT}
KEEP = 0.05 / (0.05 + SE**2)
SHRUNK = {"baseMean": 1 / SE, "log2FoldChange": KEEP * Z * SE, "lfcSE": KEEP**0.5 * SE, "pvalue": P}


def few_cases(count):
    """Uniform p, whose sign is that of a score with a long tail on the right."""
    score = rng.gamma(1.5, size=count) - 1.5
    p = 1 - (stats.rankdata(abs(score)) - rng.random(count)) / count
    return {"BETA": np.sign(score) * norm.isf(p / 2) / 10, "SE": np.full(count, 0.1), "p": p}


SKEWED = few_cases(3000)


def without(columns, name):
    return {key: values for key, values in columns.items() if key != name}


@pytest.mark.parametrize("form", [".6g", ".3g", ".2f"])
@pytest.mark.parametrize(
    "columns",
    [
        WALD,
        WALD | {"stat": Z**2},
        {"estimate": Z * SE, "se": SE, "p": 2 * stats.t.sf(abs(Z), rng.integers(2, 30, N))},
        {"logFC": Z * SE, "logCPM": 1 / SE, "F": Z**2, "PValue": stats.f.sf(Z**2, 1, 5)},
    ],
    ids=["Wald", "LRT of one", "t", "F of one"],
)
def test_a_p_that_tests_the_effect_gives_its_sign_and_size(read, columns, form):
    statistic = read(columns, form)
    assert (statistic.alternative, statistic.why_no_effects) == ("two-sided", "")
    assert np.mean(np.sign(statistic.z) == np.sign(Z)) > 0.97


@pytest.mark.parametrize("form", [".6g", ".3g"])
@pytest.mark.parametrize(
    "columns",
    [
        LRT,
        without(LRT, "stat"),
        without(LRT, "lfcSE"),
        {
            "logFC": Z * SE,
            "logCPM": SE,
            "F": LRT["stat"] / 2,
            "PValue": stats.f.sf(LRT["stat"] / 2, 2, 30),
        },
        {"primerid": np.arange(N), "Pr(>Chisq)": JOINT, "coef": Z * SE},
    ],
    ids=["LRT", "by its error", "by its statistic", "F", "MAST"],
)
def test_a_joint_test_has_neither(read, columns, form):
    statistic = read(columns, form)
    assert statistic.alternative == "unsigned"
    assert "p tests more than" in statistic.why_no_effects
    with pytest.raises(nj.InputError, match="no side"):
        read(columns, form, alternative="greater")


@pytest.mark.parametrize("flags", ["--effects", "--min-effect 0.5"])
@pytest.mark.parametrize(
    ("columns", "named"),
    [(LRT, ""), (SHRUNK, ""), ({"lift": Z * SE, "p": JOINT}, " --effect lift")],
    ids=["LRT", "shrunken", "no standard error"],
)
def test_effects_are_refused_where_p_does_not_tell_them(run, columns, named, flags):
    done = run(columns, *(flags + named).split())
    assert done.code == 2
    assert "effects need a p that tells their size" in done.err


def test_a_chi_square_is_no_z(run):
    assert "use --p 'pvalue'" in run(LRT, "--z", "stat").err


def test_a_shrunken_effect_keeps_its_sign_and_makes_no_p_look_like_one_tail(run, qvalues):
    top = P < 0.01
    columns = {name: values[top] for name, values in (SHRUNK | {"padj": bh(P)}).items()}
    columns["log2FoldChange"] = 0.72 * Z[top] * columns["lfcSE"]
    done = run(columns, "--total-tests", N, form=".6g")
    assert "the sign of 'log2FoldChange'" in done.err
    assert_allclose(qvalues(done), bh(np.where(top, P, 1))[top], rtol=1e-5)


@pytest.mark.parametrize(("p", "wanted"), [(P / 2, P), (norm.sf(Z), norm.sf(Z))])
def test_top_hits_that_really_are_one_tail_are_still_seen(run, qvalues, p, wanted):
    top = p < 0.2
    done = run({"t": Z[top], "p": p[top]}, "--total-tests", N, form=".4g")
    assert_allclose(qvalues(done), bh(np.where(top, wanted, 1))[top], rtol=2e-3)


def test_skew_is_told_from_signals_on_one_side_and_from_a_shift():
    noise, signal = rng.normal(size=20_000), rng.random(20_000) < 0.3
    assert is_skewed(SKEWED["BETA"] * 10)
    assert not any(map(is_skewed, (noise, noise + 2 * signal, noise + 0.3)))


def test_a_skewed_null_is_seen_in_any_layout_and_takes_the_sign_away(read):
    statistic = read(SKEWED, ".5g")
    assert statistic.alternative == "unsigned"
    assert_allclose(statistic.z, norm.isf(SKEWED["p"] / 2), atol=1e-4)
    assert "skewed" in str(statistic.reading[-1])


def test_a_skewed_sign_that_is_needed_is_kept_from_the_rules_that_it_would_steer(read):
    assert read(SKEWED, effects=True).alternative == "two-sided"
    assert read(SKEWED, effects=True).warnings == ()
    assert [read(table, effects=True).skewed for table in (SKEWED, WALD)] == [True, False]
    assert "rule='weighted'" in read(SKEWED, signed=True, decides_by_sign=True).warnings[0]
    with pytest.raises(nj.InputError, match="rule='weighted'"):
        read(SKEWED, effects=True, decides_by_sign=True)


def test_one_side_of_a_skewed_null_keeps_valid_p(read):
    p = norm.sf(read(SKEWED, alternative="greater").z)
    assert np.mean(p < 0.02) == pytest.approx(0.02, abs=0.003)


@pytest.mark.parametrize("columns", [WALD, {"z": Z}, {"z": Z, "p": P}])
def test_unsigned_holds_for_any_table(read, columns):
    statistic = read(columns, alternative="unsigned")
    assert statistic.alternative == "unsigned"
    assert_allclose(abs(statistic.z), abs(Z), atol=1e-4)


@pytest.mark.parametrize(
    "flags", ["--alternative less", "--effects", "--min-effect 1", "--null 0.5,1"]
)
def test_what_needs_the_sign_is_refused_beside_unsigned(run, flags):
    done = run({"z": Z[:20]}, "--unsigned", *flags.split())
    assert done.code == 2
    assert "unsigned" in done.err
