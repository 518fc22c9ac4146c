"""The default holds its FDR, and would not without its calibration."""

import jax
import pytest

import neurt_jax as nj
from neurt_jax.studies import posterior_rule, study

pytestmark = [pytest.mark.slow, pytest.mark.many_fits]

KEY = jax.random.key(11)


def holds(cell):
    return cell.fdr <= cell.alpha + 0.005 + 2 * cell.fdr_se


@pytest.mark.parametrize(("scenario", "power"), [("constant_ws", 0.75), ("linear_ws", 0.92)])
def test_the_default_holds_its_fdr_with_power(scenario, power):
    cells = study(KEY, [scenario], ["default"], replicates=30)
    assert all(map(holds, cells))
    assert cells[1].power > power


def test_the_same_check_fails_without_calibration():
    plain = {"plain": posterior_rule(nj.Config(calibrate=False))}
    assert not all(map(holds, study(KEY, ["constant_ws"], plain, replicates=30)))
