"""Airway from file to file, beside IHW in R. Needs an otherwise idle machine.

Each run gets a table of a new length, and the programs take turns.
"""

import argparse
import compileall
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
import polars as pl
from common import run_measured
from figures import print_table, print_value

import neurt_jax as nj

RULES = ("auto", "posterior", "masked")


def ours(folder: Path, rule: str, cache: str) -> float:
    """The seconds of one `neurt run`."""
    flags = "--covariates", "count", "--rule", rule, "-o", folder / "out.csv"
    command = "-m", "neurt_jax", "run", folder / "in.csv", *flags
    return run_measured(*command, NEURT_CACHE_DIR=str(folder / cache))[1]


def ihw(folder: Path) -> float:
    """The seconds of one Rscript."""
    script, start = Path(peers.__file__).with_name("file_ihw.R"), time.perf_counter()
    subprocess.run(["Rscript", script, folder / "in.csv", folder / "out.csv"], check=True)
    return time.perf_counter() - start


def main() -> None:
    """Print the medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    if "IHW" not in peers.installed():
        parser.error("the times are shares of IHW's, which is not installed")
    compileall.compile_dir(Path(nj.__file__).parent, quiet=1)  # As pip does on installing.
    airway, times = nj.datasets.airway(), {}
    table = pl.DataFrame({"pvalue": airway.p, "count": airway.x[:, 0]})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.write_csv(folder / "in.csv")
        for rule in RULES:
            ours(folder, rule, "filled")
        for number in range(rounds):
            table.head(-137 * (number + 1)).write_csv(folder / "in.csv")
            own = {"IHW": ihw(folder)}
            own |= {f"{rule}, filled cache": ours(folder, rule, "filled") for rule in RULES}
            own["auto, empty cache"] = ours(folder, "auto", f"empty{number}")
            for label, seconds in own.items():
                times.setdefault(label, []).append((seconds, seconds / own["IHW"]))
    rows = ([label, *(f"{v:.2f}" for v in np.median(runs, 0))] for label, runs in times.items())
    print_table("whole-process", ["run", "seconds", "share of IHW's"], rows)
    for cache in ("filled", "empty"):
        print_value(f"airway-{cache}", f"{np.median(times[f'auto, {cache} cache'], 0)[1]:.2f}")


if __name__ == "__main__":
    main()
