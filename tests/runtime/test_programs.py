"""Whatever is wrong with the cache, it costs time and nothing else, and the log says why."""

import logging
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import platformdirs
import pytest

import neurt_jax as nj
from neurt_jax.runtime import cache, programs

TRACES = []


def ordered(values, factor, *settings):
    TRACES.append(factor)
    return {"sorted": factor * jnp.sort(values)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", None)
    monkeypatch.setattr(programs, "_in_memory", {})
    return nj.use_cache(tmp_path / "cache")


def traces(*settings, factor=2, length=3):
    """How often a new process would trace, for an answer that must be right."""
    programs._in_memory.clear()
    TRACES.clear()
    found = programs.call(ordered, (factor, *settings), np.arange(length, dtype=float)[::-1])
    assert found["sorted"].tolist() == [factor * i for i in range(length)]
    return len(TRACES)


def test_a_hit_skips_tracing_and_the_key_covers_what_shapes_a_program(folder, monkeypatch, caplog):
    assert [traces(), traces()] == [1, 0]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    assert [traces(factor=3), traces(length=4)] == [1, 1]
    configs = nj.Config(), nj.Config(folds=3), nj.Config(network=nj.steps.PriorNetwork((4,)))
    assert [traces(config) for config in 2 * configs] == [1, 1, 1, 0, 0, 0]
    with jax.enable_x64():
        assert traces() == 1
    monkeypatch.setattr(optax, "__version__", "99")
    assert traces() == 1
    assert caplog.messages == []


def test_the_key_covers_a_models_settings(folder):
    def entries(model):
        programs._in_memory.clear()
        programs.call(jax.tree.leaves, (), model)
        return len([*folder.iterdir()])

    model = nj.load(Path(__file__).parents[1] / "data" / "version_1.neurt").replace(encoding=None)
    other = model.replace(config=model.config.replace(calibrate=False))
    assert [*map(entries, (model, model, other))] == [1, 1, 2]


class Wider(nj.steps.Mask):
    stretch = 2.0


class OwnConfig(nj.Config):
    """It may override any method."""


def altered_adjustment():
    adjustment = nj.steps.AdditiveAdjustment()
    adjustment.apply = print
    return nj.Config(adjustment=adjustment)


@pytest.mark.parametrize(
    "setting",
    [
        print,
        nj.Config(network=nn.Dense(2)),
        nj.Config(optimizer=optax.sgd(0.1)),
        nj.Config(mask=Wider()),
        OwnConfig(),
        altered_adjustment(),
    ],
    ids=["callback", "network", "optimiser", "mask", "config", "adjustment"],
)
def test_a_program_with_code_of_ones_own_is_not_kept(folder, setting, caplog):
    with caplog.at_level(logging.INFO, "neurt_jax.cache"):
        assert [traces(setting), traces(setting)] == [1, 1]
    assert "is not kept on disk: it depends on code" in caplog.text


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage, caplog):
    traces()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [1, 0]
    assert "not loaded (ValueError: it is damaged)" in caplog.text


def broken(*_):
    raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")


def test_an_entry_that_loads_but_cannot_run_is_replaced(folder, monkeypatch, caplog):
    traces()
    monkeypatch.setattr(cache, "load", lambda *_: broken)
    assert traces() == 1
    assert "did not run (NOT_FOUND: a kernel)" in caplog.text


@pytest.mark.parametrize(
    ("name", "fault"), [("serialize", "not stored"), ("deserialize_and_load", "not loaded")]
)
def test_a_cache_that_never_works_says_so_once(folder, monkeypatch, caplog, name, fault):
    monkeypatch.setattr(cache.serialize_executable, name, broken)
    assert [traces(), traces(), traces()] == [1, 1, 1]
    (message,) = caplog.messages
    assert f"{fault} (JaxRuntimeError: NOT_FOUND: a kernel)" in message


@pytest.mark.parametrize("place", ["entry", "folder", "parent"])
def test_nothing_is_loaded_from_where_others_can_write(folder, place, caplog):
    traces()
    {"entry": next(folder.iterdir()), "folder": folder, "parent": folder.parent}[place].chmod(0o777)
    assert traces() == 1
    assert "others can write to" in caplog.text


def test_a_folder_that_cannot_be_made(folder, caplog):
    folder.write_text("in the way")
    assert [traces(), traces()] == [1, 1]
    assert "File exists" in caplog.text


def test_a_url_never_becomes_a_local_folder(folder, monkeypatch, tmp_path, caplog):
    monkeypatch.chdir(tmp_path)
    for given in ("gs://bucket/cache", Path("s3://bucket")):
        for use in (nj.use_cache, nj.FolderStore):
            with pytest.raises(nj.InputError, match="is a URL"):
                use(given)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket")
    monkeypatch.setenv("NEURT_CACHE_DIR", "gs://bucket")
    assert nj.use_cache() == platformdirs.user_cache_path("neurt_jax") / "programs"
    assert "NEURT_CACHE_DIR is not used" in caplog.text
    assert nj.use_cache("~/compiled") == Path.home() / "compiled"
    assert [*tmp_path.iterdir()] == []


