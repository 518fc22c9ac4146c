"""Several conditions that borrow from each other, beside mashr and BH for each."""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np
import peers
from common import STUDY_SEED
from figures import print_table
from shared_cases import Conditions, bh, cell, conditions, real_contrasts, scored

import neurt_jax as nj

_REAL = {("methylation", 20): 100, ("leukaemia", 5): 30}
_SIMULATED = {0.0: 20, 0.5: 20}


def borrowing(z: np.ndarray) -> np.ndarray:
    """Our discoveries, from one table of all the conditions."""
    tests, count = z.shape
    table = {
        "id": np.tile(np.arange(tests), count),
        "condition": np.repeat(np.arange(count), tests),
        "z": z.T.ravel(),
    }
    results = nj.discover_table(table, by="condition", borrow=True)
    return np.column_stack([result.rejected for result in results.values()])


def timed(method: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> tuple[np.ndarray, float]:
    """The discoveries, and the seconds that they took."""
    start = time.perf_counter()
    return method(z), time.perf_counter() - start


def rows_of(
    name: str, draw: Callable[[np.random.Generator], Conditions], count: int
) -> list[list[object]]:
    """A row for each method. A replicate's FDP and power are means over its conditions."""
    cases = [draw(np.random.default_rng([STUDY_SEED, 1, number])) for number in range(count)]
    borrowing(cases[0].z)  # Compiling is left out of the time, as is starting R.
    runs = {"BH for each": [timed(bh, z) for z, _ in cases]}
    runs["`--borrow`"] = [timed(borrowing, z) for z, _ in cases]
    if by_mashr := peers.mashr([z for z, _ in cases]):
        runs["mashr, s-value under 0.1"] = [
            (np.apply_along_axis(nj.steps.qvalues, 0, lfsr, xp=np) <= 0.1, seconds)
            for lfsr, seconds in by_mashr
        ]
        runs["mashr, lfsr under 0.05"] = [(lfsr < 0.05, seconds) for lfsr, seconds in by_mashr]
    return [
        [
            name,
            count,
            method,
            cell(
                np.mean([*map(scored, rejected.T, signal.T)], 0)
                for (rejected, _), (_, signal) in zip(found, cases, strict=True)
            ),
            f"{np.median([seconds for _, seconds in found]):.2f}",
        ]
        for method, found in runs.items()
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="the most for any case")
    most = parser.parse_args().replicates
    nj.use_cache()
    cases = [
        (f"correlation {r:g}", functools.partial(conditions, correlation=r), count)
        for r, count in _SIMULATED.items()
    ]
    cases += [(name, real_contrasts(name, size), count) for (name, size), count in _REAL.items()]
    rows = [
        row for name, draw, count in cases if draw for row in rows_of(name, draw, min(count, most))
    ]
    print_table("borrow", ["case", "replicates", "method", "FDR / power", "seconds"], rows)


if __name__ == "__main__":
    main()
