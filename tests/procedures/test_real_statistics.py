"""Seeded regressions on the posterior rule: off-centre nulls, varying effects, and groups."""

import jax
import numpy as np
import pytest

import neurt_jax as nj
from neurt_jax.studies import BLOCKS, replicate, study

pytestmark = pytest.mark.slow
KEY = jax.random.key(21)


def measure(scenario, **settings):
    """FDR and power over 8 replicates. With hundreds of discoveries, the FDR's se is near 0.006."""
    rows = []
    for number in range(8):
        data = replicate(KEY, scenario, number)
        fit = nj.fit(jax.random.key(number), data.z, data.x, **settings)
        rows.append(nj.studies.fdp_and_power(nj.select(fit), data.signal))
    return np.mean(rows, 0)


@pytest.mark.parametrize(
    ("scenario", "least_power"),
    [("nudged", 0.6), ("step", 0.74), ("faint", 0.22), ("direction", 0.37), ("crossed", 0.45)],
)
@pytest.mark.many_fits
def test_the_posterior_rule_holds_its_fdr_with_power(scenario, least_power):
    fdr, power = measure(scenario)
    assert fdr < 0.115
    assert power > least_power


@pytest.mark.many_fits
def test_the_gate_holds_back_a_histogram_with_no_tail(tailless):
    fit = nj.fit(KEY, tailless, replicate(KEY, "few5", 0).x)
    assert nj.steps.qvalues(fit.lfdr).min() < 0.12 < fit.qvalue.min()
    assert nj.steps.qvalues(fit.lfdr).min() < fit.qvalue.min() - 0.05


GROUPS = {"blocks": BLOCKS, "uneven": np.maximum(BLOCKS, 90), "two": BLOCKS // 50}


@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.many_fits
def test_it_holds_with_groups_however_uneven_or_few(name):
    fdr, power = measure("crossed", groups=GROUPS[name])
    assert fdr < 0.115
    assert power > 0.44


@pytest.mark.many_fits
def test_folds_hold_whole_groups_and_one_group_leaves_nothing_to_learn_from():
    data = replicate(KEY, "crossed", 0)
    for groups in (*GROUPS.values(), 0 * BLOCKS):
        fit = jax.device_get(nj.fit(KEY, data.z, data.x, groups=groups))
        assert fit.status == 0
        assert all(np.ptp(fit.fold[groups == group]) == 0 for group in np.unique(groups))
        fdp, power = nj.studies.fdp_and_power(nj.select(fit), data.signal)
        assert fdp < 0.16
        assert power > 0.25
    assert np.ptp(fit.prior_mean) < 1e-4


@pytest.mark.many_fits
def test_nothing_that_scores_a_fold_was_fitted_to_it():
    """The first covariate sets chance and direction in one fold alone, which must not know it."""
    x, rng = np.asarray(replicate(KEY, "crossed", 0).x), np.random.default_rng(0)
    own = np.asarray(nj.fit(KEY, rng.normal(size=5000), x, groups=BLOCKS).fold) == 2
    signal = rng.logistic(size=5000) < 2 * x[:, 1] + 3 * own * x[:, 0] - 1
    sign = np.sign(np.where(own, x[:, 2], rng.normal(size=5000)))
    model = nj.fit(KEY, rng.normal(size=5000) + 4 * signal * sign, x, groups=BLOCKS).model
    points, folds = np.tile([[1.0, 0, 0, 0], [-1, 0, 0, 0]], (5, 1)), np.arange(10) // 2
    log_a, log_b = jax.jit(nj.Model.network_output)(model, points, folds).T
    for slopes in (np.diff(log_a - log_b)[::2], np.asarray(model.tilt)[:, 2 + 2, 1]):
        assert slopes[2] / np.delete(slopes, 2).mean() < 0.3


@pytest.mark.many_fits
def test_the_record_of_training_is_of_the_last_pass():
    """A first pass starts from a constant prior, and gains much. A second starts where it ended."""
    x, rng = np.asarray(replicate(KEY, "crossed", 0).x), np.random.default_rng(0)
    signal = rng.logistic(size=5000) < 2 * x[:, 1] - 1
    for size, sizes_vary in ((3, False), (3 * np.exp(x[:, 0] / 2), True)):
        fit = nj.fit(KEY, rng.normal(size=5000) + signal * size, x)
        loss = fit.training.held_out_loss.mean((1, 2))
        assert fit.model.sizes_vary == sizes_vary
        assert (loss[0] - loss.min() < 0.02) == sizes_vary


def test_the_hard_scenarios_have_valid_nulls_and_calibrated_oracles():
    for cell in study(
        KEY, [n for n in nj.studies.HARD if n != "nudged"], ["BH"], [0.1], replicates=10
    ):
        assert cell.fdr <= 0.1 + 3 * cell.fdr_se, cell.scenario
    for name in ("step", "faint", "direction", "crossed", "precision"):
        data = replicate(KEY, name, 0)
        assert float((1 - data.oracle_lfdr).sum()) == pytest.approx(
            int(data.signal.sum()), rel=0.08
        )
