"""Folds, subsamples, chunks and scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from neurt_jax.inputs.thinning import thinned
from neurt_jax.steps.common.chunks import map_rows
from neurt_jax.steps.common.sampling import draw_sample, drawn_rows, shuffle
from neurt_jax.steps.densities.recursion import padded_order
from neurt_jax.steps.prior.scaling import fit_scaler


def test_folds_hold_every_test_once():
    sample = jax.device_get(draw_sample(jax.random.key(0), jnp.ones(103), folds=5))
    real = sample.weight > 0
    assert_array_equal(np.sort(sample.rows[real]), np.arange(103))
    assert_array_equal(sample.fold[sample.rows[real]], (np.arange(105) // 21)[real])


def test_a_weighted_subsample_stands_for_all_tests():
    posterior = np.where(np.arange(100_000) < 500, 1.0, 0.001)
    sample = draw_sample(jax.random.key(0), jnp.asarray(posterior), folds=5, max_tests=10_000)
    assert len(sample.rows) == 10_000
    assert_allclose(sample.weight.sum(), 100_000, rtol=0.05)
    assert_allclose(sample.weight[sample.rows < 500].sum(), 500)


@pytest.mark.parametrize("count", [7, 1625, 3000])
def test_a_shuffle_depends_on_the_true_count_alone(count):
    key = jax.random.key(count)
    found = jax.jit(shuffle, static_argnums=1)(key, 4000, count)
    assert_array_equal(found, [*jax.random.permutation(key, count), *range(count, 4000)])


@pytest.mark.parametrize("count", [1, 2, 97, 1024])
def test_drawn_rows_go_round_the_true_rows(count):
    where = np.random.default_rng(count).permutation(1100) < count
    rows = np.asarray(jax.jit(drawn_rows)(jax.random.key(count), where, np.arange(2048)))
    assert_array_equal(np.sort(rows[:count]), np.flatnonzero(where))
    assert_array_equal(rows[count:], rows[:-count])


@pytest.mark.parametrize(
    "take",
    [
        lambda key, where: drawn_rows(key, where, jnp.arange(100)),
        lambda key, where: padded_order(key, where, 5, 50)[0],
    ],
    ids=["rows", "recursion"],
)
def test_rows_are_a_random_sample_and_not_an_even_one(take):
    """Even spacing would give nearly the same mean position for every key."""
    keys, where = jax.random.split(jax.random.key(0), 500), jnp.ones(1000, bool)
    rows = np.asarray(jax.jit(jax.vmap(take, (0, None)))(keys, where))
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
    sample = jax.device_get(draw_sample(jax.random.key(0), jnp.ones(5000), folds=5, groups=groups))
    assert all(np.ptp(sample.fold[groups == group]) == 0 for group in np.unique(groups))
    assert_array_equal(sample.own[sample.by_fold], np.repeat(range(5), np.diff(sample.bounds)))
    assert np.abs(np.diff(sample.bounds) - 1000).max() <= np.bincount(groups).max()


def test_chunks_keep_rows_in_order():
    rows = np.arange(3000.0).reshape(1000, 3)
    assert_array_equal(map_rows(lambda a: a.sum(1), jnp.asarray(rows), rows=130), rows.sum(1))


def test_scaling_makes_a_skewed_column_normal_and_a_constant_one_zero():
    normal = np.random.default_rng(0).normal(size=2000)
    x = jnp.asarray(np.column_stack([np.exp(3 * normal), np.full(2000, 7.0)]))
    scaled = fit_scaler(x)(x)
    assert stats.pearsonr(scaled[:, 0], normal)[0] > 0.99
    assert not scaled[:, 1].any()
