"""Fixtures. Compiling a fit takes seconds, so tests share a few shapes and settings.

For ``discover``, that is 1,025 to 3,072 signed tests with three or four features, or with none.
"""

import gc
import os
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib
import numpy as np
import polars as pl
import pytest
from hypothesis import settings

import neurt_jax as nj
from neurt_jax.analysis.ordering import order_tests
from neurt_jax.cli import commands as cli
from neurt_jax.runtime import cache, programs
from neurt_jax.runtime.compiling import GPU_OPTIONS

# Compiling is most of the suite's time, and these nearly halve it. XLA aborts on a flag that it
# does not know, so one is kept to the release that it was tried on.
HAS_GPU = any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins"))
FLAGS = "--xla_backend_optimization_level=1"
if jax.__version__.startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
if HAS_GPU:  # There the time goes on trying out kernels.
    FLAGS = " ".join(f"--{name}={value}".lower() for name, value in GPU_OPTIONS.items())
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share a GPU.
USERS_ENVIRONMENT = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(not HAS_GPU)))  # For subprocesses.
gc.set_threshold(100_000)  # Tracing makes millions of objects, and few are garbage.

matplotlib.use("agg")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the workers and their subprocesses, which is never the user's own."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(base / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    # By default JAX keeps only programs that took a second, and most of ours take less.
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    os.environ["NEURT_CACHE_DIR"] = str(nj.use_cache(base / "programs"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised code compiles a third faster and runs four times slower, which suits one fit."""
    is_optimised = HAS_GPU or item.get_closest_marker("many_fits")
    jax.config.update("jax_disable_most_optimizations", not is_optimised)


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that no worker is left alone with one at the end."""
    for item in items:  # The examples in docstrings cannot mark themselves.
        if isinstance(item, pytest.DoctestItem) and re.search(
            r"fit\w*\(|_fdr\(|two_groups\(", item.dtest.docstring
        ):
            item.add_marker(pytest.mark.slow)
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Compiled code takes maps of memory, and XLA crashes at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 40_000:
        jax.clear_caches()
        programs._in_memory.clear()
        gc.collect()


@pytest.fixture(autouse=True)
def examples_leave_no_trace(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.setattr(cache, "_folder", cache._folder)


@pytest.fixture
def used_once(monkeypatch):
    """For a test whose ``discover`` program no other test shares: leave it unoptimised too."""
    monkeypatch.setattr(programs, "cpu_options", lambda: {"xla_backend_optimization_level": 0})


@pytest.fixture
def users_environment():
    """For a subprocess that has none of the suite's flags, and compiles everything itself."""
    return USERS_ENVIRONMENT


@pytest.fixture(scope="session")
def faults_on_accelerators():
    """In a lowered program: calls to the host, rounded products, and scatters that may race."""
    return re.compile(
        r"custom_call @\w*callback|is_host_transfer"
        r"|stablehlo\.dot_general(?!.*HIGHEST, HIGHEST).*"
        r"|stablehlo\.scatter(?!.*unique_indices = true).*\n.*\n.*stablehlo\.(?:add.*<f|return)"
    ).findall


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def real_data():
    if not os.environ.get("NEURT_DATA_DIR"):
        pytest.skip("needs the real data: set NEURT_DATA_DIR")
    return nj.datasets


@pytest.fixture(scope="session")
def linear():
    return nj.studies.replicate(jax.random.key(7), "linear_ws", 0)


@pytest.fixture(scope="session")
def linear_fit(linear):
    return nj.fit(jax.random.key(0), *linear[:3])


@pytest.fixture(scope="session")
def tailless():
    """Many weak statistics on one side and no tail at all, as shared noise can give."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=8000) + 1.5 * (rng.random(8000) < 0.6)
    return z[abs(z) < 2.6][:5000]


@pytest.fixture(scope="session")
def example():
    return pl.read_csv(nj.datasets.example_path())


@pytest.fixture(scope="session")
def example_result(example):
    return nj.discover(example["stat"], x=example.select("baseMean", "pathway"))


@pytest.fixture(scope="session")
def as_fitted():
    """The rows in the order that ``discover`` fits them, and the groups that give its folds."""
    return lambda result: order_tests(result)[:2]


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def neurt(monkeypatch, capfd, tmp_path):
    """The command line, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["neurt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return Run(stop.value.code, *capfd.readouterr())

    return run
