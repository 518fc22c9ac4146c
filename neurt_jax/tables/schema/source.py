"""Which column holds the statistic."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.relation import relate
from neurt_jax.analysis.inputs.pvalues import PValues, read_logged_p_values, read_p_values
from neurt_jax.analysis.inputs.statistics import ONE_SIDED
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option, options
from neurt_jax.tables.schema import adjusted, names, signs
from neurt_jax.tables.schema.user_choices import UserChoices
from neurt_jax.tables.schema.view import View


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


def find_source(view: View, choices: UserChoices) -> Source:
    """The column that the user named, or else the best guess."""
    finder, layout = view.finder, view.layout
    if choices.z is not None and choices.p is not None:
        raise InputError(f"give only one of {option('z')} and {option('p')}")
    if choices.z is not None:
        return _z(view, finder.column(choices.z).name, "you named it")
    if choices.p is not None:
        return _p(view, finder.column(choices.p).name, "you named it", choices)
    why = f"the {layout.name} layout's own" if layout.name else "its name says so"
    if len(sides := names.present(layout.sides, finder.names)) == 2:
        if choices.alternative in ONE_SIDED:
            return _p(view, sides[choices.alternative == "greater"], why, choices)
        return _both_sides(view, sides, why, choices)
    z, candidates = finder.first(names.Z_NAMES), view.p_candidates()
    if z is not None and not layout.name:
        return (
            _z_or_p(view, z, candidates[0], choices) if len(candidates) == 1 else _z(view, z, why)
        )
    if len(candidates) == 1:
        return _p(view, candidates[0], why, choices)
    if name := adjusted.only_raw(view, candidates):
        return _p(view, name, "the one column of which another is the adjustment", choices)
    raise _cannot_tell(finder.names, candidates)


def _z_or_p_option() -> str:
    return f"{option('z')} or {option('p')}"


def _cannot_tell(columns: list[str], candidates: list[str]) -> InputError:
    problem = f"cannot tell which column holds the statistic; name it with {_z_or_p_option()}"
    others = names.with_role("adjusted", columns) + names.with_role("posterior", columns)
    if candidates:
        problem += f", such as {options(p=candidates[0])}"
    elif others:
        problem = (
            f"the table has no raw p-values, only {listing(others)}, which are already "
            f"adjusted; export the raw ones, or name the statistic with {_z_or_p_option()}"
        )
    return InputError(f"{problem}. The columns are {listing(columns)}")


def _z(view: View, name: str, why: str) -> Source:
    z = view.finder.numbers(name)
    source = Source(name, f"z from {quote(name)}", why, PValues(_log_p(z)), z)
    if len(candidates := view.p_candidates()) != 1 or names.log_base(candidates[0]) is not None:
        return source
    relation, sample = relate(view.glance(candidates[0]), z[view.sample]), z[view.sample]
    if relation in ("loose", "conservative") and signs.is_squared(view, candidates[0], name):
        raise InputError(
            f"column {quote(name)} is no z: it is never negative, and {quote(candidates[0])} shows "
            f"it to be a chi-square or an F; use {options(p=candidates[0])}"
        )
    if relation in (None, "unrelated", "loose") or np.isnan(sample).all():
        return source
    with np.errstate(divide="ignore", invalid="ignore"):
        beside = np.log(view.finder.glance(candidates[0]))
    return source._replace(p=PValues(np.where(np.isnan(z), np.nan, beside)))


def _log_p(z: np.ndarray) -> np.ndarray:
    return special.log_ndtr(-np.abs(z)) + math.log(2)


def _z_or_p(view: View, z_name: str, p_name: str, choices: UserChoices) -> Source:
    """An exact p beats a rough z, and an exact z beats a rounded p."""
    z, p = view.glance(z_name), view.glance(p_name)
    if np.isnan(p).sum() > np.isnan(z).sum():
        return _z(view, z_name, f"it has fewer gaps than {quote(p_name)}")
    from_p = _p(view, p_name, f"it says at least as much as {quote(z_name)}", choices)
    relation = relate(np.exp(from_p.p.log[view.sample]), z)
    if relation == "unrelated":
        raise InputError(
            f"columns {quote(z_name)} and {quote(p_name)} do not describe the same tests; "
            f"name the one to use with {_z_or_p_option()}"
        )
    finer = len(np.unique(np.abs(z))) > 1.2 * len(np.unique(p))
    normal = np.nanmax(np.abs(p - 2 * special.ndtr(-np.abs(z))), initial=0) < 0.006
    if relation is None or (relation == "two-sided" and normal and finer):
        return _z(view, z_name, f"{quote(p_name)} adds nothing to it")
    return from_p._replace(effect=z_name)


def _both_sides(view: View, sides: list[str], why: str, choices: UserChoices) -> Source:
    low, high = (_read_p(view, name, choices).log for name in sides)
    label = f"twice the smaller of {quote(sides[0])} and {quote(sides[1])}"
    log_p = np.minimum(np.minimum(low, high) + math.log(2), 0)
    return Source(sides[0], label, why, PValues(log_p), signs=np.sign(np.exp(low) - np.exp(high)))


def _p(view: View, name: str, why: str, choices: UserChoices) -> Source:
    if names.role(name) == "posterior":
        raise InputError(
            f"column {quote(name)} holds s-values or posterior probabilities, which are not "
            "p-values and already allow for multiple testing; export the raw p-values"
        )
    if names.present(view.layout.minima, [name]) and choices.total_tests is None:
        raise InputError(
            f"each p in {quote(name)} is the minimum of many tests, so it is small even under "
            f"the null; leave out {option('p')}, to use {quote(view.layout.p[0])}, which allows "
            "for that"
        )
    scale = {None: "p", "10": "-log10 p"}.get(names.log_base(name), "-log p")
    return Source(name, f"{scale} in {quote(name)}", why, _read_p(view, name, choices))


def _read_p(view: View, name: str, choices: UserChoices) -> PValues:
    column, base, decimal = view.finder.column(name), names.log_base(name), view.finder.decimal
    if base is None:
        return read_p_values(column, decimal)
    read = read_logged_p_values(column, math.e if base == "e" else 10, decimal)
    if base == "" and not view.layout.name:
        # The name leaves the base open, so a statistic beside it may settle it.
        natural = read.log / math.log(10)
        effect, se = signs.columns(view, name, choices)
        if signs.relation(view, name, natural, effect, se)[0] in ("two-sided", *ONE_SIDED):
            return PValues(natural, (f"{quote(name)} holds natural logs",))
        return read._replace(remarks=(f"took the logs in {quote(name)} to be of base 10",))
    return read
