"""Evidence from a table's effects and statistics: the sides of p, and what a sign is good for."""

import numpy as np

from neurt_jax.analysis.checks import signs as checks
from neurt_jax.analysis.checks.ranks import rank_correlations
from neurt_jax.analysis.checks.relation import Relation, relate, side_by_sign
from neurt_jax.analysis.inputs.rounding import Range, unrounded
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.user_choices import UserChoices
from neurt_jax.tables.schema.view import View

_VAGUE = {"loose": 1, "unrelated": 2, None: 3}
_FEWEST = 10
_SELDOM = 0.01


def columns(view: View, p_name: str, choices: UserChoices) -> tuple[str | None, str | None]:
    """The effect and the standard error that were named, or else that go with a p."""
    effect, se = (name and view.finder.column(name).name for name in (choices.effect, choices.se))
    return (
        effect or view.beside(p_name, "effect", view.layout.effect),
        se or view.beside(p_name, "se", view.layout.se),
    )


def _statistics(view: View, p_name: str, known: tuple[str, ...]) -> list[str]:
    # With several p, a lone statistic may belong to any of them.
    alone = names.present(view.layout.p, [p_name]) or len(view.p_candidates()) == 1
    return names.present(known, view.finder.names)[:1] if alone else []


def _ratio(view: View, effect: str, se: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        return view.signs(effect, view.sample) / view.glance(se)


def relation(
    view: View, p_name: str, log_p: np.ndarray, effect: str | None, se: str | None
) -> tuple[Relation | None, str | None]:
    """How p relates to the other columns, and the column that showed it."""
    p = np.exp(log_p[view.sample])
    known = view.layout.stat if view.layout.name else names.Z_NAMES + names.T_NAMES
    ratios = [(view.glance(name), name) for name in _statistics(view, p_name, known)]
    if effect and se:
        ratios.append((_ratio(view, effect, se), effect))
    relations = [(_vetted(p, t), name) for t, name in ratios]
    if effect and (side := side_by_sign(p, view.signs(effect, view.sample))):
        relations.append((side, effect))
    return min(relations, key=lambda pair: _VAGUE.get(pair[0], 0), default=(None, None))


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
    for name in _statistics(view, p_name, names.SQUARE_NAMES):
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


def contradictions(view: View, log_p: np.ndarray, effect: str | None) -> np.ndarray:
    """Rows with p = 0 and no effect at all, unless rounding or gaps give the like elsewhere."""
    contradicted = np.zeros(len(log_p), bool)
    if effect is None or not (zeros := np.flatnonzero(np.isneginf(log_p) & view.kept)).size:
        return contradicted
    strong = np.flatnonzero((log_p < np.log(0.01)) & np.isfinite(log_p) & view.kept)
    effect_signs, others = view.signs(effect, zeros), view.signs(effect, strong)
    contradicted[zeros] = (effect_signs == 0) & (np.sum(others == 0) <= _SELDOM * len(others))
    usual = view.signs(effect, view.sample)[np.isfinite(log_p[view.sample])]
    if len(usual) >= _FEWEST and np.isnan(usual).mean() <= _SELDOM and not np.isnan(others).any():
        contradicted[zeros] |= np.isnan(effect_signs)
    return contradicted
