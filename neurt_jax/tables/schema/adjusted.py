"""Cross-check a table's p-values by reproducing its column of adjusted p-values."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from neurt_jax.analysis.checks.corrections import SHORT_NAMES
from neurt_jax.analysis.checks.ranks import rank_correlations
from neurt_jax.analysis.checks.reproducing import Match, Pair
from neurt_jax.analysis.inputs.cells import tidy
from neurt_jax.errors import listing, quote
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.view import MAX_PARTS, View

_COLUMNS, _LABELS, _PAIRED_LABELS = 4, 8, 3
_PARTS, _PART_SIZE, _MOST = 50, 10, 0.8
_FEWEST, _FEWEST_TESTS = 3, 10
_STRONG = 1e-3
RANKED_EXCESS = 1.02
"""With more tests than this times the rows, some are missing, if the ranks bear the count out."""


class CrossCheck(NamedTuple):
    """What it takes to reproduce an adjusted column."""

    column: str
    match: Match | None = None
    """None if nothing does. Its count is of all the parts together."""
    shown: int = 0
    """How many of those tests are rows here."""
    ranked: bool = False
    """Whether every row's rank is borne out, so that any absent test is weaker than these."""
    bound: bool = False
    """Whether the count is only the least that there can have been."""
    placeholders: tuple[str, np.ndarray] | None = None
    """What marks the rows that were not adjusted for, and those rows."""
    parts: tuple[str, ...] = ()
    """The columns within whose values it was computed."""
    each: int | None = None

    @property
    def is_of_these_rows(self) -> bool:
        """Whether it shows an adjustment for no more tests than are here."""
        return self.match is not None and self.match.tests <= self.shown

    def verdict(self) -> tuple[str, str]:
        """What it says of the reading, and why."""
        column, match, how = quote(self.column), self.match, ""
        if match is None or self.bound:
            return "none", f"no adjustment of these p is shown to give {column}"
        if self.parts:
            how = f" within each {listing(self.parts)}"
        elif match.method == "bh" and match.tests < self.shown:
            how = f" times {match.tests / self.shown:.2f}"  # Storey's share of nulls.
        elif match.tests != self.shown:
            how = f" for {'about ' * (not match.is_certain)}{match.tests:,} tests"
        if not match.is_certain and match.tests > self.shown:
            return "consistent", f"{SHORT_NAMES[match.method]}{how} fits {column}"
        return "confirmed", f"{SHORT_NAMES[match.method]}{how} reproduces {column}"


def cross_check(
    view: View, p_name: str, log_p: np.ndarray, stack: tuple[str, ...]
) -> CrossCheck | None:
    """The simplest account of an adjusted column. ``stack`` may tell analyses apart."""
    p = np.where(view.kept, np.exp(log_p), np.nan)
    named, companion = _named(view, p_name)
    unnamed = [n for n in view.chances if n not in (p_name, *named) and _like(view, n, p)]
    accounts = (
        account
        for name in [*named[:_COLUMNS], *unnamed[:_COLUMNS]]
        for account in _accounts(view, name, p, view.finder.glance(name), stack, name == companion)
    )
    check = next(filter(None, accounts), CrossCheck(companion) if companion else None)
    if check is None or check.placeholders:
        return check
    return check._replace(placeholders=_unadjusted(view, check.column, p))


def only_raw(view: View, candidates: list[str]) -> str | None:
    """Of the candidates, or without any of all columns, the only one whose adjustment is here."""
    pool = [name for name in candidates or view.chances if names.role(name) in (None, "p")]
    values = {
        name: np.where(view.kept, view.finder.glance(name), np.nan)
        for name in view.chances[: 3 * _COLUMNS]
    }
    reproduced = {
        raw
        for raw, other in itertools.permutations(values, 2)
        if raw in pool
        and _like(view, other, values[raw])
        and (pair := Pair(values[raw], values[other])).size >= _FEWEST_TESTS
        and (pair.whole() or _counted(pair, bonferroni=False) or pair.within_small_groups())
    }
    return reproduced.pop() if len(reproduced) == 1 else None


def raw_beside(view: View, name: str) -> str | None:
    """The column of p-values of which this one is an adjustment within small groups."""
    others = (other for other in names.with_role("p", view.finder.names) if other != name)
    pairs = ((other, Pair(view.glance(other), view.glance(name))) for other in others)
    return next((other for other, pair in pairs if pair.within_small_groups()), None)


def _named(view: View, p_name: str) -> tuple[list[str], str | None]:
    """The columns that are named as adjusted, and first the one that belongs with the p."""
    columns = view.finder.names
    candidates = [name for name in names.with_role("adjusted", columns) if name != p_name]
    alone = len(candidates) == 1 and len(view.p_candidates()) <= 1
    companion = candidates[0] if alone else names.sibling(p_name, "adjusted", columns)
    candidates.sort(key=lambda name: name != companion)
    return candidates, None if companion == p_name else companion


def _like(view: View, name: str, p: np.ndarray) -> bool:
    """Whether a column is at least p and rises with it, as any adjustment does."""
    p, q = p[view.sample], view.glance(name)
    p, q = p[known := ~np.isnan(p + q)], q[known]
    if len(p) < _FEWEST or np.mean(q >= 0.95 * p) < 0.9 or not (q > 1.1 * p).any():
        return False
    return bool(rank_correlations(q[:, None], p)[0] > 0)


