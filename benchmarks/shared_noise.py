"""FDR and power when a covariate shares its noise with the tests."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from common import STUDY_SEED
from figures import print_table
from shared_cases import TESTS, Conditions, bh, cell, conditions, real_contrasts, scored

import neurt_jax as nj

_CORRELATIONS = (-0.7, -0.3, 0.0, 0.3, 0.5, 0.7, 0.9)
_REAL = {("methylation", 20): 400, ("leukaemia", 5): 300, ("leukaemia", 3): 300}
_FEWER = 4  # The other columns get this many times fewer replicates.
_ROWS_OF_A_GENE = 30


def study_row(
    name: str, draw: Callable[[np.random.Generator], Conditions], count: int, seed: int
) -> list[object]:
    """The first condition is tested, with the others as covariates."""
    runs: list[list[list[float]]] = [[], [], [], []]
    for number in range(count):
        z, signal = draw(np.random.default_rng([seed, number]))
        others = {f"other {i}": column for i, column in enumerate(z.T[1:])}
        found = [bh(z[:, 0]), nj.discover(z[:, 0], x=others).rejected]
        if number < count / _FEWER:
            found.append(nj.discover(z[:, 0], x=others, trust=[*others]).rejected)
            found.append(nj.discover(z[:, 0], x=np.abs(z[:, 1:])).rejected)
        for of_method, rejected in zip(runs, found, strict=False):
            of_method.append(scored(rejected, signal[:, 0]))
    return [name, count, *map(cell, runs)]


def listed_hits(rng: np.random.Generator, correlation: float) -> dict[str, Any]:
    """The covariate marks another study's tests with p under 0.05 and a large fold change."""
    signal = rng.random(TESTS) < 0.1
    effect = signal * rng.choice([-2.5, 2.5], TESTS)
    noise, own = rng.normal(size=(2, TESTS))
    other = np.abs(effect + correlation * noise + (1 - correlation**2) ** 0.5 * own)
    listed = (other > 1.96) & (other * rng.lognormal(-1, 0.3, TESTS) > 0.7)
    return {"z": effect + noise, "signal": signal, "x": listed, "unchecked": {"trust": "x"}}


def rows_of_genes(rng: np.random.Generator, correlation: float) -> dict[str, Any]:
    """A gene's rows are correlated, are all signals or all null, and have its five covariates."""
    genes = TESTS // _ROWS_OF_A_GENE
    gene = rng.permutation(TESTS) % genes
    signal = (rng.random(genes) < 0.1)[gene]
    noise = correlation**0.5 * rng.normal(size=genes)[gene]
    noise += (1 - correlation) ** 0.5 * rng.normal(size=TESTS)
    x = rng.normal(size=(genes, 5))[gene]
    unchecked = {"groups": np.arange(TESTS)}
    return {"z": 2.5 * signal + noise, "signal": signal, "x": x, "unchecked": unchecked}


def unmendable_row(
    name: str, draw: Callable[..., dict[str, Any]], correlation: float, count: int, seed: int
) -> list[object]:
    """With the checks, and with the covariates taken as they are."""
    runs: list[list[list[float]]] = [[], [], []]
    for number in range(count):
        case = draw(np.random.default_rng([seed, number]), correlation)
        fit = functools.partial(nj.discover, case["z"], x=case["x"])
        found = [bh(case["z"]), fit().rejected]
        if number < count / _FEWER:
            found.append(fit(**case["unchecked"]).rejected)
        for of_method, rejected in zip(runs, found, strict=False):
            of_method.append(scored(rejected, case["signal"]))
    return [name, correlation, *map(cell, runs)]


def main() -> None:
    """Print the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="of each simulation")
    parser.add_argument("--seed", type=int, default=STUDY_SEED)
    options = parser.parse_args()
    count, seed = options.replicates, options.seed
    nj.use_cache()
    rows = [
        study_row(f"correlation {r:g}", functools.partial(conditions, correlation=r), count, seed)
        for r in _CORRELATIONS
    ]
    rows += [
        study_row(f"{name}, {size} a group", draw, replicates * count // 100, seed)
        for (name, size), replicates in _REAL.items()
        if (draw := real_contrasts(name, size))
    ]
    header = ["case", "replicates", "BH", "default", "taken as they are", "without their signs"]
    print_table("other-studies", header, rows)
    cases = [("a list of hits", listed_hits, r) for r in (0, 0.5, 0.7, 1)]
    cases += [("rows of genes", rows_of_genes, r) for r in (0, 0.3, 0.9)]
    rows = [unmendable_row(*case, count, seed) for case in cases]
    print_table("unmendable", ["case", "correlation", "BH", "default", "unchecked"], rows)


if __name__ == "__main__":
    main()
