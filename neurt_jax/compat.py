"""SciPy's call, with covariates: swap one import, and add ``x``."""

import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from neurt_jax.analysis.inputs.columns import TableLike

__all__ = ["false_discovery_control"]


def false_discovery_control(
    ps: ArrayLike,
    axis: int | None = 0,
    method: Literal["bh", "by"] = "bh",
    x: "TableLike | None" = None,
) -> np.ndarray:
    """Adjust p-values as ``scipy.stats.false_discovery_control`` does, or with covariates.

    Without ``x`` the answer and the errors are SciPy's own. With it, each slice along ``axis`` gets
    the q-values of ``discover(p=..., x=...)``, whose warnings are raised as ``UserWarning``.

    Args:
        ps: p-values, from 0 to 1, with none missing.
        axis: The axis along which the tests of one family lie. With None all are one family, and
            the answer is flat.
        method: "bh" or "by". With ``x``, "bh" is our default rule, and "by" the weighted rule with
            that correction. The latter is proved only for independent folds, so for tests that
            depend on each other call ``discover`` with ``groups``.
        x: Covariates in the shape of ``ps``, with one more axis for several. Or anything that
            ``discover`` takes with a row for each test along ``axis``, which all slices share.

    Returns:
        The least FDR at which each test is a discovery, in the shape of ``ps``.

    Examples:
        >>> false_discovery_control([0.25, 0.0625, 0.75, 1.0]).tolist()
        [0.5, 0.25, 1.0, 1.0]
    """
    from scipy import stats  # Slow to import.

    plain = stats.false_discovery_control(ps, axis=axis, method=method)  # It checks the arguments.
    if x is None or np.size(plain) <= 1:
        return plain
    from neurt_jax.analysis.inputs.shapes import along
    from neurt_jax.api.discover import discover

    def qvalues(p: ArrayLike, covariates: "TableLike") -> np.ndarray:
        result = discover(p=p, x=covariates, correction="by" if method.lower() == "by" else None)
        said.update(dict.fromkeys(result.warnings))
        return result.qvalue

    said: dict[str, None] = {}
    adjusted: np.ndarray
    if axis is None or np.ndim(ps) == 1:
        adjusted = qvalues(ps, x).ravel()
    else:
        p = np.moveaxis(np.asarray(ps), axis, -1)
        adjusted = np.empty(p.shape)
        for place in np.ndindex(p.shape[:-1]):
            adjusted[place] = qvalues(p[place], along(x, np.shape(ps), axis, place))
        adjusted = np.moveaxis(adjusted, -1, axis)
    for warning in said:
        warnings.warn(warning, stacklevel=2)
    return adjusted