def _counted(pair: Pair, *, bonferroni: bool) -> Match | None:
    match = pair.counted(bonferroni=bonferroni)
    # Twice a one-sided p is no adjustment.
    return match if match and match.tests >= min(_FEWEST_TESTS, pair.size) else None


def _accounts(
    view: View, name: str, p: np.ndarray, q: np.ndarray, stack: tuple[str, ...], is_companion: bool
) -> Iterator[CrossCheck | None]:
    pair = Pair(p, q)
    bonferroni = is_companion and (view.layout.bonferroni or "bonf" in name.casefold())
    if not pair.tells:
        if bonferroni and pair.size and (pair.q == 1).all() and pair.p[0] > 0:
            yield CrossCheck(name, Match("bonferroni", int(1 / pair.p[0])), pair.size, bound=True)
        return
    if match := pair.whole():
        yield CrossCheck(name, match, pair.size, True)
    for mark, rows in _placeholders(view, p, q):
        if rows.any() and (match := Pair(p[~rows], q[~rows]).whole()):
            yield CrossCheck(name, match, match.tests, True, placeholders=(mark, rows))
    if match := _counted(pair, bonferroni=bonferroni):
        yield CrossCheck(name, match, pair.size, match.method == "bh")
    labels = view.labels[:_LABELS]
    splits = [stack, *zip(labels), *itertools.combinations(labels[:_PAIRED_LABELS], 2)]
    for columns in dict.fromkeys(filter(None, splits)):
        yield _within(view, name, p, q, columns, is_stack=columns == stack)
    if match := pair.scattered():
        yield CrossCheck(name, match, pair.size)


def _unadjusted(view: View, name: str, p: np.ndarray) -> tuple[str, np.ndarray] | None:
    """Rows with no adjusted p, unless they look like any weak tests, as behind DESeq2's filter."""
    q = view.finder.glance(name)
    rows, others = np.isnan(q) & ~np.isnan(p), ~np.isnan(q + p)
    if not (rows.any() and others.any()):
        return None
    remarks = (tidy(column).is_not_null().to_numpy() for column in view.searched)
    is_marked = rows[view.sample].any() and any((rows[view.sample] == r).all() for r in remarks)
    chance = np.mean(p[others] < _STRONG) + _STRONG
    are_strong = special.bdtrc(np.sum(p[rows] < _STRONG) - 1, rows.sum(), min(chance, 1)) < 0.01
    are_ones = rows.sum() >= _FEWEST and (p[rows] == 1).all()
    if are_strong or are_ones or (is_marked and rows.sum() < others.sum()):
        return f"{quote(name)} is missing", rows
    return None


def _placeholders(view: View, p: np.ndarray, q: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if view.layout.enrichment:
        return  # A term without overlap was tested, whatever its program counted.
    known = ~np.isnan(p + q)
    for name in view.labels[:_LABELS] if (q == 1).any() else ():
        labels = view.finder.frame[name].cast(pl.String).fill_null("")
        frame = pl.DataFrame({"label": labels, "q": q}).filter(known)
        idle = frame.group_by("label").agg(pl.min("q")).filter(q=1)["label"].sort().to_list()
        yield f"{name} is {listing(idle, 4)}", labels.is_in(idle).to_numpy() & known
    for fillers in ((1,), (0,), (0, 1)):
        yield f"p is {' or '.join(map(str, fillers))}", np.isin(p, fillers) & known


def _within(
    view: View, name: str, p: np.ndarray, q: np.ndarray, columns: tuple[str, ...], *, is_stack: bool
) -> CrossCheck | None:
    parts = view.parts(columns)
    if not 1 < len(parts) <= min(MAX_PARTS, view.kept.sum() / _PART_SIZE):
        return None
    tried: list[tuple[Pair, Match | None]] = []
    has_ranked_cut = False
    for rows in parts[:_PARTS]:
        if (pair := Pair(p[rows], q[rows])).tells:
            match = pair.whole() or _counted(pair, bonferroni=False)
            has_ranked_cut |= bool(
                match and match.method == "bh" and match.tests > RANKED_EXCESS * pair.size
            )
            # Any subset of one analysis, such as the genes that rise, is scattered through it.
            tried.append((pair, match or (pair.scattered() if is_stack else None)))
        if len(tried) == _FEWEST and not any(match for _, match in tried):
            return None
    matches = [(pair.size, match) for pair, match in tried if match]
    cut = any(match.tests > size for size, match in matches)
    # A cut part with few signals has too few runs to count by.
    if len(matches) < max(2, (0.5 if cut else _MOST) * len(tried)):
        return None
    shown, each = int(np.sum(~np.isnan(p + q))), max(match.tests for _, match in matches)
    tests = sum(match.tests for _, match in matches) + each * (len(parts) - len(matches))
    match = Match(matches[0][1].method, tests if cut else shown)
    ranked = has_ranked_cut if cut else match.method == "bh"
    return CrossCheck(name, match, shown, ranked, parts=columns, each=each)
