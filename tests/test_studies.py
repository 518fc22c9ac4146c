import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import neurt_jax as nj
from neurt_jax.studies import MISSPECIFIED, SCENARIOS, Data, replicate, study

KEY = jax.random.key(3)


@pytest.mark.parametrize("name", [*SCENARIOS, *MISSPECIFIED])
def test_the_oracle_of_each_scenario_is_calibrated(name):
    data = jax.device_get(replicate(KEY, name, 0))
    posterior = 1 - data.oracle_lfdr
    for group in (posterior < 0.5, posterior >= 0.5):
        spread = np.sum(posterior[group] * (1 - posterior[group])) ** 0.5
        slack = 5 if name == "correlated" else 1
        assert abs(data.signal[group].sum() - posterior[group].sum()) <= 4 * slack * spread + 1
    if name in SCENARIOS:
        assert stats.kstest(data.z[~data.signal], "norm").pvalue > 1e-3


def test_cells_equal_a_loop_over_replicates():
    rows = []
    for number in range(7):
        data = jax.device_get(replicate(KEY, "linear_ws", number))
        found = stats.false_discovery_control(2 * stats.norm.sf(abs(data.z))) <= 0.1
        rows.append([np.mean(~data.signal[found]), np.mean(found[data.signal])])
    (cell,) = study(KEY, ["linear_ws"], ["BH"], [0.1], replicates=7, chunk=3)
    assert_allclose([cell.fdr, cell.power], np.mean(rows, 0), rtol=1e-5)
    assert_allclose([cell.fdr_se, cell.power_se], stats.sem(rows), rtol=1e-4)
    assert_allclose(cell.fdr_interval, stats.norm.interval(0.95, cell.fdr, cell.fdr_se), rtol=1e-3)


def test_own_scenario_and_method():
    def scenario(key):
        signal = jnp.arange(10) < 4
        return Data(jax.random.normal(key, (10,)), None, None, signal)

    everything, shares = {"all": lambda key, data: 0 * data.z}, []
    (cell,) = study(KEY, {"own": scenario}, everything, [0.1], replicates=4, progress=shares.append)
    assert (cell.fdr, cell.power, shares[-1]) == (pytest.approx(0.6), 1, 1)
    assert np.isnan(cell.oracle_power)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": ["linear"]}, "unknown scenarios"),
        ({"methods": ["bh"]}, "unknown methods"),
        ({"alphas": [10]}, "alphas"),
        ({"replicates": 0}, "replicates"),
        ({"chunk": 0}, "chunk"),
        ({"methods": {"short": lambda key, data: data.z[:3]}}, "a q-value for each z"),
        ({"methods": {"decisions": lambda key, data: data.z > 2}}, "returned booleans"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        study(KEY, **arguments)


def test_failed_replicates_are_left_out_and_made_known(tmp_path):
    def sometimes(key, data):
        return (0 * data.z).at[5].set(jnp.where(data.z[0] > 0, jnp.nan, 0))

    draws = [jax.device_get(replicate(KEY, "linear_ws", number)) for number in range(7)]
    fdps = [np.mean(~data.signal) for data in draws if data.z[0] <= 0]
    arguments = {"alphas": [0.1], "replicates": 7, "store": nj.FolderStore(tmp_path)}
    for _ in ("run", "resumed"):
        with pytest.warns(RuntimeWarning, match=f"'mine' failed on {7 - len(fdps)} of 7"):
            (cell,) = study(KEY, ["linear_ws"], {"mine": sometimes}, **arguments)
        assert (cell.replicates, cell.fdr) == (len(fdps), pytest.approx(np.mean(fdps)))


def test_a_baseline_that_fails_has_no_fdr():
    def with_a_gap(key):
        data = SCENARIOS["linear_ws"](key)
        return data._replace(z=data.z.at[0].set(jnp.nan))

    with pytest.warns(RuntimeWarning, match="failed on 2 of 2"):
        (cell,) = study(KEY, {"gap": with_a_gap}, ["BH"], [0.1], replicates=2)
    assert cell.replicates == 0
    assert np.isnan([cell.fdr, cell.power, *cell.fdr_interval]).all()


@pytest.mark.slow
def test_a_fit_whose_status_is_not_ok_is_a_failed_replicate(linear):
    broken = linear._replace(x=linear.x.at[0, 0].set(jnp.nan))
    assert np.isnan(nj.studies.METHODS["posterior"](KEY, broken)).all()
    assert np.isfinite(nj.studies.METHODS["posterior"](KEY, linear)).all()


def test_folder_store_is_a_dict(tmp_path):
    nj.FolderStore(tmp_path).update({"a/b": [1], "c": 2})
    store = nj.FolderStore(tmp_path)
    del store["c"]
    assert dict(store) == {"a/b": [1]}
