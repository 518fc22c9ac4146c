"""FDR and power of the covariate tests.

Of 30 covariates of 8,000 tests, three matter, and a fourth correlates with them at 0.7.
"""

import argparse

import numpy as np
from common import STUDY_SEED, mean_and_error
from figures import print_table
from scipy import special

import neurt_jax as nj

TESTS, COVARIATES, SLOPES = 8000, 30, np.array([1.0, -0.8, 0.6])


def one_replicate(rng: np.random.Generator) -> list[float]:
    """FDP and power over the covariates, and whether the fourth was found."""
    x = rng.normal(size=(TESTS, COVARIATES))
    score = x[:, :3] @ SLOPES
    x[:, 3] = 0.7 * score / np.linalg.norm(SLOPES) + 0.51**0.5 * x[:, 3]
    signal = rng.random(TESTS) < special.expit(score - 2)
    result = nj.discover(rng.normal(size=TESTS) + 2.5 * signal * rng.choice([-1, 1], TESTS), x=x)
    found = np.array([test.qvalue <= 0.1 for test in result.covariate_tests()])
    return [*map(float, nj.studies.fdp_and_power(found, np.arange(COVARIATES) < 3)), found[3]]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    count, rng = parser.parse_args().replicates, np.random.default_rng(STUDY_SEED)
    fdp, power, fourth = np.array([one_replicate(rng) for _ in range(count)]).T
    row = mean_and_error(fdp), f"{power.mean():.3f}", f"{fourth.sum():.0f} of {count}"
    print_table("covariate-tests", ["FDR", "power", "the correlated one found"], [row])


if __name__ == "__main__":
    main()
