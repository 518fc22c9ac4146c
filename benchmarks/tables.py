"""The command line from file to file, on simulated GWAS tables. Needs an otherwise idle machine."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import print_machine, print_table, run_measured
from scipy import special

import neurt_jax as nj


def write_gwas(path: Path, n: int) -> None:
    """A table in PLINK 2's layout, with the truth. Common variants are likelier to be signals."""
    rng = np.random.default_rng(100)
    frequency = rng.uniform(0.01, 0.99, n)
    signal = rng.random(n) < special.expit(-3 - 6 * np.abs(frequency - 0.5))
    z = rng.normal(size=n) + 3 * signal * rng.choice([-1, 1], n)
    numbers = {"A1_FREQ": frequency, "BETA": z / 50, "T_STAT": z, "P": 2 * special.ndtr(-abs(z))}
    position = pl.int_range(n)
    pl.DataFrame(numbers).select(
        (1 + position * 22 // n).alias("#CHROM"),
        position.alias("POS"),
        pl.format("rs{}", position).alias("ID"),
        pl.all().round_sig_figs(6),
        TEST=pl.lit("ADD"),
        OBS_CT=50_000,
        SE=0.02,
        signal=pl.Series(signal),
    ).write_csv(path, separator="\t")


def row(n: int, rule: str) -> list[str]:
    """One run with a report, from an empty compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        table, out, report = (Path(folder) / name for name in ("in.tsv", "out.csv", "report.html"))
        # A child's peak memory starts from its parent's, so the parent must stay small.
        run_measured(__file__, "--rows", n, "--write", table)
        command = "-m", "neurt_jax", "run", table, "--rule", rule, "-o", out, "--report", report
        _, seconds, memory = run_measured(*command, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache")
        decisions = pl.scan_csv(out).select("neurt_rejected", "signal").collect(engine="streaming")
        size = report.stat().st_size / 1e6
        fdp, power = nj.studies.fdp_and_power(*decisions.to_numpy().T)
    return [
        f"{n:,}",
        rule,
        f"{seconds:.1f}",
        f"{memory:.2f}",
        f"{size:.2f}",
        f"{fdp:.3f} / {power:.3f}",
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7, help="of the largest table")
    parser.add_argument("--write", type=Path, help="only write that table here")
    options = parser.parse_args()
    if options.write:
        write_gwas(options.write, options.rows)
        return
    print_machine()
    seconds = np.median([run_measured("-m", "neurt_jax", "--help")[1] for _ in range(5)])
    print(f"neurt --help: {seconds:.2f} s")
    jobs = [(rows, rule) for rows in (10**6, options.rows) for rule in ("auto", "posterior")]
    header = ["rows", "rule", "seconds", "peak GB", "report MB", "FDP / power at 0.1"]
    print_table("File to file, with a report", header, (row(*job) for job in jobs))


if __name__ == "__main__":
    main()
