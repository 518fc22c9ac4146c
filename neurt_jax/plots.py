"""Pictures of a `Result`. Each function takes matplotlib axes, or makes them, and returns them.

Examples:
    >>> import numpy as np, neurt_jax as nj
    >>> nj.plots.qq(nj.discover(p=np.linspace(0.01, 1, 50))).get_xlabel()
    'expected -log10 p'
"""

from neurt_jax.report.plots import (
    boundary,
    covariate_tests,
    densities,
    discoveries,
    importance,
    learnt_null,
    manhattan,
    qq,
    strata,
    training,
    volcano,
    weights,
)

__all__ = [  # noqa: RUF022 (by subject)
    "discoveries", "qq", "volcano", "manhattan",
    "densities", "learnt_null", "training",
    "strata", "boundary", "weights", "importance", "covariate_tests",
]  # fmt: skip
