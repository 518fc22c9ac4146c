"""Evidence that a table's rows were picked from more tests, by something that bears on p."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.errors import quote
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.view import View

_FRACTION = r"^\s*'?(\d+)\s*/\s*(\d+)\s*$"
_FEWEST, _FEWEST_GROUPS = 3, 20


class Overlaps(NamedTuple):
    """An enrichment table that lists no term without a gene of the list."""

    why: str
    terms: int | None
    """An estimate of how many terms there are in all."""


def _fractions(view: View) -> dict[str, np.ndarray]:
    """The columns of cells such as 3/45, each as two columns of numbers."""
    fractions = {}
    for column in view.searched:
        if column.dtype == pl.String and column.str.contains(_FRACTION).sum() > 0.5 * len(column):
            cells = view.finder.frame[column.name].str.extract_groups(_FRACTION).struct.unnest()
            fractions[column.name] = cells.cast(pl.Float64).to_numpy()[view.kept]
    return fractions


def missing_terms(view: View, log_p: np.ndarray) -> Overlaps | None:
    """Whether every listed term overlaps the list. Its p is then too small to be uniform."""
    if view.layout.name and not view.layout.enrichment:
        return None
    fractions, p = _fractions(view), np.exp(log_p[view.kept])
    if not fractions:
        why = f"{view.layout.name} lists no term without overlap"
        return Overlaps(why, None) if view.layout.enrichment and not (p == 1).any() else None
    (name, fraction), *others = sorted(fractions.items(), key=lambda f: np.nanmean(f[1][:, 1]))
    # clusterProfiler gives hits over the list's size, and the term's size over all genes.
    hits, sizes = fraction[:, 0], others[-1][1][:, 0] if others else fraction[:, 1]
    if (hits == 0).any():
        return None
    chance = _chance_of_a_hit(p[hits == 1], sizes[hits == 1])
    if chance is None and not (view.layout.enrichment or "overlap" in names.words(name)):
        return None
    why = f"{quote(name)} shows that terms without overlap are absent"
    if chance is None:
        return Overlaps(why, None)
    # Each listed term stands for all those of its size that might have been (Horvitz-Thompson).
    sizes = np.where(sizes > 0, sizes, np.nanmedian(sizes))
    return Overlaps(why, round(np.sum(1 / (1 - (1 - chance) ** sizes))))


def _chance_of_a_hit(p: np.ndarray, sizes: np.ndarray) -> float | None:
    """With one hit, p is 1 - (1 - chance) ** size. None unless such terms agree on the chance."""
    known = (p > 0) & (p < 1) & (sizes > 0)
    if known.sum() < _FEWEST:
        return None
    low, chance, high = np.quantile(1 - (1 - p[known]) ** (1 / sizes[known]), [0.25, 0.5, 0.75])
    # Stacked lists differ in size, and so in their chances.
    return float(chance) if high < 1.5 * low else None


def best_of_each(view: View, log_p: np.ndarray) -> str | None:
    """The column of phenotypes, if each has a single row of a QTL scan and nearly all are small."""
    layout = view.layout
    name = view.finder.first(layout.groups)
    if name is None or layout.minima or layout.id == layout.groups or not layout.effect:
        return None
    groups, p = view.finder.frame[name].filter(view.kept), np.exp(log_p[view.kept])
    single = len(groups) >= _FEWEST_GROUPS and groups.n_unique() == len(groups)
    return name if single and np.mean(p > 0.5) < 0.1 else None
