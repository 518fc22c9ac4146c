"""Pictures of a `Result`. Each function takes matplotlib axes, or makes them, and returns them.

Examples:
    >>> import numpy as np, neurt_jax as nj
    >>> nj.plots.qq(nj.discover(p=np.linspace(0.01, 1, 50))).get_xlabel()
    'expected -log10 p'
"""

from neurt_jax.plots.covariates import boundary, covariate_tests, importance, strata, weights
from neurt_jax.plots.findings import discoveries, manhattan, qq, volcano
from neurt_jax.plots.fitted import densities, learnt_null, training

__all__ = [  # noqa: RUF022 (by subject)
    "discoveries", "qq", "volcano", "manhattan",
    "densities", "learnt_null", "training",
    "strata", "boundary", "weights", "importance", "covariate_tests",
]  # fmt: skip
