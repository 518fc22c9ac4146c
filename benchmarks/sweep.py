"""The time of a vmap over 16 learning rates and ridge penalties. Needs an idle machine.

The target is 1.5 times the first call with one setting, plus 16 warm fits. Each side is timed in a
new process.
"""

import argparse
import time
from collections.abc import Callable

import jax
import numpy as np
import optax
import workloads
from common import run_measured
from figures import print_table

import neurt_jax as nj

RATES, RIDGES = np.meshgrid(np.geomspace(0.003, 0.1, 4), np.geomspace(0.1, 100, 4))


def configured(rate: float | jax.Array, ridge: float | jax.Array) -> nj.Config:
    """One setting of the sweep."""
    return nj.Config(optimizer=optax.adam(rate), penalties=(nj.steps.Penalty(ridge=ridge),))


def seconds(work: Callable[[], object]) -> float:
    """Until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def measure(name: str, job: str) -> list[float]:
    """The seconds of the "sweep"; or with "one setting", of a first call and of 16 more."""
    fit, data = getattr(nj, name), jax.device_put(workloads.linear_ws())
    if job == "sweep":
        sweep = jax.vmap(lambda *numbers: fit(workloads.KEY, *data, configured(*numbers)))
        return [seconds(lambda: sweep(RATES.ravel(), RIDGES.ravel()))]
    config = configured(0.03, 1.0)
    first, *warm = (seconds(lambda: fit(workloads.KEY, *data, config)) for _ in range(17))
    return [first, sum(warm)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return print(*measure(*options.measure))

    def in_new_process(*job: str) -> list[float]:
        output, *_ = run_measured(__file__, "--measure", *job, JAX_ENABLE_COMPILATION_CACHE="0")
        return [*map(float, output.splitlines()[-1].split())]

    rows = []
    for name in ("fit", "fit_weighted", "fit_masked"):
        jobs = ("one setting", "sweep") * options.rounds
        times = np.concatenate([in_new_process(name, job) for job in jobs]).reshape(-1, 3)
        first, warm, sweep = times.T
        medians = (f"{value:.1f}" for value in np.median(times, 0))
        rows.append([f"`{name}`", *medians, f"{np.median(sweep / (1.5 * first + warm)):.2f}"])
    header = ["", "first call, s", "16 warm fits, s", "16 settings in a vmap, s", "share of target"]
    return print_table("sweep", header, rows)


if __name__ == "__main__":
    main()
