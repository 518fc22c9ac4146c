"""What the benchmarks share: seeds, the real data, progress and measuring."""

import contextlib
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import polars as pl
import rich.console
import rich.progress

import neurt_jax as nj
from neurt_jax.datasets import Dataset

# The defaults were tuned on other simulated replicates, and on seeds under 100 for real data.
STUDY_SEED = 2026
SEEDS = range(100, 105)
RESULTS = Path(__file__).with_name("results")
# The rules, for readers of a table.
HEADINGS = {"auto": "default", "posterior": "posterior rule", "masked": "masked rule"}


def machine() -> str:
    """What times were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, "
        f"Python {platform.python_version()} and JAX {jax.__version__} ({jax.default_backend()})"
    )


def fdr_and_power(cell: nj.studies.Cell | None) -> str:
    """The two figures that go together."""
    return f"{cell.fdr:.3f} / {cell.power:.3f}" if cell else ""


def mean_and_error(values: Sequence[float] | np.ndarray) -> str:
    """A mean over replicates, with its standard error."""
    return f"{np.mean(values):.3f} ({np.std(values, ddof=1) / len(values) ** 0.5:.3f})"


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work done."""
    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)
        bar.update(task, completed=1)


def run_measured(*arguments: object, **variables: str) -> tuple[str, float, float]:
    """Run Python in a new process: its output, its seconds, and its peak memory in GB."""
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=os.environ | variables
    ) as process:
        output = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed:\n{output[-2000:]}")
    unit = 1 if sys.platform == "darwin" else 1024
    return output, time.perf_counter() - start, usage.ru_maxrss * unit / 1e9


def data_file(name: str) -> Path | None:
    """A file that has no download, if NEURT_DATA_DIR holds it."""
    path = Path(os.environ.get("NEURT_DATA_DIR", "")) / name
    if not path.exists():
        print(f"{name} is not in NEURT_DATA_DIR, and is left out", file=sys.stderr)
    return path if path.exists() else None


def real_data() -> dict[str, Dataset]:
    """The data sets by name. Estrogen has no download, so it needs NEURT_DATA_DIR."""
    found = {n: getattr(nj.datasets, n)() for n in ("lapatinib", "nutlin", "airway", "synchrony")}
    if path := data_file("estrogen.csv"):
        table = pl.read_csv(path)
        p, x = table["pvals"].to_numpy(), table.select("ord_high").to_numpy().astype(np.float64)
        found["estrogen"] = Dataset(None, p, x, ("ord_high",), "greater")
    return found


def discover(data: Dataset, **settings: object) -> nj.Result:
    """``discover`` on a real data set."""
    return nj.discover(data.z, data.p, data.x, alternative=data.alternative, **settings)
