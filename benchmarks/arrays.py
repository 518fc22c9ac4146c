"""`discover` on up to a hundred million tests with one covariate. Needs an otherwise idle machine.

Each size has a process of its own, after a million tests have filled the cache.
"""

import argparse
import tempfile
import time

import numpy as np
from common import run_measured
from figures import print_table, print_value
from scipy import special

import neurt_jax as nj
from neurt_jax.blocks import spans


def one_run(n: int) -> None:
    """Print the seconds, the FDP and the power. z and x are float64, and count as memory."""
    rng = np.random.default_rng(100)
    z, x, signal = rng.normal(size=n), rng.normal(size=n), np.empty(n, bool)
    for rows in spans(n):
        signal[rows] = own = rng.random(len(x[rows])) < special.expit(x[rows] - 3.5)
        z[rows] += 2.5 * own * rng.choice([-1, 1], len(own))
    nj.use_cache()
    discover, start = nj.discover, time.perf_counter()
    rejected = discover(z, x=x).rejected
    print(time.perf_counter() - start, *nj.studies.fdp_and_power(rejected, signal))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=10**8, help="the most")
    parser.add_argument("--once", action="store_true", help="only run that many, here")
    options = parser.parse_args()
    if options.once:
        return one_run(options.tests)
    found = {}
    with tempfile.TemporaryDirectory() as cache:
        for n in (10**6, options.tests // 100, options.tests // 10, options.tests):
            output, _, memory = run_measured(
                __file__, "--once", "--tests", n, NEURT_CACHE_DIR=cache
            )
            found[n] = [memory, *map(float, output.split()[-3:])]
    tenth = found[options.tests // 10][1]
    rows = (
        [f"{n:,}", f"{s:.1f}", f"{s / tenth:.2f}", f"{memory:.2f}", f"{fdp:.3f} / {power:.3f}"]
        for n, (memory, s, fdp, power) in found.items()
    )
    print_table("large-arrays", ["tests", "seconds", "ratio", "peak GB", "FDP / power"], rows)
    memory, seconds, *_ = found[options.tests]
    return print_value("largest-arrays", f"{seconds:.0f} s and {memory:.1f} GB")


if __name__ == "__main__":
    main()
