"""Find p-values that were given as z."""

import numpy as np

from neurt_jax.errors import InputError
from neurt_jax.options import option

_SURE = 25  # Even the sizes of so many nulls all lie under 1 less than once in 10,000 times.
_NARROW = 0.5  # Under a stated null this narrow, they may.


def check_not_p(z: np.ndarray, null_sd: float) -> list[str]:
    """Refuse z that all lie from 0 to 1, or warn of them if they are few."""
    if z.min() < 0 or not 0 < z.max() <= 1:
        return []
    message = (
        f"every z lies between 0 and 1, as p-values do; if that is what they are, use {option('p')}"
    )
    if null_sd > _NARROW and len(np.unique(z)) >= _SURE:
        raise InputError(message)
    return [message]
