import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax import steps

N, COUNT = 40, 12
COMPILED = jax.jit(steps.combine_families, static_argnums=3, static_argnames="simes")


def by_a_loop(p, weight, family, fold, where, simes):
    found = np.array([[1.0, 0, 0, -1]] * COUNT)
    for number in range(COUNT):
        if len(rows := np.flatnonzero((family == number) & where)):
            u = np.minimum(p[rows] / (weight[rows] / weight[rows].mean()), 1)
            combined = stats.false_discovery_control(u).min() if simes else min(len(u) * u.min(), 1)
            found[number] = (
                combined,
                weight[rows].mean(),
                len(rows),
                rows[np.argmin((p / weight)[rows])],
            )
    for number in set(fold):
        if (members := (fold[:COUNT] == number) & (found[:, 2] > 0)).any():
            found[members, 1] /= found[members, 1].mean()
    return found.T


@pytest.mark.parametrize("simes", [True, False])
@given(seed=st.integers(0, 10**6))
def test_both_libraries_agree_with_a_loop(simes, seed):
    rng = np.random.default_rng(seed)
    p, weight, where = rng.random(N) ** 3, rng.lognormal(size=N), rng.random(N) < 0.8
    family, fold = rng.integers(-1, COUNT + 1, N), rng.integers(0, 3, COUNT + 1)
    wanted = by_a_loop(p, weight, family, fold, where, simes)
    arguments = np.where(where, p, np.nan), weight, family, COUNT
    keywords = {"fold": fold[family], "where": where, "simes": simes}
    on_host = steps.combine_families(*arguments, **keywords, xp=np)
    for found in (on_host, COMPILED(*arguments, **keywords)):
        assert_allclose([found.p, found.weight, found.size, found.strongest], wanted, rtol=1e-5)


@pytest.mark.parametrize(("correlation", "least"), [(0, 0.046), (0.8, 0.02)])
def test_a_null_familys_p_is_valid(correlation, least):
    rng, family = np.random.default_rng(0), np.arange(200_000) // 5
    shared, own = rng.normal(size=40_000)[family], rng.normal(size=len(family))
    p = 2 * stats.norm.sf(abs(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own))
    found = steps.combine_families(p, rng.lognormal(size=len(p)), family, 40_000, xp=np)
    assert least < np.mean(found.p < 0.05) < 0.053
