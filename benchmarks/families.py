"""The FDR of families: in simulations, with linked loci, and on a CRISPR screen with controls."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import polars as pl
from common import SEEDS, STUDY_SEED, data_file, mean_and_error, run_measured
from figures import print_table
from scipy import ndimage, signal

import neurt_jax as nj
from neurt_jax.studies import DataInFamilies, fdp_and_power

_VARIANTS, _CAUSAL, _LINKAGE, _SHIFT = 20_000, 25, 0.9, 6.0
_WIDTHS = (20, 100, 400)  # In variants.


def by_discover(_: jax.Array, data: DataInFamilies) -> np.ndarray:
    """The q-value of each test's family."""
    return nj.discover(data.z, x=data.x, families=data.family).families.qvalue[data.family]


def nested_rows(replicates: int) -> Iterator[list[object]]:
    """Ours, plain Simes, and two lists of rows that are read as lists of families."""
    methods = {
        "the default, with `families`": by_discover,
        "plain Simes and BH": "Simes and BH",
        "the families that hold one of the default's rows": lambda _, d: (
            nj.discover(d.z, x=d.x).qvalue
        ),
        "the families that hold one of BH's rows": "BH",
    }
    key = jax.random.key(STUDY_SEED)
    for cell in nj.studies.study(key, ["nested"], methods, [0.1], replicates=replicates):
        fdr, power = (
            f"{cell.fdr:.3f} ({cell.fdr_se:.3f})",
            f"{cell.power:.3f} ({cell.power_se:.3f})",
        )
        yield [cell.method, fdr, power]


def linked_variants(number: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A table whose neighbours share their noise and their effects; and its causal variants."""
    rng = np.random.default_rng([STUDY_SEED, number])
    position, causal = np.arange(_VARIANTS), rng.choice(_VARIANTS, _CAUSAL, replace=False)
    noise = signal.lfilter([(1 - _LINKAGE**2) ** 0.5], [1, -_LINKAGE], rng.normal(size=_VARIANTS))
    effect = _SHIFT * rng.choice([-1, 1], _CAUSAL) @ _LINKAGE ** np.abs(position - causal[:, None])
    return {"chr": position // 2000, "pos": position % 2000 + 1, "z": effect + noise}, causal


def loci_row(width: int, replicates: int) -> list[object]:
    """A window is true if it holds a causal variant; or if it or a neighbour does."""
    rows = []
    for number in range(replicates):
        table, causal = linked_variants(number)
        rejected = nj.discover_table(table, loci=width).families.rejected
        holds = np.bincount(causal // width, minlength=len(rejected)) > 0
        near = ndimage.binary_dilation(holds)
        rows.append([*fdp_and_power(rejected, holds), fdp_and_power(rejected, near)[0]])
    strict, power, loose = np.array(rows, float).T
    return [width, mean_and_error(strict), mean_and_error(loose), f"{power.mean():.3f}"]


def screen_row(table: Path, flags: str, seeds: range) -> list[object]:
    """The command line's genes at each seed, against the authors' two lists."""
    counts, shares = [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out.csv")
            arguments = table, *flags.split(), "--seed", seed, "-o", out
            run_measured("-m", "neurt_jax", "run", *arguments, "--alternative", "less")
            rows = pl.read_csv(out, infer_schema_length=None)
        column = "neurt_family_rejected" if "--families" in flags else "neurt_rejected"
        genes = rows.group_by("gene", "kind").agg(found=pl.col(column).any())
        counts.append(genes["found"].sum())
        shares.append([genes.filter(kind=k)["found"].mean() for k in ("essential", "nonessential")])
    ranges = (f"{min(share):.1%} to {max(share):.1%}" for share in zip(*shares, strict=True))
    return [
        f"`{flags}`" if flags else "none: any guide counts",
        f"{np.median(counts):,.0f}",
        *ranges,
    ]


def main() -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    nj.use_cache()
    print_table("nested", ["list", "FDR of families", "power"], nested_rows(replicates))
    header = ["variants in a window", "FDR", "FDR if a neighbour counts as true", "power"]
    print_table("linked-loci", header, (loci_row(width, replicates) for width in _WIDTHS))
    if table := data_file("hap1_guides.csv.gz"):
        runs = "--controls kind=control --families gene", "--families gene", ""
        rows = (screen_row(table, flags, SEEDS[:replicates]) for flags in runs)
        print_table(
            "screen", ["flags", "genes found", "of the essential", "of the nonessential"], rows
        )


if __name__ == "__main__":
    main()
