"""`fit` here and at other git revisions: its first call, and a warm one. Needs an idle machine.

Each revision has a process of its own, and they take turns.
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import workloads
from figures import print_table

import neurt_jax as nj

HERE = Path(__file__).resolve().parents[1]
DATA = {
    "linear_ws": (workloads.linear_ws, "two-sided"),
    "airway": (workloads.airway_z, "unsigned"),
}


def serve(name: str) -> None:
    """For each line of input, fit and print the seconds."""
    draw, alternative = DATA[name]
    data, config = jax.device_put(draw()), nj.Config(alternative=alternative)
    fit = functools.partial(nj.fit, workloads.KEY, *data, config=config)
    for _ in sys.stdin:
        start = time.perf_counter()
        jax.block_until_ready(fit())
        print(time.perf_counter() - start, flush=True)


def started(checkout: Path | str, name: str, script: str = __file__) -> subprocess.Popen:
    """A process that serves from this checkout, with no cache of compiled programs."""
    command, pipe = [sys.executable, script, "--serve", name], subprocess.PIPE
    variables = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables)


def seconds(server: subprocess.Popen) -> float:
    """Of one fit."""
    print(file=server.stdin, flush=True)
    return float(server.stdout.readline())


@contextlib.contextmanager
def checked_out(revision: str) -> Iterator[str]:
    """A folder that holds the package as it was."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", revision, "neurt_jax"], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield folder


def compare(revision: str, name: str, processes: int, calls: int) -> Iterator[list[str]]:
    """Rows for the first call and for later ones: the medians there and here, and of the ratios."""
    first, warm = [], []
    with checked_out(revision) as other:
        for _ in range(processes):
            with started(other, name) as old, started(HERE, name) as new:
                rounds = [(seconds(old), seconds(new)) for _ in range(calls + 1)]
            first, warm = first + rounds[:1], warm + rounds[1:]
    for call, pairs in (("first", first), ("warm", warm)):
        medians = np.median([(old, new, new / old) for old, new in pairs], 0)
        yield [f"{name}, {call}", revision, *(f"{value:.2f}" for value in medians)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="by default, the last release and the first")
    parser.add_argument("--rounds", type=int, default=25, help="of warm fits")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    rows = [*compare(options.revision or "ad61166", "linear_ws", 5, max(options.rounds // 5, 1))]
    rows += [*compare(options.revision or "5f48be5", "airway", 1, options.rounds)][1:]
    return print_table("against", ["call", "revision", "there, s", "now, s", "ratio"], rows)


if __name__ == "__main__":
    main()
