"""Evidence from a table's effects and statistics: the sides of p, and whether signs can be used."""

import numpy as np
from scipy import special

from neurt_jax.analysis.checks import signs as checks
from neurt_jax.analysis.checks.ranks import rank_correlations
from neurt_jax.analysis.checks.relation import EXACT, Relation, is_nearer_tail, relate, side_by_sign
from neurt_jax.analysis.inputs.rounding import Range, unrounded
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.view import View

_VAGUE = {"loose": 1, "unrelated": 2, None: 3}
_FEWEST = 10
_SELDOM = 0.01
_CERTAIN = np.log(1e-10)


def columns(view: View, p_name: str, effect: str | None = None) -> tuple[str | None, str | None]:
    """The effect and the standard error that were named, or else that go with a p."""
    named = view.choices.effect or effect, view.choices.se
    effect, se = (name and view.finder.column(name).name for name in named)
    effect = effect or view.beside(p_name, "effect", view.layout.effect)
    return effect, se or view.beside(p_name or effect or "", "se", view.layout.se)


def statistics(view: View, p_name: str, known: tuple[str, ...]) -> list[str]:
    """The column of one of these names that goes with a p. Among several p, its name must say."""
    if names.present(view.layout.p, [p_name]) or len(view.p_candidates()) == 1:
        return names.present(known, view.finder.names)[:1]
    return [*filter(None, [names.sibling(p_name, "statistic", view.finder.names)])]


