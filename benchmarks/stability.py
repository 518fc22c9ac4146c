"""How far the default's list moves with the seed, the order of the rows, and the loss of one."""

import argparse
import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import splits
from common import SEEDS, data_file, discover, real_data
from figures import print_table
from scipy import stats

from neurt_jax.datasets import Dataset
from neurt_jax.studies import fdp_and_power, replicate

_CATEGORIES = 5
_HEADER = ["", "discoveries", "FDP", "another seed", "one row less", "shuffled"]
_HEADER += ["missed with a smaller p"]


def disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """The discoveries that are in one list only, over those that are in either."""
    return np.sum(first ^ second) / max(np.sum(first | second), 1)


def missed_with_smaller_p(p: np.ndarray, x: np.ndarray, rejected: np.ndarray) -> float:
    """Missed tests with a smaller p than a discovery of the same covariates, over discoveries."""
    kinds = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    largest = np.zeros(kinds.max() + 1)
    np.maximum.at(largest, kinds[rejected], p[rejected])
    return np.sum(~rejected & (p < largest[kinds])) / max(rejected.sum(), 1)


def rows_of(data: Dataset, rows: np.ndarray) -> Dataset:
    """Some rows, in this order."""
    z, p, x = (None if values is None else values[rows] for values in data[:3])
    return data._replace(z=z, p=p, x=x)


def measure(data: Dataset, signal: np.ndarray | None, seeds: Sequence[int]) -> list[float]:
    """The means of a row's cells. The row that goes is a discovery, which matters most."""
    results, rng, moved = [discover(data, seed=s) for s in seeds], np.random.default_rng(0), []
    for seed, result in zip(seeds[:2], results, strict=False):
        lost = rng.choice(np.flatnonzero(result.rejected)) if result.rejected.any() else 0
        for rows in (np.delete(np.arange(len(data.x)), lost), rng.permutation(len(data.x))):
            again = discover(rows_of(data, rows), seed=seed).rejected
            moved.append(disagreement(result.rejected[rows], again))
    lists = [result.rejected for result in results]
    return [
        np.mean(np.sum(lists, 1)),
        np.nan if signal is None else np.mean([fdp_and_power(r, signal)[0] for r in lists]),
        np.mean([disagreement(*pair) for pair in itertools.combinations(lists, 2)]),
        *np.reshape(moved, (-1, 2)).mean(0),
        np.mean([missed_with_smaller_p(r.p, data.x, r.rejected) for r in results]),
    ]


def cases(replicates: int) -> Iterator[tuple[str, list[float]]]:
    """The real tables, then splits with their covariates as they are and as categories."""
    datasets = real_data()
    for name in ("estrogen", "airway"):
        if name in datasets:
            yield name, measure(datasets[name], None, SEEDS)
    if not data_file(splits.CASES["leukaemia"].file):
        return
    scenario = splits.CASES["leukaemia"].scenario()
    draws = [jax.device_get(replicate(splits.KEY, scenario, i)) for i in range(replicates)]
    for name, covariates in {
        "leukaemia": lambda x: x,
        "leukaemia, by fifths of the sd": lambda x: np.eye(_CATEGORIES)[
            (stats.rankdata(x[:, 1]) * _CATEGORIES / (len(x) + 1)).astype(int)
        ],
    }.items():
        problems = ((Dataset(d.z, None, covariates(d.x), ()), d.signal) for d in draws)
        yield name, np.mean([measure(*problem, SEEDS[:3]) for problem in problems], 0).tolist()


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10, help="of the splits")
    rows = [
        [name, f"{count:,.0f}", "unknown" if np.isnan(fdp) else f"{fdp:.3f}"]
        + [f"{share:.1%}" for share in shares]
        for name, (count, fdp, *shares) in cases(parser.parse_args().replicates)
    ]
    print_table("stability", _HEADER, rows)


if __name__ == "__main__":
    main()
