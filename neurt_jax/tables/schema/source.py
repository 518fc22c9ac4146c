"""Which columns hold the statistic."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.adjusted import is_multiple
from neurt_jax.analysis.checks.relation import EXACT, relate
from neurt_jax.analysis.inputs import student
from neurt_jax.analysis.inputs.pvalues import PValues
from neurt_jax.analysis.inputs.statistics import ONE_SIDED
from neurt_jax.analysis.inputs.student import Student
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import Blank, option, options
from neurt_jax.tables.io.table import is_number
from neurt_jax.tables.schema import adjusted, names, scale, signs
from neurt_jax.tables.schema.view import View

_FINER = 1.2  # A column is less rounded than another if it has so many times its distinct values.
_LISTED = 12


class Source(NamedTuple):
    """The statistic as the table gives it."""

    name: str
    label: str
    why: str
    p: PValues
    """For a z, the p that stands beside it, or else its own."""
    z: np.ndarray | None = None
    effect: str | None = None
    """A z that was passed over, and still gives the sign."""
    signs: np.ndarray | None = None
    """Which of two one-sided p is the smaller."""
    adjusted: tuple[str, np.ndarray] | None = None
    """The name and the logs of the p that an adjusted column is made from, if those are others."""
    student: Student | None = None
    warning: str = ""
    assumed: bool = False
    """Whether it is a ratio that was taken for a z, as nothing gives degrees of freedom."""


def find_source(view: View) -> Source:
    """The column that the user named, or else the best guess."""
    finder, layout, choices = view.finder, view.layout, view.choices
    if sum(name is not None for name in (choices.z, choices.p, choices.t)) > 1:
        raise InputError(f"give only one of {option('z')}, {option('p')} and {option('t')}")
    if choices.p is not None and choices.df is None:
        return _p(view, finder.column(choices.p).name, "you named it")
    if choices.p is not None:
        raise InputError(f"{option('df')} goes with {option('t')}; p-values allow for it already")
    if (name := choices.t if choices.z is None else choices.z) is not None:
        return _z_or_t(view, finder.column(name).name, "you named it", is_t=choices.z is None)
    why = f"as in {layout.name} tables" if layout.name else "from the column's name"
    z, candidates = finder.first(names.Z_NAMES), view.p_candidates()
    if choices.df is not None:
        return _without_p(view, why)
    if len(sides := names.present(layout.sides, finder.names)) == 2:
        both = _both_sides(view, sides, why)
        if choices.alternative in ONE_SIDED:
            source = _p(view, sides[choices.alternative == "greater"], why)
            has_own = names.sibling(source.name, "adjusted", finder.names)
            return source if has_own else source._replace(adjusted=both.adjusted)
        return both
    if z is not None and not layout.name:
        alone = len(candidates) != 1
        return _z_or_t(view, z, why) if alone else _z_or_p(view, z, candidates[0])
    if len(candidates) == 1:
        logs = [c for c in finder.names if names.scale(c) != "p" and c != candidates[0]]
        logged = names.sibling(candidates[0], "p", logs)
        if logged and _is_finer(view.glance(logged), view.glance(candidates[0])):
            return _p(view, logged, f"it has more digits than {quote(candidates[0])}")
        return _p(view, candidates[0], why)
    if name := adjusted.only_raw(view, candidates):
        return _p(view, name, "the one column of which another is the adjustment")
    if candidates:
        raise _several_p(view, candidates)
    return _without_p(view, why)


def _is_finer(values: np.ndarray, other: np.ndarray) -> bool:
    return len(np.unique(np.abs(values))) > _FINER * len(np.unique(other))


def _several_p(view: View, candidates: list[str]) -> InputError:
    """What is known of each. The best are those that test an effect, other than an intercept."""
    facts, merits = [], {}
    for name in candidates[:_LISTED]:
        p, (effect, se) = view.glance(name), signs.columns(view, name)
        p = p if names.scale(name) == "p" else 10 ** -np.abs(p)
        relation, column = signs.relation(view, name, p, effect, se)
        is_intercept = "intercept" in names.words(name)
        known = f"{np.sum(p < 0.05) / max(np.sum(p >= 0), 1):.0%} under 0.05"
        if column and relation:
            known += f", {'agrees' if relation in EXACT else 'does not agree'} with {quote(column)}"
        facts.append(f"{quote(name)} ({known}{', of an intercept' * is_intercept})")
        merits[name] = not is_intercept, relation in EXACT
    best = [options(p=name) for name in merits if merits[name] == max(merits.values())]
    advice = f"use {best[0]}" if len(best) == 1 else f"run it for each: {' or '.join(best)}"
    facts += [listing(candidates[_LISTED:], 100)] * (len(candidates) > _LISTED)
    return InputError(f"cannot tell which p-values are wanted; {advice}. It has {'; '.join(facts)}")


def _without_p(view: View, why: str) -> Source:
    """A t with its degrees of freedom, or else an estimate over its standard error."""
    columns, (effect, se) = view.finder.names, signs.columns(view, "")
    others = names.with_role("adjusted", columns) + names.with_role("posterior", columns)
    t, is_named = view.finder.first(names.T_NAMES), view.choices.effect and view.choices.se
    if t and not is_named and (_df(view, t) or names.is_t(t)):
        return _z_or_t(view, t, why, is_t=True)
    # Beside s-values or adjusted p alone, the estimates may have been shrunk.
    if effect and se and (is_named or view.choices.df is not None or not others):
        df, label = _df(view, effect), f"{quote(effect)} over {quote(se)}"
        why = "there is no p" + f"; errors are taken as normal, without {option('df')}" * (not df)
        source = _standardised(effect, label, why, view.ratio(effect, se), df)
        return source._replace(assumed=not df)
    problem = "cannot tell which column holds the statistic;"
    if others:
        problem = f"the table has no raw p-values, only {listing(others)}, which are already "
        problem += "adjusted; export the raw ones, or"
    way = f"{option('z')} or {option('p')}"
    raise InputError(f"{problem} name the statistic with {way}. The columns are {listing(columns)}")


def _df(view: View, name: str) -> tuple[str, np.ndarray] | None:
    """The degrees of freedom that were given, or that stand beside a column, and their name."""
    stated, finder = str(view.choices.df), view.finder
    if is_number(stated) or stated.lower() == "inf":
        return stated, np.full(finder.frame.height, float(stated.replace(",", ".")))
    column = view.beside(name, "df") if view.choices.df is None else finder.column(stated).name
    return (column, finder.numbers(column)) if column else None


def _standardised(
    name: str, label: str, why: str, values: np.ndarray, df: tuple[str, np.ndarray] | None
) -> Source:
    t = df and student.checked(values, df[1], df[0])
    z = student.t_as_z(*t) if t else values
    label += f", as t with the degrees of freedom {quote(df[0])}" if df else ""
    p = PValues(special.log_ndtr(-np.abs(z)) + math.log(2))
    return Source(name, f"z from {label}", why, p, z, student=t or None)


def _z_or_t(view: View, name: str, why: str, *, is_t: bool = False) -> Source:
    """Beside degrees of freedom, a statistic is a t unless its name says that it is a z."""
    is_z = names.present(names.Z_NAMES, [name]) and not is_t and view.choices.df is None
    df, values = None if is_z else _df(view, name), view.glance(name)
    if is_t and df is None:
        raise InputError(
            f"the t statistics in {quote(name)} need their degrees of freedom; give a column or "
            f"a number with {options(df=Blank('N'))}, or {options(z=name)} if there are very many"
        )
    if df and not names.is_t(name) and (values > 0).sum() > _LISTED and not (values < 0).any():
        raise InputError(
            f"column {quote(name)} is never negative, so it may be a chi-square or an F, and no t; "
            f"give its p-values with {option('p')}"
        )
    source = _standardised(name, quote(name), why, view.finder.numbers(name), df)
    if len(candidates := view.p_candidates()) != 1 or names.scale(candidates[0]) != "p":
        return source
    relation = relate(p := view.glance(p_name := candidates[0]), values)
    if relation in ("loose", "conservative") and signs.is_squared(view, p_name, name):
        raise InputError(
            f"column {quote(name)} is no z: it is never negative, and {quote(p_name)} shows "
            f"it to be a chi-square or an F; use {options(p=p_name)}"
        )
    if relation in (None, "unrelated", "loose"):
        return source
    few = not df and relation == "two-sided" and student.implied_df(values, special.ndtri(p / 2))
    if isinstance(few, np.ndarray):
        warning = f"{quote(name)} was read as z, but {quote(p_name)} shows it to be a t with "
        warning += f"about {np.median(few):.0f} degrees of freedom; use {options(p=p_name)}"
        source = source._replace(warning=warning)
    with np.errstate(divide="ignore", invalid="ignore"):
        beside = np.log(view.finder.glance(p_name))
    return source._replace(p=PValues(np.where(np.isnan(source.p.log), np.nan, beside)))


def _z_or_p(view: View, z_name: str, p_name: str) -> Source:
    """An exact p beats a rough z, and an exact z beats a rounded p."""
    z, p = view.glance(z_name), view.glance(p_name)
    if np.isnan(p).sum() > np.isnan(z).sum():
        return _z_or_t(view, z_name, f"it has fewer gaps than {quote(p_name)}")
    from_p = _p(view, p_name, f"it says at least as much as {quote(z_name)}")
    relation = relate(np.exp(from_p.p.log[view.sample]), z)
    if relation == "unrelated":
        raise InputError(
            f"columns {quote(z_name)} and {quote(p_name)} do not describe the same tests; "
            f"name the one to use with {option('z')} or {option('p')}"
        )
    normal = np.nanmax(np.abs(p - 2 * special.ndtr(-np.abs(z))), initial=0) < 0.006
    if relation is None or (relation == "two-sided" and normal and _is_finer(z, p)):
        return _z_or_t(view, z_name, f"{quote(p_name)} adds nothing to it")
    return from_p._replace(effect=z_name)


def _both_sides(view: View, sides: list[str], why: str) -> Source:
    low, high = (scale.read(view, name)[0].log for name in sides)
    label = f"twice the smaller of {quote(sides[0])} and {quote(sides[1])}"
    log_p = np.minimum(np.minimum(low, high) + math.log(2), 0)
    smaller = np.sign(np.exp(low) - np.exp(high))
    basis = sides[0], log_p
    if names.sibling(sides[0], "adjusted", view.finder.names):  # Each side has its own.
        basis = min((sides[0], low), (sides[1], high), key=lambda side: np.nanmean(side[1]))
    return Source(sides[0], label, why, PValues(log_p), signs=smaller, adjusted=basis)


def _p(view: View, name: str, why: str) -> Source:
    if names.role(name) == "posterior":
        raise InputError(
            f"column {quote(name)} holds s-values or posterior probabilities, which are not "
            "p-values and already allow for multiple testing; export the raw p-values"
        )
    if names.present(view.layout.minima, [name]) and view.choices.total_tests is None:
        raise InputError(
            f"each p in {quote(name)} is the minimum of many tests, so it is small even under "
            f"the null; leave out {option('p')}, to use {quote(view.layout.p[0])}, which allows "
            "for that"
        )
    p, label, warning = scale.read(view, name)
    if label == "p" and not view.layout.owns(name) and (doubt := _adjusted_in_groups(view, name)):
        if view.choices.p is None:
            raise InputError(f"{doubt}. If they are raw, say so with {options(p=name)}")
        warning = doubt
    return Source(name, f"{label} in {quote(name)}", why, p, warning=warning)


def _adjusted_in_groups(view: View, name: str) -> str:
    """What shows that these p are adjusted within small groups; empty if nothing does."""
    problem = f"the p-values in {quote(name)} look adjusted within small groups, as of comparisons"
    if raw := adjusted.raw_beside(view, name):
        return f"{problem}: many are whole multiples of {quote(raw)}; use {options(p=raw)}"
    if not (t := view.finder.first(names.STATISTIC_NAMES)) or len(view.p_candidates()) > 1:
        return ""
    is_z = bool(names.present(names.Z_NAMES, [t]))
    if not ((df := view.beside(t, "df")) or is_z):
        return ""
    degrees = view.glance(df) if df and not is_z else np.inf
    raw = 2 * special.stdtr(degrees, -np.abs(view.glance(t)))
    # Beside a mere z, p is often larger for good reasons. That of emmeans is not.
    if not is_multiple(view.glance(name), raw, levelling=is_z and "ratio" not in t.casefold()):
        return ""
    way = options(z=t) if is_z else options(t=t, df=df)
    return f"{problem}: the small ones are several times those that {quote(t)} gives; use {way}"
