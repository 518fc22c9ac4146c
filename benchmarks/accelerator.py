"""Warm times on an accelerator, and on that machine's CPU. Needs an otherwise idle machine.

Each job has a process of its own. They compile side by side, and are then timed one at a time.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import loop_counts
import numpy as np
import polars as pl
import workloads
from common import machine, run_measured
from figures import print_table, print_value

import neurt_jax as nj
from neurt_jax.studies import METHODS, Data, Method

Job = Callable[[], Callable[[], str]]
"""Compiles, and gives a function that measures."""

KEY = workloads.KEY
_RUNS, _ENOUGH = 4, 4.0  # The most runs of a job, and the seconds after which no more is started.
_SLOPES, _INTERCEPT = np.array([1.0], np.float32), -3.0


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    """The median, without the first run unless it is the only one; and the result."""
    times = []
    while len(times) < _RUNS and sum(times) < _ENOUGH:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times)), result


def errors(qvalue: jax.Array, signal: jax.Array) -> str:
    """The mean FDP and power at alpha = 0.1."""
    fdp, power = nj.studies.fdp_and_power(qvalue <= 0.1, signal)
    return f"({fdp.mean():.3f} / {power.mean():.3f})"


def replicates_here(count: int) -> int:
    """A CPU takes them in turn, so a few show its rate."""
    return count // 128 if jax.default_backend() == "cpu" else count


def compiled(method: Method, draw: Callable[[], Any], options: dict = nj.GPU_OPTIONS) -> Callable:
    """A function that draws the data, and gives the warm seconds with the FDP and power."""
    draw = jax.jit(draw).lower().compile(nj.GPU_OPTIONS)
    program = jax.jit(method).lower(*draw.out_info).compile(options)

    def measure() -> tuple[float, str]:
        key, data = jax.block_until_ready(draw())
        taken, qvalue = seconds(lambda: program(key, data))
        return taken, errors(qvalue, data.signal) if qvalue.shape == data.z.shape else ""

    return measure


def one_fit(method: Method, tests: int | None = None) -> Callable[[], str]:
    """Of linear_ws, or of this many tests with one covariate."""

    def prior(key: jax.Array) -> tuple[jax.Array, None, jax.Array]:
        x = jax.random.normal(key, (tests, 1))
        return x, None, x @ _SLOPES + _INTERCEPT

    scenario = nj.studies.two_groups_scenario(prior) if tests else nj.studies.SCENARIOS["linear_ws"]
    measure = compiled(method, lambda: (KEY, scenario(jax.random.key(0))))
    return lambda: "{:.3g} s {}".format(*measure())


def many_fits(method: Method, count: int, **options: dict) -> Callable[[], str]:
    """Replicates of linear_ws in one vmap."""
    count = replicates_here(count)
    measure = compiled(jax.vmap(method), lambda: workloads.drawn_replicates(count), **options)
    return lambda: rate(count, *measure())


def rate(count: int, taken: float, note: str) -> str:
    """Replicates a second."""
    return f"{count / taken:,.{0 if count > 100 * taken else 1}f} a second {note}"


def study() -> Callable[[], str]:
    """Of the default, with no chunk given."""
    count = replicates_here(2048)
    run = functools.partial(nj.studies.study, KEY, ["linear_ws"], ["auto"], [0.1], replicates=count)
    (cell,) = run()
    return lambda: rate(count, seconds(run)[0], f"({cell.fdr:.3f} / {cell.power:.3f})")


def compiling(options: dict) -> Callable[[], str]:
    """The default, for 1,024 replicates; and the rate of that program."""

    def measure() -> str:
        if jax.default_backend() == "cpu" and not options:
            return "the same"
        start = time.perf_counter()
        run = many_fits(METHODS["auto"], 1024, options=options)
        return f"{time.perf_counter() - start:.0f} s, then {run()}"

    return measure


def recursion(_: jax.Array, data: Data) -> jax.Array:
    """One test a step."""
    return nj.steps.predictive_recursion(data.z, np.arange(len(data.z))[:, None]).mass


def discover(tests: int) -> Callable[[], str]:
    """A later call, with one covariate."""
    z, x, signal = workloads.simulate(tests, 1, _SLOPES, _INTERCEPT)
    note = errors(nj.discover(z, x=x).qvalue, signal)
    return lambda: f"{seconds(lambda: nj.discover(z, x=x).qvalue)[0]:.3g} s {note}"


def command_line(tests: int) -> Callable[[], str]:
    """The same from file to file, with a filled cache."""
    z, x, signal = workloads.simulate(tests, 1, _SLOPES, _INTERCEPT)
    folder = tempfile.TemporaryDirectory()
    table, out, cache = (Path(folder.name, name) for name in ("in.csv", "out.csv", "cache"))
    pl.DataFrame({"z": z, "x": x[:, 0]}).write_csv(table)
    command = "-m", "neurt_jax", "run", table, "--covariates", "x", "-o", out
    run_measured(*command, NEURT_CACHE_DIR=str(cache))

    def measure() -> str:
        with folder:
            taken = run_measured(*command, NEURT_CACHE_DIR=str(cache))[1]
            qvalue = pl.read_csv(out)["neurt_qvalue"].to_numpy()
        return f"{taken:.3g} s {errors(qvalue, signal)}"

    return measure


PAPER = loop_counts.RULES["`neurt_fdr`"]
JOBS: dict[str, Job] = {
    "`neurt_fdr`": lambda: one_fit(PAPER),
    "`Config.neurt_a()`": lambda: one_fit(METHODS["NeurT-FDRa"]),
    "`neurt_fdr`, vmap of 256": lambda: many_fits(PAPER, 256),
    "default": lambda: one_fit(METHODS["auto"]),
    "posterior rule, vmap of 1,024": lambda: many_fits(METHODS["posterior"], 1024),
    "masked rule, vmap of 1,024": lambda: many_fits(METHODS["masked"], 1024),
    "default, vmap of 1,024, compiling first": lambda: compiling(nj.GPU_OPTIONS),
    "the same without `GPU_OPTIONS`": lambda: compiling({}),
    "`study` of the default": study,
    "`fit_weighted`, 100 million tests": lambda: one_fit(METHODS["weighted"], 10**8),
    "predictive recursion, 32,768 steps": lambda: one_fit(recursion, 32_768),
    "`discover`, 30,000 tests": lambda: discover(30_000),
    "`discover`, 3 million tests": lambda: discover(3_000_000),
    "`neurt run`, 30,000 rows": lambda: command_line(30_000),
    "`neurt run`, 3 million rows": lambda: command_line(3_000_000),
}


def serve(name: str) -> None:
    """Compile, say so, and measure when told to."""
    measure = JOBS[name]()
    input("ready\n")
    print(measure())


def column(names: list[str], **variables: str) -> Iterator[str]:
    """Each job's result. As many compile at once as there are cores."""
    variables |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for first in range(0, len(names), cores := os.cpu_count() or 1):
        commands = [[sys.executable, __file__, "--serve", n] for n in names[first : first + cores]]
        servers = [subprocess.Popen(c, env=os.environ | variables, **pipes) for c in commands]
        for server in servers:
            server.stdout.readline()
        for server in servers:
            cell = server.communicate("\n")[0].strip() or "failed"
            print(f"{server.args[-1]}: {cell}", file=sys.stderr)
            yield cell


def main() -> None:
    """Print the hardware, the times, and the counts of loops."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a job's name")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    names, device = [name for name in JOBS if options.only in name], jax.devices()[0]
    columns = {} if device.platform == "cpu" else {device.device_kind: [*column(names)]}
    columns["CPU"] = [*column(names, JAX_PLATFORMS="cpu")]
    # Under another name, a CPU's times alone cannot take the place of an accelerator's.
    figure = "accelerator" if len(columns) > 1 else "no-accelerator"
    print_value(f"{figure}-machine", machine())
    print_table(figure, ["work", *columns], zip(names, *columns.values(), strict=True))
    return loop_counts.main()


if __name__ == "__main__":
    main()
