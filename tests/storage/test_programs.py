"""Whatever is wrong with the cache, it costs time and nothing else."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neurt_jax as nj
from neurt_jax.storage import programs

TRACES = []


def ordered(values, factor):
    TRACES.append(factor)
    return {"sorted": factor * jnp.sort(values)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_folder", None)
    monkeypatch.setattr(programs, "_in_memory", {})
    return nj.use_cache(tmp_path / "cache")


def traces(factor=2, length=3, keep=True):
    """How often a new process would trace, for an answer that must be right."""
    programs._in_memory.clear()
    TRACES.clear()
    found = programs.call(ordered, (factor,), np.arange(length, dtype=float)[::-1], keep=keep)
    assert found["sorted"].tolist() == [factor * i for i in range(length)]
    return len(TRACES)


def test_a_hit_skips_tracing_and_the_key_covers_what_shapes_a_program(folder, monkeypatch):
    assert [traces(), traces()] == [1, 0]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    assert [traces(factor=3), traces(length=4), traces(keep=False)] == [1, 1, 1]
    with jax.enable_x64():
        assert traces() == 1
    monkeypatch.setattr(programs, "_surroundings", lambda: b"other code, versions or processor")
    assert traces() == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    traces()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [1, 0]


def test_an_entry_that_loads_but_cannot_run_is_replaced(folder, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")

    traces()
    monkeypatch.setattr(programs, "_load", lambda _: broken)
    assert traces() == 1


@pytest.mark.parametrize("place", ["entry", "folder", "parent"])
def test_nothing_is_loaded_from_where_others_can_write(folder, place):
    traces()
    {"entry": next(folder.iterdir()), "folder": folder, "parent": folder.parent}[place].chmod(0o777)
    assert traces() == 1


def test_a_folder_that_cannot_be_made(folder):
    folder.write_text("in the way")
    assert [traces(), traces()] == [1, 1]


def test_the_oldest_entries_make_room(folder, monkeypatch):
    traces(factor=4)
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(programs, "MAX_BYTES", 2.5 * first.stat().st_size)
    traces(factor=2), traces(factor=3)
    assert len([*folder.iterdir()]) == 2
    assert not first.exists()


@pytest.mark.slow
def test_racing_and_later_processes_write_the_same_table(tmp_path):
    def start(name):
        command = [sys.executable, "-m", "neurt_jax", "run", nj.datasets.example_path(), "-o", name]
        return subprocess.Popen(
            command, cwd=tmp_path, env=os.environ | {"NEURT_CACHE_DIR": "cache"}
        )

    assert [process.wait() for process in [start("a.csv"), start("b.csv")]] == [0, 0]
    (entry,) = (tmp_path / "cache").iterdir()
    written = entry.stat().st_ino
    assert start("c.csv").wait() == 0
    assert entry.stat().st_ino == written
    assert len({(tmp_path / f"{name}.csv").read_bytes() for name in "abc"}) == 1
