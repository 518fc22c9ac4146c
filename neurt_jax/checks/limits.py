"""What the checks agree on."""

from scipy import special

MIN_TESTS = 100
"""With fewer tests, densities cannot be estimated and BH is used."""
CHANCE = 1e-4
"""How rarely a check may fire on ordinary data by luck."""
SIGMAS = float(-special.ndtri(CHANCE))
USE_WEIGHTED = "use the weighted rule (--rule weighted --correction adaptive), the usual default"
