"""How often p-values of 0 are kept as tests, from the p-values alone, by what caused them.

A table has 500 to 20,000 tests, of which 2% to 30% are signals.
"""

import argparse
from collections.abc import Callable

import numpy as np
from common import STUDY_SEED
from figures import print_table
from scipy import special

from neurt_jax.analysis.inputs.pvalues import PValues
from neurt_jax.analysis.inputs.zeros import read_zeros

Rng = np.random.Generator


def statistics(rng: Rng, low: float, high: float, spread: float = 0.3) -> np.ndarray:
    """The sizes of z, for signals whose shifts are log-normal about a median in this range."""
    count = round(np.exp(rng.uniform(np.log(500), np.log(20_000))))
    shift = rng.uniform(low, high) * rng.lognormal(0, spread, count)
    return np.abs(rng.normal(size=count) + shift * (rng.random(count) < rng.uniform(0.02, 0.3)))


def p_of(z: np.ndarray) -> np.ndarray:
    """Two-sided."""
    return 2 * special.ndtr(-z)


def permuted(rng: Rng) -> np.ndarray:
    """Each test has its own count of permutations, as in GSEA."""
    p = p_of(statistics(rng, 2.5, 5))
    counts = rng.integers(300, 900, len(p))
    return rng.binomial(counts, p) / counts


def cut_off(rng: Rng) -> np.ndarray:
    """A program writes 0 under some limit of its own."""
    p = p_of(statistics(rng, 4, 8, 0.6))
    return np.where(p < 10.0 ** -rng.integers(6, 30), 0, p)


def filled(low: float, high: float, count: int) -> Callable[[Rng], np.ndarray]:
    """Zeros for tests that were not run, beside signals of this strength, to 3 figures or more."""

    def case(rng: Rng) -> np.ndarray:
        figures, p = rng.choice([3, 4, 6, 17]), p_of(statistics(rng, low, high, 0.2))
        return np.append(np.zeros(count), np.char.mod(f"%.{figures}g", p).astype(float))

    return case


CASES: dict[str, Callable[[Rng], np.ndarray]] = {
    "underflow in float64": lambda rng: p_of(statistics(rng, 3, 15, 0.9)),
    "underflow in float32": lambda rng: p_of(statistics(rng, 3, 9, 0.6)).astype("f4").astype(float),
    "1 less the distribution function": lambda rng: 2 - 2 * special.ndtr(statistics(rng, 3, 7)),
    "printed to 3 to 10 decimals": lambda rng: p_of(statistics(rng, 3, 6)).round(
        rng.integers(3, 11)
    ),
    "permutations": permuted,
    "a program's own limit": cut_off,
    **{
        f"{count:,} placeholders, {kind} signals": filled(*shifts, count)
        for kind, shifts in (("no", (0, 0)), ("weak", (2, 3)), ("strong", (4, 7)))
        for count in (3, 30, 1000)
    },
}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=STUDY_SEED)
    options, rows = parser.parse_args(), []
    rng = np.random.default_rng(options.seed)
    for name, case in CASES.items():
        with np.errstate(divide="ignore"):
            tables = (np.log(case(rng)) for _ in range(options.replicates))
            kept = [
                read_zeros(PValues(t)).unexplained is None for t in tables if t.min() == -np.inf
            ]
        rows.append([name, len(kept), f"{np.mean(kept):.0%}"])
    print_table("zeros", ["the zeros come from", "tables", "kept as tests"], rows)


if __name__ == "__main__":
    main()
