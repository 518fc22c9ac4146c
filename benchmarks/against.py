"""A warm `fit` of airway, here and at another git revision. Needs an otherwise idle machine.

Each has a process of its own, and they take turns.
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import workloads
from figures import print_table

import neurt_jax as nj

HERE = Path(__file__).resolve().parents[1]


def serve() -> None:
    """For each line of input, fit and print the seconds."""
    data = jax.device_put(workloads.airway_z())
    fit = functools.partial(nj.fit, workloads.KEY, *data, config=nj.Config(alternative="unsigned"))
    for _ in sys.stdin:
        start = time.perf_counter()
        jax.block_until_ready(fit())
        print(time.perf_counter() - start, flush=True)


def started(checkout: Path | str) -> subprocess.Popen:
    """A process that serves from this checkout."""
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables)


def seconds(server: subprocess.Popen) -> float:
    """Of one fit."""
    print(file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    """Print the medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "revision", nargs="?", default="5f48be5", help="by default, the first release"
    )
    parser.add_argument("--rounds", type=int, default=25)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    with contextlib.ExitStack() as stack:
        other = stack.enter_context(tempfile.TemporaryDirectory())
        files = subprocess.check_output(["git", "archive", options.revision, "neurt_jax"], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", other], input=files, check=True)
        servers = [stack.enter_context(started(checkout)) for checkout in (other, HERE)]
        _, *warm = ([*map(seconds, servers)] for _ in range(options.rounds + 1))
    row = [f"{v:.2f}" for v in np.median([(old, new, new / old) for old, new in warm], 0)]
    return print_table("warm-fit", [f"at {options.revision}, s", "now, s", "ratio"], [row])


if __name__ == "__main__":
    main()
