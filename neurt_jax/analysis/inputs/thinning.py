"""A sample of rows, for work on the host that need not see them all."""

import numpy as np


def sample_of(count: int, most: int) -> slice | np.ndarray:
    """At most ``most`` of so many places, in order. Even spacing would fall in with a pattern."""
    if count <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Such a sample of ``rows``."""
    return rows[sample_of(len(rows), most)]
