"""Seeded regressions on statistics that are off centre, dependent or rounded."""

import jax
import numpy as np
import pytest

import neurt_jax as nj
from neurt_jax.studies import BLOCKS, replicate, study

pytestmark = pytest.mark.slow
KEY = jax.random.key(21)


def measure(procedure, scenario, count, **settings):
    rows = []
    for number in range(count):
        data = replicate(KEY, scenario, number)
        fit = procedure(jax.random.key(number), data.z, data.x, **settings)
        rows.append(nj.studies.fdp_and_power(nj.select(fit), data.signal))
    (fdr, power), error = np.mean(rows, 0), np.std(rows, 0)[0] / count**0.5
    return fdr - 2 * error, power


@pytest.mark.parametrize(
    ("scenario", "power"),
    [("nudged", 0.6), ("step", 0.78), ("faint", 0.22), ("direction", 0.37), ("crossed", 0.45)],
)
@pytest.mark.many_fits
def test_the_default_holds_its_fdr_with_power(scenario, power):
    least_fdr, found = measure(nj.fit, scenario, 8)
    assert least_fdr < 0.105
    assert found > power


@pytest.mark.parametrize("scenario", ["z_1_decimal", "sign_test"])
@pytest.mark.many_fits
def test_the_masked_rule_holds_on_a_lattice(scenario):
    least_fdr, power = measure(nj.fit_masked, scenario, 4)
    assert least_fdr < 0.1
    assert power > 0.65


@pytest.mark.many_fits
def test_the_gate_holds_back_a_histogram_with_no_tail():
    data = replicate(KEY, "few5", 0)
    rng = np.random.default_rng(0)
    z = rng.normal(size=8000) + 1.5 * (rng.random(8000) < 0.6)
    z = z[abs(z) < 2.6][:5000]
    fit = nj.fit(KEY, z, data.x)
    assert fit.qvalue.min() > 0.1
    assert nj.steps.qvalues(fit.lfdr).min() < fit.qvalue.min() - 0.05


@pytest.mark.many_fits
def test_folds_hold_whole_groups_however_uneven_or_few():
    data = replicate(KEY, "crossed", 0)
    for groups in (BLOCKS, np.maximum(BLOCKS, 90), BLOCKS // 50, 0 * BLOCKS):
        fit = jax.device_get(nj.fit(KEY, data.z, data.x, groups=groups))
        assert fit.status == 0
        assert all(np.ptp(fit.fold[groups == group]) == 0 for group in np.unique(groups))
        fdp, power = nj.studies.fdp_and_power(nj.select(fit), data.signal)
        assert fdp < 0.18
        assert power > 0.25
    assert np.ptp(fit.prior_mean) < 1e-4  # One group leaves nothing to learn from.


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
