"""A p of 0 is judged by its neighbours. With a count of tests, nothing is compiled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

import neurt_jax as nj

rng = np.random.default_rng(47)
N = 2000
Z = rng.normal(size=N) + 3 * (np.arange(N) < 150)
P = 2 * norm.sf(abs(Z))
HEAVY = rng.normal(size=N) + rng.lognormal(2.5, 1, N) * (np.arange(N) < 400)


def by_bh(p, **settings):
    return nj.discover(p=p, total_tests=len(p), **settings)


@pytest.mark.parametrize("digits", [17, 3])
@pytest.mark.parametrize(("others", "count"), [(P, 40), (P, 4000), (rng.random(N), 3)])
def test_zeros_that_nothing_leads_up_to_are_no_tests(others, count, digits):
    others = np.array([float(f"{p:.{digits}g}") for p in others])
    result = by_bh(np.append(others, [0] * count))
    assert result.tested.tolist() == [True] * N + [False] * count
    assert_allclose(result.p[:N], others)
    assert f"p is 0 in {count:,} of the rows" in result.warnings[-1]


@pytest.mark.parametrize(
    "p",
    [2 * norm.sf(abs(HEAVY)), 2 - 2 * norm.cdf(abs(HEAVY)), (2 * norm.sf(abs(HEAVY))).astype("f4")],
    ids=["float64", "complement", "float32"],
)
def test_an_underflow_is_a_discovery(p):
    result = by_bh(p)
    assert np.sum(p == 0) > 30
    assert result.rejected[p == 0].all()
    assert result.warnings == []


@pytest.mark.parametrize("form", [".17g", ".8g", ".3g", ".5f"])
def test_zeros_under_an_irregular_floor_are_no_smaller_than_it(form):
    permutations = rng.integers(600, 900, N)
    p = rng.binomial(permutations, 2 * norm.sf(abs(HEAVY / 3))) / permutations
    p = np.array([float(format(value, form)) for value in p])
    assert_allclose(by_bh(p).qvalue, bh(np.maximum(p, p[p > 0].min())))


def test_a_few_exact_fractions_show_a_floor():
    p = np.r_[[0] * 60, np.arange(1, 11) / rng.integers(300, 900, 10), rng.uniform(0.04, 1, 200)]
    assert_allclose(by_bh(p).p[:60], p[p > 0].min())


def test_zeros_from_rounding_are_under_the_last_decimal_unless_they_are_most_rows():
    rounded = (2 * norm.sf(abs(1.3 * Z))).round(6)
    assert_allclose(by_bh(rounded).p[rounded == 0], 1e-6, rtol=1e-3)
    assert not by_bh(np.append(P.round(4), [0] * 4000)).tested[N:].any()


@pytest.mark.parametrize("error", [True, False])
def test_a_zero_that_its_effect_bears_out_is_a_test(read, error):
    z = np.append(Z, [45] * 50)
    columns = {"beta": z / 5, "p": 2 * norm.sf(abs(z))} | ({"se": z**0 / 5} if error else {})
    assert (read(columns).z[N:] > 30).all()
    columns["beta"][N:] = Z[-50:] / 5
    assert np.isnan(read(columns).z[N:]).all()


def test_the_advised_flag_makes_them_tests(run, qvalues):
    p = np.append(P[-60:], [0] * 20)
    done = run({"p": p})
    assert "--zeros-under P" in done.err
    assert_allclose(qvalues(done), [*bh(p[:60]), *[np.nan] * 20])
    assert_allclose(qvalues(run({"p": p}, "--zeros-under", 1e-4)), bh(np.maximum(p, 1e-4)))
    assert "--zeros-under must lie between" in run({"p": p}, "--zeros-under", 0).err
    assert "--zeros-under P" in run({"p": 0 * p}).err


def test_a_statistic_of_any_name_contradicts_even_a_few_zeros(read):
    statistic = read({"W": np.append(Z, [0.0] * 3), "p": np.append(P, [0] * 3)})
    assert np.isnan(statistic.z).tolist() == [False] * N + [True] * 3