def _ratios(
    view: View, p_name: str, effect: str | None, se: str | None, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Some rows of each z or t that the table gives, by the column that has its sign."""
    known = view.layout.stat if view.layout.name else names.STATISTIC_NAMES
    ratios = {name: view.signs(name, rows) for name in statistics(view, p_name, known)}
    if effect and se and effect not in ratios:
        ratios[effect] = view.ratio(effect, se, rows)
    return ratios


def relation(
    view: View, p_name: str, p: np.ndarray, effect: str | None, se: str | None
) -> tuple[Relation | None, str | None]:
    """How the sample's p relate to the other columns, and the column that showed it."""
    ratios = _ratios(view, p_name, effect, se, view.sample)
    p = without_zero_effects(p, view.signs(effect, view.sample)) if effect and ratios else p
    relations = [(_vetted(p, t), name) for name, t in ratios.items()]
    if effect and (side := side_by_sign(p, view.signs(effect, view.sample))):
        relations.append((side, effect))
    if not ratios and not (p > 0.5).any():
        searched = [effect] if effect else [column.name for column in view.searched]
        signed = {name: view.signs(name, view.sample) for name in searched}
        signed = {name: values for name, values in signed.items() if (values < 0).any()}
        relations += [("halved", name) for name in signed if is_nearer_tail(p, signed[name])]
    return min(relations, key=lambda pair: _VAGUE.get(pair[0], 0), default=(None, None))


def without_zero_effects(p: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """A statistic that is cut to 0 shows a test against a threshold, unless the effect is 0 too."""
    return np.where(effect == 0, np.nan, p)


def _vetted(p: np.ndarray, t: np.ndarray) -> Relation | None:
    """Among top hits, a shrunken effect passes for one tail. There, only an exact fit counts."""
    relation, known = relate(p, t), np.isfinite(p + t)
    if relation not in ("halved", "greater", "less") or p[known].max() >= 0.4:
        return relation
    return relation if checks.is_tail(unrounded(p[known]), unrounded(t[known])) else "loose"


def is_squared(view: View, p_name: str, name: str) -> bool:
    """Whether a column is a chi-square or an F: never negative, and the cause of p."""
    p, values = view.glance(p_name), view.glance(name)
    known = np.isfinite(p + values)
    if known.sum() < _FEWEST or (values < 0).any() or np.mean(values[known] > 0) < 0.3:
        return False
    return bool(rank_correlations(values[known, None], p[known])[0] < -0.9)


def bearing(
    view: View, p_name: str, log_p: np.ndarray, effect: str, se: str | None
) -> tuple[checks.Bearing | None, str]:
    """Whether a two-sided p tests the effect, and what showed it."""
    p, size = np.exp(log_p[view.sample]), np.abs(view.signs(effect, view.sample))
    for name in statistics(view, p_name, names.SQUARE_NAMES):
        values = view.glance(name)
        known = np.isfinite(p + values)
        # A column that is only called a statistic may be the size of a t.
        size_of_t = "stat" in name.casefold() and relate(p, values) == "two-sided"
        squared = is_squared(view, p_name, name) and not size_of_t
        if squared and not checks.is_square(unrounded(p[known]), unrounded(values[known])):
            return "joint", name
    error = view.glance(se) if se else np.nan * p
    if se and (known := np.isfinite(p + size + error) & (error > 0)).sum() >= _FEWEST:
        top, bottom = _effect_range(view, effect, known), unrounded(error[known])
        with np.errstate(all="ignore"):
            t = Range(top.low / bottom.high, top.high / bottom.low)
        return checks.bearing(unrounded(p[known]), t), se
    known = np.isfinite(p + size)
    return ("apart" if checks.ignores_size(p[known], size[known]) else None), effect


def _effect_range(view: View, effect: str, known: np.ndarray) -> Range:
    values, logs = view.glance(effect)[known], view.signs(effect, view.sample)[known]
    low, high = unrounded(values)
    if np.array_equal(values, logs):
        return Range(low, high)
    half = (high - low) / 2 / values
    return Range(np.maximum(np.abs(logs) - half, 0), np.abs(logs) + half)


def of_certain_rows(
    view: View, p_name: str, log_p: np.ndarray, effect: str | None, se: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows whose p claims certainty, those that other columns contradict, and bear out."""
    is_weak, is_strong = np.zeros((2, len(log_p)), bool)
    is_finite = np.isfinite(log_p) & view.kept
    if not (rows := np.flatnonzero((log_p < _CERTAIN) & view.kept)).size:
        return is_weak, is_strong
    p = np.where(log_p[view.sample] < _CERTAIN, np.nan, np.exp(log_p[view.sample]))
    usual, is_zero = _ratios(view, p_name, effect, se, view.sample), np.isneginf(log_p[rows])
    # A 0 is only under the table's least p, and by permutation may be well under the normal p.
    limit = np.where(is_zero, max(30 * np.exp(log_p[is_finite].min(initial=0)), 1e-8), 0.05)
    own = _ratios(view, p_name, effect, se, rows)
    ratios = [t for name, t in own.items() if relate(p, usual[name]) in EXACT]
    if not usual and is_zero.any():  # A statistic may go by any name.
        ratios = [view.finder.glance(name, rows) for name in _giving(view, p)]
    normal_p = [2 * special.ndtr(-np.abs(t)) for t in ratios]
    if normal_p:
        is_weak[rows] = np.all(normal_p > limit, axis=0)
        is_strong[rows] = np.any(normal_p <= limit, axis=0)
    if effect and (zeros := rows[is_zero]).size:  # Unless rounding or gaps give the like elsewhere.
        values, usual_effects = view.signs(effect, zeros), view.signs(effect, view.sample)[p > 0]
        strong = view.signs(effect, np.flatnonzero(is_finite & (log_p < np.log(0.01))))
        has_gaps = len(usual_effects) < _FEWEST or np.isnan(usual_effects).mean() > _SELDOM
        is_weak[zeros] |= (values == 0) & (np.sum(strong == 0) <= _SELDOM * len(strong))
        is_weak[zeros] |= np.isnan(values) & (not (has_gaps or np.isnan(strong).any()))
        if not normal_p:
            is_strong[zeros] = _are_as_large(values[~is_weak[zeros]], strong)
    return is_weak, is_strong


def _giving(view: View, p: np.ndarray) -> list[str]:
    """The signed columns of which the sample's p are the two-sided p-values."""
    samples = {column.name: view.glance(column.name) for column in view.searched}
    signed = {name: t for name, t in samples.items() if np.sum(t < 0) >= _FEWEST}
    return [name for name, t in signed.items() if relate(p, t) == "two-sided"]


def _are_as_large(effects: np.ndarray, others: np.ndarray) -> bool:
    """Whether most effects exceed the median of the others. An infinite one is a failed fit's."""
    others = np.abs(others[np.isfinite(others)])
    if not (len(effects) and len(others)):
        return False
    return bool(np.mean(np.isfinite(effects) & (np.abs(effects) > np.median(others))) > 0.5)
