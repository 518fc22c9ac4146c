"""Simulated PLINK 2 tables from file to file, beside polars with SciPy's BH.

Needs an otherwise idle machine. The programs take turns.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import peers
import polars as pl
from common import run_measured
from figures import print_table
from scipy import special

import neurt_jax as nj

_SAMPLES, _INTERVALS = 50_000, 100_000


def write_gwas(path: Path, n: int) -> None:
    """The table, the truth and some random intervals. Common variants are likelier signals."""
    rng, row, bases = np.random.default_rng(100), pl.int_range(n), pl.Series([*"ACGT"])
    frequency, base = rng.uniform(0.01, 0.99, n), rng.integers(4, size=n)
    signal = rng.random(n) < special.expit(-3 - 6 * np.abs(frequency - 0.5))
    z = rng.normal(size=n) + 3 * signal * rng.choice([-1, 1], n)
    se = (2 * frequency * (1 - frequency) * _SAMPLES) ** -0.5
    columns = {
        "#CHROM": 1 + row * 22 // n,
        "POS": 1 + 613 * (row % (n // 22 + 1)),
        "ID": pl.format("rs{}", row),
        "REF": bases.gather(base),
        "ALT": bases.gather((base + 1) % 4),
        "A1": bases.gather((base + 1) % 4),
        "A1_FREQ": frequency,
        "TEST": pl.lit("ADD"),
        "OBS_CT": _SAMPLES,
        "BETA": z * se,
        "SE": se,
        "T_STAT": z,
        "P": 2 * special.ndtr(-np.abs(z)),
    }
    table = pl.select(**columns).with_columns(pl.col(pl.Float64).round_sig_figs(6))
    table.write_csv(path, separator="\t")
    np.save(path.with_suffix(".npy"), signal)
    start = rng.integers(613 * n // 22, size=_INTERVALS)
    ends = {"start": start, "end": start + rng.integers(200, 3000, _INTERVALS)}
    bed = pl.DataFrame({"on": [f"chr{k}" for k in rng.integers(1, 23, _INTERVALS)], **ends})
    bed.write_csv(path.with_suffix(".bed"), separator="\t", include_header=False)


def measured(folder: Path, *flags: object) -> list[float]:
    """Seconds, peak GB, FDP and power: of `neurt run` with these flags, or else of the peer."""
    table, out = folder / "in.tsv", folder / "out.tsv"
    out.unlink(missing_ok=True)
    command = Path(peers.__file__).with_name("file_bh.py"), table, out
    if flags:
        command = "-m", "neurt_jax", "run", table, "-o", out, *flags
    _, seconds, memory = run_measured(*command, NEURT_CACHE_DIR=str(folder / "cache"))
    # A child's peak memory starts from its parent's, so the parent must stay small.
    return [seconds, memory, *map(float, run_measured(__file__, "--judge", out)[0].split()[-2:])]


def judge(out: Path) -> None:
    """Print the FDP and the power of an output."""
    qvalue = pl.scan_csv(out, separator="\t").select("^.*qvalue$").collect().to_series().to_numpy()
    print(*nj.studies.fdp_and_power(qvalue <= 0.1, np.load(out.with_name("in.npy"))))


def main() -> None:
    """Print the medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", type=Path, help="only write such a table here")
    parser.add_argument("--judge", type=Path, help="only print the FDP and power of this output")
    options = parser.parse_args()
    if options.write or options.judge:
        return write_gwas(options.write, options.rows) if options.write else judge(options.judge)
    default, peer = ("--rule", "auto"), "polars and SciPy's BH"
    annotated = f"auto, with {_INTERVALS:,} intervals"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = {"auto": default, "posterior": ("--rule", "posterior")}
        jobs["auto, with a report"] = *default, "--report", folder / "report.html"
        jobs[annotated] = *default, "--annotate", folder / "in.bed"
        run_measured(__file__, "--rows", options.rows // 5, "--write", folder / "in.tsv")
        for label in ("auto", "posterior", annotated):
            measured(folder, *jobs[label])
        run_measured(__file__, "--rows", options.rows, "--write", folder / "in.tsv")
        turns = (), default, jobs[annotated]
        runs = [[measured(folder, *flags) for flags in turns] for _ in range(options.rounds)]
        found = dict(zip((peer, "auto", annotated), np.median(runs, 0), strict=True))
        found |= {label: measured(folder, *jobs[label]) for label in jobs if label not in found}
    base = found[peer]
    rows = (
        [
            label,
            f"{s:.1f}",
            f"{s / base[0]:.2f}",
            f"{m:.2f}",
            f"{m / base[1]:.2f}",
            f"{f:.3f} / {p:.3f}",
        ]
        for label, (s, m, f, p) in found.items()
    )
    header = [f"{options.rows:,} rows", "seconds", "ratio", "peak GB", "ratio", "FDP / power"]
    return print_table("large-table", header, rows)


if __name__ == "__main__":
    main()
