"""The words for what was decided of a table, and for what could not be."""

import numpy as np

from neurt_jax.analysis.checks.corrections import SHORT_NAMES
from neurt_jax.analysis.inputs.decisions import Count, Decision
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import Blank, option, options
from neurt_jax.tables.schema.adjusted import CrossCheck
from neurt_jax.tables.schema.evidence import OfSigns
from neurt_jax.tables.schema.layouts import Layout
from neurt_jax.tables.schema.rows import LeftOut
from neurt_jax.tables.schema.selection import Overlaps
from neurt_jax.tables.schema.source import Source


def confirmation(cross_check: CrossCheck) -> Decision:
    """What the adjusted column says of the reading."""
    column, match = quote(cross_check.column), cross_check.match
    if match is None or cross_check.bound:
        return Decision("check", "none", f"no adjustment of these p is shown to give {column}")
    how = f" within each {listing(cross_check.parts)}" if cross_check.parts else ""
    if not cross_check.parts and match.tests != cross_check.shown:
        # Storey's q-values are BH's times the share of nulls.
        scaled = match.method == "bh" and match.tests < cross_check.shown
        how = (
            f" times {match.tests / cross_check.shown:.2f}"
            if scaled
            else f" for {'about ' * (not match.is_certain)}{match.tests:,} tests"
        )
    if not match.is_certain and match.tests > cross_check.shown:
        return Decision("check", "consistent", f"{SHORT_NAMES[match.method]}{how} fits {column}")
    return Decision("check", "confirmed", f"{SHORT_NAMES[match.method]}{how} reproduces {column}")


def contradiction(rows: np.ndarray, effect: str | None) -> LeftOut:
    """Rows that claim both certainty and no effect."""
    warning = (
        f"{rows.sum():,} rows have p = 0, or nearly, though {quote(effect)} is weak or missing. "
        "They contradict themselves and were left untested; write NA where no test was run"
    )
    return LeftOut("p contradicts the effect", rows, "no test gives that", warning=warning)


def of_relation(relation: str, statistic_column: str | None) -> Decision:
    """A p that is not simply two-sided."""
    if relation == "halved":
        return Decision(
            "side", "p was doubled", f"it is the nearer tail of {quote(statistic_column)}"
        )
    why = f"{quote(statistic_column)} shows a test against a threshold"
    return Decision("side", "two-sided and conservative", why)


def of_sign(name: str, of_signs: OfSigns, source: Source, skewed: str) -> Decision:
    """A sign that goes to the fit."""
    if source.signs is not None:
        return Decision("sign", "that of the smaller side", source.why)
    why = "nothing shows a lopsided null"
    if of_signs.bearing == "tests":
        why = f"p tests it over {quote(of_signs.borne_by)}, and {why}"
    return Decision(
        "sign", f"from {quote(name)}", f"it was asked for, though {skewed}" if skewed else why
    )


def why_no_effects(name: str, of_signs: OfSigns, layout: Layout, *, joint: bool) -> str:
    """Why p does not tell the size of an effect."""
    if of_signs.bearing == "shifted":
        return f"p is not a test of {quote(name)} against 0: it is near 1 where that is far from 0"
    if joint:
        shown = (
            f"{quote(of_signs.borne_by)} shows"
            if of_signs.bearing == "joint"
            else f"in {layout.name}"
        )
        return f"p tests more than {quote(name)} alone, as {shown}"
    over = f" over {quote(of_signs.borne_by)}" if of_signs.borne_by != name else ""
    return f"p is not a test of {quote(name)}{over}, which may be shrunken or from another model"


def why_skewed(layout: Layout, *, is_seen: bool) -> str:
    """Why the null is not to be taken for symmetric; empty if nothing says so."""
    if is_seen:
        return "the null is skewed: small p lean to one sign, and large p to the other"
    return f"{layout.name}'s null may be skewed" if layout.sign == "skewed" else ""


def steered_by_skew(skewed: str, *, refuse: bool) -> str:
    """The warning for a rule that is given such signs."""
    text = f"{skewed}, and this rule lets the sign choose discoveries, so its FDR may exceed alpha"
    remedy = f"use {options(rule='weighted')}"
    if refuse:
        raise InputError(f"effects need the sign, but {text}; {remedy}")
    return f"{text}; {remedy}"


def stacked(columns: tuple[str, ...], why: str, by: tuple[str, ...]) -> str:
    """The warning for several analyses that were run as one."""
    flag = f"{'use' if by else 'add'} {options(by=','.join((*by, *columns)))}"
    return (
        f"the table looks like stacked analyses, by {listing(columns)}: {why}. The FDR holds for "
        f"all together, not for each; {flag}"
    )


def filtered(count: Count, tests: int) -> str:
    """The finding of an adjusted column that was computed from more tests."""
    least = "at least " if count.kind == "bound" else ""
    return (
        f"the table is filtered: its adjusted p-values show {least}{count.tests:,} tests, and "
        f"{tests:,} are here"
    )


def lacks_terms(overlaps: Overlaps, terms: int, tests: int) -> str:
    """The finding of an enrichment table."""
    about = f", of about {terms:,}" if terms else ""
    return f"tests are missing: {overlaps.why}, and {tests:,} are here{about}"


def lacks_small(effect: str | None) -> str:
    """The finding of a table that was cut on its effects."""
    return f"the table is filtered: it has no small {quote(effect)}, and few large p"


def not_chosen(count: Count, tests: int) -> Decision:
    """Tests are absent, but not for their p."""
    why = (
        f"{count.tests:,} were adjusted for, but nothing shows that the rest were left out as weak"
    )
    return Decision("tests", f"the {tests:,} that are here", why)


def best_of_many(group: str, layout: Layout) -> InputError:
    """The refusal of a scan that holds each phenotype's best variant."""
    return InputError(
        f"each {quote(group)} has one row, and nearly every p is small, so each is the minimum of "
        f"many tests; give every test that was run ({layout.export}), or the count of all pairs "
        f"with {options(total_tests=Blank('N'))}"
    )


def needs_direction(side: str, name: str) -> InputError:
    """The refusal of a side for p that have none."""
    return InputError(
        f"{options(alternative=side)} needs a direction, and nothing gives the p in {quote(name)} "
        f"one. If they are two-sided, name a signed column with {option('effect')}; if they are "
        f"one-sided already, say so with {options(p=name)}"
    )


def other_side(label: str, side: str, wanted: str | None) -> InputError:
    """The refusal of a side that one-sided p do not test."""
    return InputError(
        f"the {label} are one-sided ({side}), so they cannot serve "
        f"{options(alternative=wanted)}; leave that out, or name a statistic with {option('z')}"
    )


def lacks_signs(effect: str | None, gaps: int, tests: int) -> InputError:
    """The refusal of a named effect with many gaps."""
    return InputError(
        f"column {quote(effect)} has no value for {gaps:,} of the {tests:,} tests, so it cannot "
        f"give their signs; leave out {option('effect')}"
    )
