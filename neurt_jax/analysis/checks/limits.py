"""The thresholds and the advice that several checks share."""

from scipy import special

from neurt_jax.options import options

MIN_TESTS = 100
"""With fewer tests, densities cannot be estimated and BH is used."""
MAX_CHECKED = 250_000
"""More tests would tell the checks no more."""
CHANCE = 1e-4
"""How rarely a check may fire on ordinary data by luck."""
SIGMAS = float(-special.ndtri(CHANCE))


def use_weighted() -> str:
    """The remedy for most faults of the other rules."""
    chosen = options(rule="weighted", correction="adaptive")
    return f"use the weighted rule ({chosen}), the usual default"
