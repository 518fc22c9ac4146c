"""t statistics: their p-values, and effects in the estimates' own units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import neurt_jax as nj
from neurt_jax.analysis import shrinkage
from neurt_jax.analysis.inputs.student import implied_df, t_as_z

rng = np.random.default_rng(36)
N, DF = 3000, 6
EFFECT, SD = rng.normal(0, 2, N) * (rng.random(N) < 0.2), rng.lognormal(-1.2, 0.4, N)
ESTIMATE, SE = rng.normal(EFFECT, SD), SD * np.sqrt(rng.chisquare(DF, N) / DF)
T = ESTIMATE / SE
P = 2 * stats.t.sf(abs(T), DF)


def test_p_values_are_students_with_one_df_or_many():
    for df in (3, np.arange(1, 51)):
        assert_allclose(nj.discover(t=T[:50], df=df).p, 2 * stats.t.sf(abs(T[:50]), df), rtol=1e-6)
    one_sided = nj.discover(t=T[:50], df=3, alternative="less")
    assert_allclose(one_sided.p, stats.t.cdf(T[:50], 3), rtol=1e-6)


def test_z_rises_with_t_beyond_the_smallest_float():
    z = t_as_z(np.geomspace(1, 1e9, 50), np.full(50, 200.0))
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()


def test_t_and_p_give_their_degrees_of_freedom_away():
    assert_allclose(implied_df(T, stats.norm.isf(P / 2)), DF, rtol=1e-4)
    assert implied_df(T, T) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": T}, "t and df go together"),
        ({"z": T, "df": 4}, "t and df go together"),
        ({"t": T, "df": 0}, "degrees of freedom, above 0"),
        ({"t": T, "df": [4, 5]}, "df has 2 rows"),
    ],
)
def test_bad_degrees_of_freedom_are_refused(arguments, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover(**arguments)


@pytest.mark.parametrize(("value", "df"), [(0.4, 3), (1.5, 3), (6.0, 3), (-2.0, 6), (1.2, 40)])
def test_the_posterior_is_that_of_integrating_students_density(value, df):
    grid, se = np.linspace(-15, 15, 30_001), 0.3
    signal = 0.2 * stats.norm.pdf(grid, 0, 2) * stats.t.pdf(value, df, grid, se)
    total = integrate.trapezoid(signal, grid) + 0.8 * stats.t.pdf(value, df, 0, se)
    mean, square = (integrate.trapezoid(signal * grid**k, grid) / total for k in (1, 2))
    estimates = shrinkage.Estimates(*np.array([[value], [se], [df]]))
    components = shrinkage._Components(np.zeros(2), np.array([0, 2.0]))
    posterior = shrinkage._posterior(estimates, components, np.array([[0.8, 0.2]]), 1.0)
    wanted = mean, np.sqrt(square - mean**2), signal[abs(grid) <= 1].sum() / signal.sum()
    assert_allclose(np.ravel(posterior), wanted, rtol=0.05, atol=0.003)


@pytest.mark.parametrize("source", ["arrays", "limma"])
def test_effects_beat_the_estimates_and_cover_the_strong_ones(source):
    if source == "arrays":
        result = nj.discover(t=T, df=DF, se=SE)
    else:
        table = {"logFC": ESTIMATE, "AveExpr": np.ones(N), "t": T, "P.Value": P}
        result = nj.discover_table(table, effects=True)
    mean, sd = result.effects()[:2]
    assert np.std(mean - EFFECT) < 0.75 * np.std(ESTIMATE - EFFECT)
    assert np.mean((abs(mean - EFFECT) < 2 * sd)[abs(EFFECT) > 2]) > 0.9


def test_a_least_effect_is_in_the_tables_units_and_tested_as_treat_does():
    few = slice(80)
    table = {"logFC": ESTIMATE[few], "AveExpr": np.ones(80), "t": T[few], "P.Value": P[few]}
    p = sum(stats.t.sf((abs(ESTIMATE) + shift) / SE, DF) for shift in (-1, 1))[few]
    result = nj.discover_table(table, min_effect=1)
    assert_allclose(result.qvalue, stats.false_discovery_control(p), rtol=1e-3)


def test_a_least_effect_without_units_is_warned_of():
    table = {"logFC": ESTIMATE[:80], "logCPM": np.ones(80), "PValue": P[:80]}
    assert "in units of z" in " ".join(nj.discover_table(table, min_effect=1).warnings)


def test_weights_do_not_lose_tests_whose_permutation_floor_is_near_bhs_threshold():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(N, 3))
    signal = rng.random(N) < 0.06 * (1 + np.tanh(x[:, 0]))
    exact = stats.norm.sf(rng.normal(size=N) + 4 * signal)
    p = (1 + rng.binomial(199, exact)) / 200
    by_bh = stats.false_discovery_control(p) <= 0.1
    assert by_bh.sum() > 150
    assert nj.discover(p=p, x=x).rejected.sum() >= 0.95 * by_bh.sum()
