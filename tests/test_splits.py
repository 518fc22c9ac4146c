"""Replicates from real samples, against SciPy's t test of the same split."""

import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax.studies import split_scenario, study
from neurt_jax.studies.splits import _t_as_z

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
LOGS = rng.normal(size=(4000, 6)) * 0.1 + np.arange(4000)[:, None] / 400
COUNTS = rng.poisson(np.geomspace(500, 5000, 4000)[:, None] * [1, 2, 1, 3, 1, 2])


def z_by_scipy(first, second):
    test = stats.ttest_ind(second, first, axis=1)
    return np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2)


@pytest.mark.parametrize("counts", [False, True])
def test_without_signals_it_is_a_t_test_of_some_split(counts):
    data = jax.jit(split_scenario(COUNTS if counts else LOGS, 3, 0, counts=counts))(KEY)
    y = np.log2(1 + COUNTS / COUNTS.sum(0) * COUNTS.sum(0).mean()) if counts else LOGS
    splits = ([*own] for own in itertools.combinations(range(6), 3))
    errors = [abs(z_by_scipy(y[:, s], np.delete(y, s, 1)) - data.z).max() for s in splits]
    assert min(errors) < 0.01
    assert_allclose(data.x, np.column_stack([y.mean(1), y.std(1)]), atol=1e-4)
    assert not data.signal.any()


@pytest.mark.parametrize("counts", [False, True])
def test_signals_have_their_share_and_size_and_favour_high_means(counts):
    scenario = split_scenario(COUNTS if counts else LOGS / 5, 3, 0.25, 1.0, counts)
    data = jax.device_get(jax.jit(jax.vmap(scenario))(jax.random.split(KEY, 3)))
    assert_allclose(data.signal.reshape(3, 2, -1).mean((0, 2)), [0.125, 0.375], atol=0.02)
    # Two groups that are d apart have an sd of d / 2.
    assert np.mean((2 * data.x[data.signal, 1]) ** 2) == pytest.approx(1, abs=0.1)
    assert np.mean(data.z[data.signal] > 0) == pytest.approx(0.5, abs=0.05)
    assert np.median(abs(data.z[data.signal])) > 3 * np.median(abs(data.z[~data.signal]))


@pytest.mark.parametrize("freedom", [2, 8, 38, 598])
def test_t_becomes_z_in_float32_however_small_or_large(freedom):
    t = np.append(0, np.geomspace(1e-3, 35, 200))
    wanted = stats.norm.isf(stats.t.sf(t, freedom))
    assert_allclose(jax.jit(_t_as_z, static_argnums=1)(-t, freedom), -wanted, rtol=3e-3, atol=1e-4)


def test_a_constant_feature_is_a_plain_null():
    samples = np.vstack([LOGS[:50], np.full(6, 0.1), np.zeros(6)])
    assert jax.jit(split_scenario(samples, 3, 0))(KEY).z[-2:].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": LOGS[0]}, "features, samples"),
        ({"samples": [["gene", 1]]}, "numbers only"),
        ({"samples": np.where(LOGS > 10, np.nan, LOGS)}, "NaN or infinity in"),
        ({"size": 4}, "half of the 6 samples"),
        ({"size": 1}, "size must"),
        ({"share": 10}, "share must"),
        ({"spread": 0}, "spread must"),
        ({"counts": True}, "whole numbers"),
        ({"samples": COUNTS * [1, 1, 0, 1, 1, 1], "counts": True}, "sample 2 .* no counts"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        split_scenario(**{"samples": LOGS, "size": 3} | arguments)


def test_an_earlier_study_has_the_same_effects_and_other_samples():
    # Each sample has a feature of its own, which has an effect only where that sample is used.
    samples = np.vstack([LOGS[:, [0, 1, 2, 3, 4, 5, 0, 1]] + rng.normal(size=(4000, 8)), np.eye(8)])
    data = jax.jit(split_scenario(samples, 2, 0.1, 20.0, earlier_study=True))(KEY)
    z, earlier = np.asarray(data.z), np.asarray(data.x[:, 2])
    assert np.corrcoef(z[data.signal], earlier[data.signal])[0, 1] > 0.9
    null = jax.jit(split_scenario(samples, 2, 0, earlier_study=True))(KEY)
    assert ((null.z[-8:] != 0) ^ (null.x[-8:, 2] != 0)).all()
    with pytest.raises(ValueError, match="a quarter of the 8 samples"):
        split_scenario(samples, 3, earlier_study=True)


@pytest.mark.slow
@pytest.mark.many_fits
def test_the_default_holds_on_methylation_and_has_bhs_power(real_data):
    samples = np.load(Path(os.environ["NEURT_DATA_DIR"]) / "methylation_samples.npz")["y"]
    cells = study(KEY, {"own": split_scenario(samples)}, ["BH", "auto"], [0.1], replicates=60)
    by_bh, auto = cells
    # The two see the same replicates, so their difference is far steadier than either FDR.
    assert auto.fdr < by_bh.fdr + 0.035
    assert auto.power > by_bh.power
