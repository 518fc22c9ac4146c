"""Times of this checkout over those of another, taking turns. Needs an otherwise idle machine."""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tables
import workloads
from common import print_machine, print_table, run_measured

HERE = Path(__file__).parents[1]
FITS = {"posterior fit, linear_ws": 2, "posterior fit, airway": 1, "masked fit, 10,000,000 x 10": 1}


def warm(name: str, checkout: Path) -> float:
    """The seconds of a compiled fit."""
    output = run_measured(workloads.__file__, name, PYTHONPATH=str(checkout))[0]
    return json.loads(output.splitlines()[-1])["warm"]


def file_to_file(table: Path, checkout: Path) -> float:
    """The seconds of `neurt run`, from an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-P", "-m", "neurt_jax", "run", table, "-o", table.with_name("out.csv")
        return run_measured(*command, PYTHONPATH=str(checkout), JAX_COMPILATION_CACHE_DIR=cache)[1]


def compare(seconds: Callable[[Path], float], other: Path, rounds: int) -> list[str]:
    """The two medians, and their ratio."""
    theirs, ours = np.median([[seconds(other), seconds(HERE)] for _ in range(rounds)], 0)
    return [f"{value:.2f}" for value in (theirs, ours, ours / theirs)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the top folder of the other checkout")
    other = parser.parse_args().other.resolve()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        tables.write_gwas(table := Path(folder) / "in.tsv", 10**6)
        jobs = {name: (lambda c, name=name: warm(name, c), count) for name, count in FITS.items()}
        jobs["a million rows, file to file"] = lambda c: file_to_file(table, c), 2
        rows = ([name, *compare(job, other, count)] for name, (job, count) in jobs.items())
        print_table("Seconds", ["work", "the other", "this", "ratio"], rows)


if __name__ == "__main__":
    main()
