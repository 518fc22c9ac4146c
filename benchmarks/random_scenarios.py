"""Each rule's worst FDR and mean power, over scenarios that are drawn at random.

The tests are independent, so a list's expected FDP is the mean of its true local FDRs. That has
about half the error of a count of its nulls. Each rule's worst scenarios are then measured again on
more replicates, and new ones, since the largest of many estimates is too large.

Finished scenarios are saved as they come, so the same command resumes a run.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import numpy as np
from common import HEADINGS, RESULTS, STUDY_SEED, mean_and_error
from figures import print_table, print_value

import neurt_jax as nj
from neurt_jax.studies import METHODS, Data, random_scenario

KEY, ALPHA = jax.random.key(STUDY_SEED), 0.1
RULES = ("BH", "auto", "posterior", "masked")
_FIRST, _AGAIN, _WORST = 6, 32, 6  # Replicates in each look, and scenarios in the second.


class Shape(NamedTuple):
    """Scenarios of one shape share a compiled program."""

    tests: int
    covariates: int
    numbers: range


# The defaults were tuned on numbers from 1,000.
SHAPES = Shape(2000, 8, range(100)), Shape(2000, 40, range(100, 130))


@functools.partial(jax.jit, static_argnums=0)
def draw(shape: Shape, number: int, replicate: int) -> tuple[jax.Array, Data]:
    """A key for the methods, and the data."""
    key, data_key = jax.random.split(jax.random.fold_in(jax.random.fold_in(KEY, number), replicate))
    scenario = random_scenario(number, tests=shape.tests, covariates=shape.covariates)
    return key, scenario(data_key)


@functools.cache
def compiled(rule: str) -> nj.studies.Method:
    """Once for each rule."""
    return jax.jit(METHODS[rule])


def outcomes(rule: str, shape: Shape, number: int, replicates: range) -> np.ndarray:
    """Each replicate's expected FDP and power, given its data."""
    store = nj.FolderStore(RESULTS / "random_scenarios")
    label = repr((rule, shape.tests, shape.covariates, number, replicates))
    if label not in store:
        rows = []
        for replicate in replicates:
            key, data = draw(shape, number, replicate)
            qvalue, lfdr = (
                np.asarray(compiled(rule)(key, data)),
                np.asarray(data.oracle_lfdr, float),
            )
            if np.isnan(qvalue).any():
                raise RuntimeError(f"{rule} failed on replicate {replicate} of scenario {number}")
            found = lfdr[qvalue <= ALPHA]
            rows.append([found.sum() / max(len(found), 1), (1 - found).sum() / (1 - lfdr).sum()])
        store[label] = rows
    return np.array(store[label])


def measure(rule: str, shape: Shape) -> tuple[float, float, np.ndarray]:
    """The mean FDR and power, and the FDPs of the worst scenario."""
    first = np.array([outcomes(rule, shape, n, range(_FIRST)).mean(0) for n in shape.numbers])
    suspects = (shape.numbers[place] for place in np.argsort(-first[:, 0])[:_WORST])
    again = [outcomes(rule, shape, n, range(_FIRST, _FIRST + _AGAIN))[:, 0] for n in suspects]
    return *first.mean(0), max(again, key=np.mean)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    rules, rows, powers = parser.parse_args().rules, [], {}
    for shape in SHAPES:
        for rule in rules:
            fdr, power, worst = measure(rule, shape)
            powers[rule] = powers.get(rule, 0) + power * len(shape.numbers)
            cells = f"{fdr:.3f}", mean_and_error(worst), f"{power:.3f}"
            rows.append([shape.covariates, len(shape.numbers), HEADINGS.get(rule, rule), *cells])
    header = ["covariates", "scenarios", "rule", "mean FDR", "worst FDR", "mean power"]
    print_table("random-scenarios", header, rows)
    if {"BH", "auto", "posterior"} <= {*rules}:
        share = (powers["auto"] - powers["BH"]) / (powers["posterior"] - powers["BH"])
        print_value("share-of-gain", f"{share:.1%}")


if __name__ == "__main__":
    main()