def test_the_oldest_entries_make_room(folder, monkeypatch):
    traces(factor=4)
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * first.stat().st_size)
    traces(factor=2), traces(factor=3)
    assert len([*folder.iterdir()]) == 2
    assert not first.exists()


# Prints whether it traced, and the device that it ran on. The model's tree holds the preset too.
PROCESS = """
import jax, neurt_jax as nj, numpy as np
{before}
from neurt_jax.runtime import programs
nj.use_cache("cache")
traced, preset = [], nj.Config.neurt_b()
def double(model, config):
    traced.append(1)
    return 2 * model.overlap
model = nj.Model(*[None] * 6, np.float32(3), None, preset, 0, 0)
for device in jax.devices():
    with jax.default_device(device):
        found = programs.call(double, (preset,), model)
    print(len(traced), found.device.id, found, end=";")
"""


def start(folder, devices=1, before=""):
    command = [sys.executable, "-c", PROCESS.format(before=before)]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, cwd=folder, env=variables, text=True, **pipes)


@pytest.mark.slow
def test_a_presets_program_serves_later_processes_on_their_default_device(tmp_path):
    for racing in [start(tmp_path, 2), start(tmp_path, 2)]:
        assert racing.communicate()[0].endswith(" 1 6.0;")
    assert len([*(tmp_path / "cache").iterdir()]) == 2
    assert start(tmp_path, 2).communicate() == ("0 0 6.0;0 1 6.0;", "")


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_stores_nothing(tmp_path):
    shutil.copytree(Path(nj.__file__).parent, tmp_path / "neurt_jax")
    upgrade = "print('# New.', file=open('neurt_jax/errors.py', 'a'), flush=True)"
    assert start(tmp_path).communicate() == ("1 0 6.0;", "")
    out, err = start(tmp_path, before=upgrade).communicate()
    assert (out, len([*(tmp_path / "cache").iterdir()])) == ("1 0 6.0;", 1)
    assert "source changed after it was imported" in err
    # A check that passed is made again once another module has been imported.
    used = "nj.use_cache('c'); import neurt_jax.runtime.programs as p; p.call(abs, (), np.ones(1))"
    _, err = start(tmp_path, before=f"{used}; {upgrade}; import neurt_jax.compat").communicate()
    assert "source changed after it was imported" in err
    # The next process has the new source, and so a new key.
    assert start(tmp_path).communicate() == ("1 0 6.0;", "")


@pytest.mark.slow
def test_a_later_process_loads_the_default_and_writes_the_same_table(neurt, example_result):
    arguments = "run", nj.datasets.example_path(), "--covariates", "baseMean,pathway"
    here = neurt(*arguments)
    no_compiling = "from neurt_jax.runtime import programs; del programs._compile"
    program = f"{no_compiling}; from neurt_jax.cli.commands import main; main()"
    later = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True)
    assert (later.stdout.decode(), later.stderr.decode()) == (here.out, here.err)


def failing(*_):
    raise MemoryError("in the compiler")


def test_a_failure_to_compile_reaches_the_caller_and_is_not_remembered(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(programs, "_compile", failing)
        with pytest.raises(MemoryError, match="in the compiler"):
            programs.call(ordered, (2,), np.zeros(3))
    assert programs.call(ordered, (2,), np.ones(3))["sorted"].tolist() == [2, 2, 2]


def test_a_thread_runs_the_program_that_was_prepared_under_this_ones_settings(folder, x64):
    TRACES.clear()
    with jax.default_matmul_precision("highest"), jax.transfer_guard("log"):
        assert programs.prepare(ordered, (2,), np.zeros(3))["sorted"].dtype == np.float64
        work = programs.for_threads(lambda: programs.call(ordered, (2,), np.ones(3)))
    with ThreadPoolExecutor(1) as executor:
        assert executor.submit(work).result()["sorted"].dtype == np.float64
    assert len(TRACES) == 1


def drawn(seed):
    return jax.random.bits(jax.random.key(seed), 3)


def test_an_entry_that_does_not_load_is_traced_again_under_the_callers_settings(
    folder, monkeypatch
):
    usual = drawn(np.uint32(1)).tolist()
    monkeypatch.setattr(cache.serialize_executable, "deserialize_and_load", broken)
    with jax.threefry_partitionable(False):
        wanted = drawn(np.uint32(1)).tolist()
        for _ in range(2):
            programs._in_memory.clear()
            assert programs.call(drawn, (), np.uint32(1)).tolist() == wanted != usual
