"""Folds, random orders and scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from neurt_jax import steps
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.steps.common.arrays import sort
from neurt_jax.steps.common.folds import random_bits, shuffled_rows
from neurt_jax.steps.prior.scaling import fit_scaler

KEYS = jax.random.split(jax.random.key(0), 500)


def test_folds_are_even_and_two_neighbours_share_one_by_chance_alone():
    folds = np.asarray(jax.vmap(lambda key: steps.assign_folds(key, jnp.arange(103), 5))(KEYS))
    assert max(np.ptp(np.bincount(fold)) for fold in folds) <= 3
    assert stats.chisquare(np.bincount(folds[:, 7])).pvalue > 0.001
    assert np.mean(folds[:, 1:] == folds[:, :-1]) == pytest.approx(19.6 / 102, abs=0.01)


@pytest.mark.parametrize("count", [1, 2, 97, 1024])
def test_each_sweep_is_a_new_order_of_the_true_rows(count):
    where = np.random.default_rng(count).permutation(1100) < count
    rows = np.asarray(jax.jit(shuffled_rows)(jax.random.key(count), where, np.arange(2048)))
    first, second = rows[: 2 * count].reshape(2, count)
    assert_array_equal(np.sort([first, second]), [np.flatnonzero(where)] * 2)
    assert count < 3 or np.mean(first == second) < 0.1


@pytest.mark.parametrize(
    "take",
    [
        lambda key, where: shuffled_rows(key, where, jnp.arange(100)),
        lambda key, where: steps.sweep_order(key, 1000, 5, 50, where=where)[0],
        lambda key, _: jnp.argsort(random_bits(key, jnp.arange(1000)))[:100],
    ],
    ids=["rows", "recursion", "sample"],
)
def test_rows_are_a_random_sample_and_not_an_even_one(take):
    """Even spacing would give nearly the same mean position for every key."""
    rows = np.asarray(jax.jit(jax.vmap(take, (0, None)))(KEYS, jnp.ones(1000, bool)))
    assert rows.shape == (500, 100)
    error = (1000**2 / 12 / 100 * 0.9) ** 0.5
    assert stats.kstest(rows.mean(1), stats.norm(499.5, error).cdf).pvalue > 0.001
    assert stats.kstest(rows[:, 0] / 1000, "uniform").pvalue > 0.001


def test_thinning_does_not_fall_in_step_with_a_pattern():
    rows = thinned(np.arange(9999), 1000)
    assert (np.diff(rows) > 0).all()
    assert stats.chisquare(np.bincount(rows % 10, minlength=10)).pvalue > 0.001


def test_folds_of_groups_are_whole_and_even():
    groups = np.random.default_rng(0).zipf(1.5, 5000) % 200
    fold = np.asarray(steps.assign_folds(jax.random.key(0), groups, 5))
    assert all(np.ptp(fold[groups == group]) == 0 for group in np.unique(groups))
    assert np.abs(np.bincount(fold, minlength=5) - 1000).max() <= np.bincount(groups).max()


def test_sorting_as_integers_gives_numpys_order():
    values = np.append(np.random.default_rng(0).standard_cauchy(96), [0, -0.0, np.inf, -np.inf])
    values = values.astype(np.float32).reshape(2, 50)
    assert_array_equal(sort(values), np.sort(values))


def test_scaling_makes_a_skewed_column_normal_and_a_constant_one_zero():
    normal = np.random.default_rng(0).normal(size=2000)
    x = jnp.asarray(np.column_stack([np.exp(3 * normal), np.full(2000, 7.0)]))
    scaled = fit_scaler(x)(x)
    assert stats.pearsonr(scaled[:, 0], normal)[0] > 0.99
    assert not scaled[:, 1].any()
