"""The paper's pattern step: which binary tags occur together in the top discoveries."""

import heapq
from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.records import Analysis, strongest
from neurt_jax.errors import InputError

_MAX_TAGS = 2000  # Only this many of the most frequent tags are combined.


class Pattern(NamedTuple):
    """Tags that occur together."""

    tags: tuple[str, ...]
    discoveries: int
    """How many of the top discoveries have all the tags."""
    share: float
    lift: float
    """``share``, over the share of all tests that have the tags."""


def frequent(result: Analysis, size: int = 2, top: int = 100, most: int = 10) -> list[Pattern]:
    """The ``most`` frequent patterns of this ``size`` in the ``top`` discoveries."""
    if size not in (2, 3) or top < 1 or most < 1:
        raise InputError(f"size must be 2 or 3, and top and most positive; got {size, top, most}")
    matrix, names = result.covariates.matrix, result.covariates.names
    ranked = (np.cumsum(result.tested) - 1)[strongest(result, result.rejected)]
    chosen = matrix[ranked[:top]]
    tags = result.covariates.tags()
    tags = tags[np.argsort(-chosen[:, tags].sum(0), kind="stable")[:_MAX_TAGS]]
    chosen = chosen[:, tags]
    pairs = np.triu(chosen.T @ chosen, 1)
    best: list[tuple[int, tuple[int, ...]]] = []
    for flat in np.argsort(-pairs, axis=None, kind="stable"):
        i, j = divmod(int(flat), len(tags))
        # A triple is no more frequent than its pairs, so the search can stop here.
        if pairs[i, j] <= (best[-1][0] if len(best) == most else 0):
            break
        itemsets: list[tuple[int, tuple[int, ...]]] = [(int(pairs[i, j]), (i, j))]
        if size == 3:
            counts = (chosen[:, i] * chosen[:, j]) @ chosen[:, j + 1 :]
            itemsets = [(int(c), (i, j, k)) for k, c in enumerate(counts, j + 1) if c]
        best = heapq.nlargest(most, best + itemsets, key=lambda item: item[0])

    def describe(count: int, members: tuple[int, ...]) -> Pattern:
        columns, share = np.sort(tags[list(members)]), count / len(chosen)
        overall = float(matrix[:, columns].all(1).mean())
        return Pattern(tuple(names[c] for c in columns), count, share, share / overall)

    return [describe(*item) for item in best]
