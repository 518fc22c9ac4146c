"""The pictures of a result, which users reach as `neurt_jax.plots`."""

from neurt_jax.report.plots.covariates import covariate_tests, importance, strata, weights
from neurt_jax.report.plots.decision_boundary import boundary
from neurt_jax.report.plots.findings import discoveries, manhattan, qq, volcano
from neurt_jax.report.plots.fitted import controls, densities, learnt_null, training

__all__ = [  # noqa: RUF022 (by subject)
    "discoveries", "qq", "volcano", "manhattan",
    "densities", "learnt_null", "controls", "training",
    "strata", "boundary", "weights", "importance", "covariate_tests",
]  # fmt: skip
