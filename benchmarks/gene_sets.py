"""What hundreds of gene sets cost when they are of no use, and what a few useful ones gain."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from common import STUDY_SEED, data_file, mean_and_error
from figures import print_table
from scipy import stats
from splits import CASES

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power, replicate

SETS, USEFUL, COEXPRESSED, _USEFUL_SIZE, _SIGNAL_SHARE = 699, 5, 35, 120, 0.5
KINDS = ("no sets", "useless sets", "5 of them useful", "35 co-expressed", "all co-expressed")


def draw_sets(
    rng: np.random.Generator, mean: np.ndarray, signal: np.ndarray, samples: np.ndarray
) -> Iterator[list[np.ndarray]]:
    """Of each kind. Like real pathways, the useless ones favour genes with a high mean."""
    count, favour = len(mean), stats.rankdata(mean) ** 2
    sizes = rng.lognormal(4, 0.8, SETS).clip(10, count // 10).astype(int)
    useless = [rng.choice(count, size, False, favour / favour.sum()) for size in sizes]
    correlations = samples[rng.choice(count, SETS)] @ samples.T
    chance = np.where(signal, _SIGNAL_SHARE / max(signal.sum(), 1), (1 - _SIGNAL_SHARE) / count)
    size = min(_USEFUL_SIZE, count // 20)
    yield []
    yield useless
    yield useless[USEFUL:] + [
        rng.choice(count, size, False, chance / chance.sum()) for _ in range(USEFUL)
    ]
    coexpressed = [np.argsort(-row)[:size] for row, size in zip(correlations, sizes, strict=True)]
    yield useless[COEXPRESSED:] + coexpressed[:COEXPRESSED]
    yield coexpressed


def measure(name: str, count: int, seed: int, path: Path) -> list[str]:
    """FDR / power with each kind of sets, on the same replicates."""
    scenario, runs = CASES[name].scenario(), []
    file = np.load(data_file(CASES[name].file))
    samples = np.log1p(file["y"] / file["y"].mean(0)) if file["kind"] == "counts" else file["y"]
    for number in range(count):
        data = jax.device_get(replicate(jax.random.key(seed), scenario, number))
        table = {"gene": [f"g{i}" for i in range(len(data.z))], "z": data.z}
        table |= {f"x{i}": column for i, column in enumerate(data.x.T)}
        rng = np.random.default_rng([seed, number])
        for sets in draw_sets(rng, data.x[:, 0], data.signal, stats.zscore(samples, 1)):
            lines = (f"set{i}\t\t" + "\t".join(f"g{g}" for g in s) for i, s in enumerate(sets))
            path.write_text("\n".join(lines))
            result = nj.discover_table(table, covariates="x*", annotate=path if sets else None)
            runs.append(fdp_and_power(result.rejected, data.signal))
    fdp, power = np.reshape(runs, (count, len(KINDS), 2)).T
    has_signals = CASES[name].share > 0
    cells = zip(map(mean_and_error, fdp), power.mean(1), strict=True)
    return [name, str(count), *(f + f" / {p:.3f}" * has_signals for f, p in cells)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    replicates = {"methylation": 100, "leukaemia": 50, "pickrell": 30}
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*replicates])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=STUDY_SEED)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            measure(
                name, options.replicates or replicates[name], options.seed, Path(folder, "sets.gmt")
            )
            for name in options.cases
            if data_file(CASES[name].file)
        ]
    if rows:
        print_table("gene-sets", ["case", "replicates", *KINDS], rows)


if __name__ == "__main__":
    main()
