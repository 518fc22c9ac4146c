"""Replicates a second under vmap, here and at another git revision. Needs an idle machine.

Each revision has a process of its own, and they take turns.
"""

import argparse
import sys
import time

import jax
import numpy as np
import workloads
from against import HERE, checked_out, started
from common import HEADINGS
from figures import print_table

import neurt_jax as nj

REPLICATES = 20


def serve(method: str) -> None:
    """For each line of input, run the replicates, and print their rate, FDR and power."""
    keys, data = workloads.drawn_replicates(REPLICATES)
    run = jax.jit(jax.vmap(nj.studies.METHODS[method]))
    for _ in sys.stdin:
        start = time.perf_counter()
        qvalue = jax.block_until_ready(run(keys, data))
        rate = REPLICATES / (time.perf_counter() - start)
        fdp, power = jax.vmap(nj.studies.fdp_and_power)(qvalue <= 0.1, data.signal)
        print(rate, fdp.mean(), power.mean(), flush=True)


def compare(revision: str, method: str, rounds: int) -> list[str]:
    """The medians there and here, and of the ratios. The first round compiles, and is left out."""
    turns = []
    with (
        checked_out(revision) as other,
        started(other, method, __file__) as old,
        started(HERE, method, __file__) as new,
    ):
        for server in (old, new) * (rounds + 1):
            print(file=server.stdin, flush=True)
            turns.append(server.stdout.readline().split())
    there, here = np.array(turns[2:], float).reshape(rounds, 2, 3).swapaxes(0, 1)
    cells = ("{:.1f} ({:.3f} / {:.3f})".format(*np.median(rows, 0)) for rows in (there, here))
    return [HEADINGS[method], *cells, f"{np.median(here[:, 0] / there[:, 0]):.2f}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="ad61166")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    rows = [compare(options.revision, method, options.rounds) for method in ("posterior", "auto")]
    print_table("throughput-against", ["rule", options.revision, "this source", "ratio"], rows)
    header = ["rule", "replicates a second (FDR / power)"]
    return print_table("throughput", header, [row[::2] for row in rows])


if __name__ == "__main__":
    main()
