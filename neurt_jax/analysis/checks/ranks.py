"""Ranks, which several checks use. SciPy's are slow to import."""

import numpy as np


def ranks(values: np.ndarray) -> np.ndarray:
    """Mean ranks down each column, from 0 to 1."""
    result = np.empty(values.shape)
    for column, out in zip(np.atleast_2d(values.T), np.atleast_2d(result.T), strict=True):
        _, place, counts = np.unique(column, return_inverse=True, return_counts=True)
        out[:] = (np.cumsum(counts) - counts / 2)[place] / len(column)
    return result


def rank_correlations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Spearman's correlation of each column with ``target``; 0 where it is undefined."""
    if len(target) < 2:
        return np.zeros(columns.shape[1])
    column_ranks, other = ranks(columns) - 0.5, ranks(target) - 0.5
    return (
        other
        @ column_ranks
        / np.maximum(np.linalg.norm(column_ranks, axis=0) * np.linalg.norm(other), 1e-12)
    )
