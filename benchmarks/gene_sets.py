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
from shared_cases import TESTS, bh, cell, scored
from splits import CASES

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power, replicate

SETS, USEFUL, COEXPRESSED, _USEFUL_SIZE, _SIGNAL_SHARE = 699, 5, 35, 120, 0.5
_MODULES, _OTHER_SETS, _SET_SIZE, _MODULE_REPLICATES = 60, 440, 50, 100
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


def with_sets(
    table: dict[str, np.ndarray], sets: list[np.ndarray], path: Path, **settings: str
) -> np.ndarray:
    """The discoveries, with these sets of rows in a file at ``path``."""
    lines = (f"set{i}\t\t" + "\t".join(f"g{g}" for g in s) for i, s in enumerate(sets))
    path.write_text("\n".join(lines))
    table = table | {"gene": [f"g{i}" for i in range(len(table["z"]))]}
    return nj.discover_table(table, annotate=path if sets else None, **settings).rejected


def modules_row(correlation: float, useful: int, count: int, seed: int, path: Path) -> list[object]:
    """500 sets of 50. The first 60 share noise, and half of the last few sets' rows are signals."""
    runs = []
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        module = rng.permutation(TESTS) % _MODULES
        sets = [np.flatnonzero(module == i) for i in range(_MODULES)]
        sets += [rng.choice(TESTS, _SET_SIZE, replace=False) for _ in range(_OTHER_SETS)]
        signal = rng.random(TESTS) < 0.03
        for rows in sets[len(sets) - useful :]:
            signal[rows] |= rng.random(_SET_SIZE) < _SIGNAL_SHARE
        z = correlation**0.5 * rng.normal(size=_MODULES)[module]
        z += (1 - correlation) ** 0.5 * rng.normal(size=TESTS) + signal * rng.choice([-3, 3], TESTS)
        found = bh(z), with_sets({"z": z}, [], path), with_sets({"z": z}, sets, path)
        runs.append([scored(rejected, signal) for rejected in found])
    return [correlation, useful, *map(cell, zip(*runs, strict=True))]


def measure(name: str, count: int, seed: int, path: Path) -> list[str]:
    """FDR / power with each kind of sets, on the same replicates."""
    scenario, runs = CASES[name].scenario(), []
    file = np.load(data_file(CASES[name].file))
    samples = np.log1p(file["y"] / file["y"].mean(0)) if file["kind"] == "counts" else file["y"]
    for number in range(count):
        data = jax.device_get(replicate(jax.random.key(seed), scenario, number))
        table = {"z": data.z}
        table |= {f"x{i}": column for i, column in enumerate(data.x.T)}
        rng = np.random.default_rng([seed, number])
        for sets in draw_sets(rng, data.x[:, 0], data.signal, stats.zscore(samples, 1)):
            runs.append(fdp_and_power(with_sets(table, sets, path, covariates="x*"), data.signal))
    fdp, power = np.reshape(runs, (count, len(KINDS), 2)).T
    has_signals = CASES[name].share > 0
    cells = zip(map(mean_and_error, fdp), power.mean(1), strict=True)
    return [name, str(count), *(f + f" / {p:.3f}" * has_signals for f, p in cells)]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    replicates = {"methylation": 100, "leukaemia": 50, "pickrell": 30}
    parser.add_argument("--cases", nargs="*", choices=CASES, default=[*replicates])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=STUDY_SEED)
    options = parser.parse_args()
    nj.use_cache()
    with tempfile.TemporaryDirectory() as folder:
        path, count = Path(folder, "sets.gmt"), options.replicates or _MODULE_REPLICATES
        cases = (0, 0), (0.5, 0), (0.9, 0), (0.5, USEFUL)
        header = ["correlation", "useful sets", "BH", "without the sets", "with them"]
        print_table("modules", header, (modules_row(*c, count, options.seed, path) for c in cases))
        rows = [
            measure(name, options.replicates or replicates[name], options.seed, path)
            for name in options.cases
            if data_file(CASES[name].file)
        ]
    if rows:
        print_table("gene-sets", ["case", "replicates", *KINDS], rows)


if __name__ == "__main__":
    main()
