"""PointMasses of p, and z with one sign. The fits share one shape: unsigned, with no covariate."""

import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj
from neurt_jax.analysis.inputs.point_masses import at_boundary, at_floor

rng = np.random.default_rng(23)
N = 1000
X = rng.random(N)
SIGNAL = rng.random(N) < 0.3 * X
NOISE = rng.normal(size=N)
Z = NOISE + 4.5 * SIGNAL
P = 2 * norm.sf(abs(Z))
FLOORED = (rng.binomial(500, P) + 1) / 501
BOUNDARY = stats.chi2.sf(np.maximum(Z, 0) ** 2, 1) / 2


def test_a_floor_is_told_from_a_grid_and_from_chance():
    assert (at_floor(FLOORED) == (FLOORED == 1 / 501)).all()
    varied = np.maximum(P, rng.choice([1 / 1000, 1 / 1200, 1 / 1500], N))
    assert at_floor(varied).sum() >= np.sum(P < 1 / 1500)
    for _ in range(200):
        uniform = rng.random(N)
        assert at_floor(uniform) is at_floor(np.ceil(uniform * 200) / 200) is None
    assert at_floor(P) is None


def test_a_boundary_is_told_from_a_cut_and_from_rounding():
    assert (at_boundary(BOUNDARY.round(4)) == (BOUNDARY.round(4) >= 0.499)).all()
    for p in (P, P[P <= 0.5], (P / 2).round(1), np.where(X < 0.3, 0.5, P)):
        assert at_boundary(p) is None


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["auto", "posterior", "masked"])
def test_each_pile_is_right_under_each_rule(rule, used_once):
    for given, p in (({"p": FLOORED}, FLOORED), ({"p": BOUNDARY}, BOUNDARY), ({"z": abs(Z)}, P)):
        result = nj.discover(**given, alpha=0.05, rule=rule)
        assert result.rejected.sum() == pytest.approx(np.sum(bh(p) <= 0.05), rel=0.06)
        assert np.mean(~SIGNAL[result.rejected]) < 0.08
        assert result.posterior[SIGNAL].mean() > 0.85
        assert (len(result.reading), result.warnings) == (1, [])
    # Signs as lopsided as can be, which is when messages advise unsigned.
    again = nj.discover(np.where(abs(Z) > 1, 1, -1) * abs(Z), alpha=0.05, rule=rule, unsigned=True)
    assert_allclose(again.qvalue, result.qvalue)
    assert "unsigned" in again.summary()


@pytest.mark.slow
def test_a_floor_claims_no_more_than_its_p_allow(used_once):
    # Of the tests at 1 / 51, about 17 are nulls, and no rule can tell which.
    p = (rng.binomial(50, P) + 1) / 51
    result, floor = nj.discover(p=p, rule="posterior"), p == p.min()
    assert result.lfdr[floor].sum() == pytest.approx(np.sum(~SIGNAL) / 51, rel=0.1)
    assert result.qvalue.min() >= 0.99 * bh(p).min()
    assert_allclose(result.p, p)


@pytest.mark.slow
def test_effects_at_a_floor_are_the_tables_own(run):
    z = np.tile(Z, 2)
    done = run({"beta": z / 5, "se": z**0 / 5, "p": np.tile(P, 2).round(3)}, "--effects")
    mean, floor = pl.read_csv(io.StringIO(done.out))["neurt_effect"].to_numpy(), abs(z) > 3.5
    assert_allclose(mean[floor], z[floor] / 5, rtol=1e-4)


def test_a_floor_tells_no_effect_size_unless_a_standard_error_does(run, read):
    assert read({"beta": Z, "se": Z**0, "p": P}, ".3f").why_no_effects == ""
    done = run({"logFC": Z, "logCPM": X, "PValue": FLOORED}, "--effects")
    assert "tied at the least p" in done.err
    assert done.code == 2


def test_zeros_from_permutations_are_the_least_p(read):
    p = np.where(P < 0.002, 0, P)
    gsea = read({"Term": np.arange(N), "NES": Z, "NOM p-val": p})
    assert_allclose(abs(gsea.z[p == 0]), norm.isf(p[p > 0].min() / 2), atol=1e-5)


def test_tiny_p_beside_zeros_overflow_nothing():
    p = np.append([0, 0, 5e-324, 1e-320, 1e-300], P[:50])
    assert nj.discover(p=p).rejected[:5].all()


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_p_of_zero_with_no_effect_is_a_placeholder(run, qvalues, filler):
    p, effect = np.append([0] * 6, P[:80]), np.append([filler] * 5 + [9.0], Z[:80])
    done = run({"log2FC": effect, "pvalue": p}, form=".4g")
    assert_allclose(qvalues(done), [np.nan] * 5 + [*bh(p[5:])], rtol=1e-3, atol=1e-200)
    assert "warning: 5 rows have p = 0" in done.err


def test_an_effect_that_is_only_rounded_to_zero_contradicts_nothing(read):
    assert not np.isnan(read({"beta": (Z / 1000).round(2), "p": np.where(P < 1e-5, 0, P)}).z).any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_z_with_one_sign_is_folded_unless_it_was_cut(read, sign):
    assert read({"z": sign * abs(Z)}, ".2f").alternative == "unsigned"
    assert read({"z": sign * abs(Z)}, alternative="greater").alternative == "unsigned"
    assert read({"z": sign * Z[Z > 2]}).alternative == "two-sided"
    assert read({"z": np.maximum(Z, 0)}, alternative="greater").alternative == "greater"
