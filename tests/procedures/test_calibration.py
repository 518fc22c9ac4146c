"""The posterior rule holds its FDR, and would not without its calibration."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import neurt_jax as nj
from neurt_jax.procedures.scoring import scores_given_prior
from neurt_jax.studies import fdp_and_power, replicate

pytestmark = [pytest.mark.slow, pytest.mark.many_fits]

KEY, ALPHAS = jax.random.key(11), np.array([0.05, 0.1, 0.15, 0.2])


@jax.jit
def with_and_without(key, z, x, aux):
    """Calibration acts only in scoring, so one fit serves with it and without."""
    fit = nj.fit(key, z, x, aux)
    aux = x[:, :0] if aux is None else aux
    model = fit.model.replace(config=fit.model.config.replace(calibrate=False))
    odds = scores_given_prior(model, z, model.prior_parameters(x, aux, fit.fold)).posterior_log_odds
    return fit.qvalue, nj.steps.qvalues(jax.nn.sigmoid(-odds))


@functools.cache
def measured(scenario):
    """FDP and power, of shape (with and without, 2, replicates, alphas)."""
    rows = []
    for number in range(30):
        data = replicate(KEY, scenario, number)
        both = with_and_without(jax.random.key(number), *data[:3])
        rows.append([fdp_and_power(q[None] <= ALPHAS[:, None], data.signal) for q in both])
    return np.moveaxis(rows, 0, 2)


def holds(fdp):
    return (fdp.mean(0) <= ALPHAS + 0.005 + 2 * stats.sem(fdp)).all()


@pytest.mark.parametrize(("scenario", "least_power"), [("constant_ws", 0.75), ("linear_ws", 0.92)])
def test_it_holds_its_fdr_with_power(scenario, least_power):
    fdp, power = measured(scenario)[0]
    assert holds(fdp)
    assert power[:, 1].mean() > least_power


def test_it_exceeds_alpha_without_calibration():
    with_it, without = measured("crossed")[:, 0]
    assert holds(with_it)
    assert (without.mean(0) > ALPHAS + 2 * stats.sem(without)).any()
    assert ((without - with_it).mean(0) > 0.05 * ALPHAS).all()
