"""Find categorical covariates that only name the groups."""

import numpy as np

from neurt_jax.analysis.inputs.encoding import Covariates
from neurt_jax.analysis.inputs.groups import Groups
from neurt_jax.errors import quote


def check_categories(covariates: Covariates, groups: Groups, rows: slice | np.ndarray) -> list[str]:
    """Warn if most of these tests are in categories that occur in one group only.

    A category that several groups share is learnt from the others, even if it is constant in each.
    """
    warnings, numbers, start = [], groups.numbers[rows], 0
    for rule in (*covariates.encoding.x, *covariates.encoding.aux):
        columns = range(start, start + len(rule.levels or ()))
        by_category = (numbers[covariates.matrix[rows, column] > 0] for column in columns)
        confined = sum(len(part) for part in by_category if len(part) and not np.ptp(part))
        if 2 * confined > len(numbers):
            warnings.append(
                f"most tests have a category of covariate {quote(rule.name)} that occurs in only "
                f"one of the groups ({quote(groups.name)}). A group's prior is learnt from the "
                "other groups, so a covariate that is constant within groups in this way can say "
                "nothing about a held-out group. Give features that describe the groups instead, "
                "or leave it out"
            )
        start += len(rule.features)
    return warnings
