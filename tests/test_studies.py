import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import neurt_jax as nj
from neurt_jax.steps.common import hardware
from neurt_jax.studies import MISSPECIFIED, SCENARIOS, STRUCTURED, Data, replicate, study
from neurt_jax.studies.chunks import chunk_size
from neurt_jax.studies.measuring import Measurer

KEY = jax.random.key(3)


@pytest.mark.parametrize("name", [*SCENARIOS, *MISSPECIFIED, *STRUCTURED])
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


def by_scipy(key, data):
    return stats.false_discovery_control(2 * stats.norm.sf(abs(data.z)))


def by_discover(key, data):
    return nj.discover(z=data.z, total_tests=len(data.z)).qvalue


@pytest.mark.parametrize(
    "mesh", [None, jax.make_mesh((1,), ("all",))], ids=["no mesh", "plain mesh"]
)
def test_names_mix_with_methods_that_cannot_be_traced(mesh):
    methods = {"named": "BH", "SciPy": by_scipy, "discover": by_discover}
    with jax.set_mesh(mesh):
        cells = study(KEY, {"s": "linear_ws"}, methods, [0.1], replicates=5, chunk=3, mesh=mesh)
    assert [(cell.method, cell.replicates) for cell in cells] == [(name, 5) for name in methods]
    figures = [(cell.fdr, cell.power, cell.oracle_power) for cell in cells]
    assert_allclose(figures[1:], [figures[0]] * 2, rtol=1e-5)


def test_an_error_in_a_method_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError):
        study(KEY, ["linear_ws"], {"broken": lambda key, data: 1 / 0}, replicates=2)


def test_default_still_names_the_posterior_rule_and_is_no_default_argument():
    assert nj.studies.METHODS["default"] is nj.studies.METHODS["posterior"]
    assert inspect.signature(study).parameters["methods"].default == ("BH", "posterior")


def test_normals_are_the_densities_of_a_scenario():
    f1 = nj.studies.Normals((0.25, 0.75), (-2, 3), 1.5)
    scenario = nj.studies.two_groups_scenario(lambda key: (None, None, jnp.full(4000, 30.0)), f1)

    def mixed(method, z):
        return sum(w * method(z, mean, 1.5) for w, mean in zip(f1.weights, f1.means, strict=True))

    z = scenario(KEY).z
    assert stats.kstest(z, lambda z: mixed(stats.norm.cdf, z)).pvalue > 1e-3
    assert_allclose(np.exp(f1.log_density(z)), mixed(stats.norm.pdf, z), rtol=1e-4)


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
        ({"methods": {"mine": "bh"}}, "unknown methods"),
        ({"methods": ["BH", lambda key, data: data.z]}, "pass a dict"),
        ({"methods": {"result": lambda key, data: nj.discover(z=data.z[:9])}}, "got a Result"),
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


def test_each_row_of_a_batch_has_its_own_truth():
    rejected, signal = np.random.default_rng(0).random((2, 3, 50)) < 0.4
    wanted = [(np.mean(~s[r]), np.mean(r[s])) for r, s in zip(rejected, signal, strict=True)]
    assert_allclose(np.transpose(nj.studies.fdp_and_power(rejected, signal)), wanted, rtol=1e-6)


def shifted(size):
    signal = np.arange(100) < 30
    return lambda key: Data(jax.random.normal(key, (100,)) + size * signal, None, None, signal)


@pytest.mark.parametrize("source", ["its own state", "the key", "one number"])
def test_a_scenario_that_draws_from_numpy_is_drawn_anew_and_shared_by_the_methods(source):
    state = np.random.default_rng(0)

    def scenario(key):
        if source == "one number":
            return shifted(state.uniform(1, 4))(jax.random.key(0))
        rng = (
            np.random.default_rng(jax.random.key_data(key).tolist())
            if source == "the key"
            else state
        )
        signal = np.arange(100) < 30
        return Data(rng.normal(size=100) + 2.5 * signal, None, None, signal)

    traced, looped = study(KEY, {"own": scenario}, {"a": "BH", "b": by_scipy}, [0.1], replicates=8)
    assert traced.power_se > 0.01
    assert (traced.fdr, traced.power) == pytest.approx((looped.fdr, looped.power))


def test_a_store_serves_only_the_scenario_and_the_method_that_filled_it(tmp_path):
    def cells(scenario, method="BH", **options):
        return study(KEY, {"s": scenario}, {"m": method}, [0.1], replicates=4, **options)

    def by_setting(key):
        return shifted(setting)(key)

    store, chunks = nj.FolderStore(tmp_path), []
    for setting, method in ((2, "BH"), (4, "BH"), (4, "Storey-BH")):
        assert (
            cells(by_setting, method, store=store)[0][:5] == cells(shifted(setting), method)[0][:5]
        )
    cells(shifted(2), store=store, progress=chunks.append)
    assert (len(store), chunks) == (3, [])


def test_methods_resume_from_different_places():
    store = {}
    study(KEY, ["linear_ws"], ["BH"], replicates=4, chunk=4, store=store)
    both = {"scenarios": ["linear_ws"], "methods": {"BH": "BH", "SciPy": by_scipy}, "chunk": 3}
    resumed = study(KEY, **both, replicates=7, store=store)
    assert_allclose(
        *([cell.power for cell in c] for c in (resumed, study(KEY, **both, replicates=7)))
    )


def test_on_an_accelerator_chunks_have_few_sizes_and_fit_its_memory(monkeypatch):
    def size(scenario, replicates, memory=60e9):
        monkeypatch.setattr(hardware, "accelerator_memory", lambda: memory)
        return chunk_size((SCENARIOS | MISSPECIFIED)[scenario], KEY, replicates, devices=1)

    assert [size("linear_ws", n) for n in (1, 50, 600, 1000, 10**5)] == [64, 64, 1024, 1024, 1024]
    # XLA gives the default 13 MB for a replicate of the first, and 60 MB for one of the second.
    assert 1e9 < size("linear_ws", 1000, 4e9) * 13e6 < 4e9
    assert 15e9 < size("bump_ws", 1000) * 60e6 < 60e9
    assert size("bump_ws", 1000, 1e6) == 1


def test_a_chunk_that_runs_out_of_memory_is_halved_unless_it_was_asked_for(monkeypatch):
    def within_memory(self, methods, numbers, end):
        for name, rows in outcomes(self, methods, numbers, end):
            if name == "Storey-BH" and len(numbers) > 2:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            yield name, rows

    def powers(**options):
        cells = study(KEY, ["linear_ws"], ["BH", "Storey-BH"], [0.1], replicates=7, **options)
        return [cell.power for cell in cells]

    wanted, outcomes = powers(), Measurer.outcomes
    monkeypatch.setattr(Measurer, "outcomes", within_memory)
    assert_allclose(powers(), wanted, rtol=1e-5)
    with pytest.raises(jax.errors.JaxRuntimeError, match="memory"):
        powers(chunk=3)
