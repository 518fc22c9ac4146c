"""The summary's lines on families."""

import re

import numpy as np

from neurt_jax.analysis.checks.corrections import NAMES
from neurt_jax.analysis.families import families_of, found_by_simes_and_bh, strongest_families
from neurt_jax.analysis.inputs.groups import NO_FAMILY, Membership
from neurt_jax.analysis.records import Analysis, has_prior, row_names
from neurt_jax.errors import discoveries, quote

_SHOWN = 5


def _membership(result: Analysis) -> Membership:
    assert result.membership is not None
    return result.membership


def plural(result: Analysis) -> str:
    """What these families are called."""
    return "families" if _membership(result).adjoins_next is None else "loci"


def counts(result: Analysis) -> tuple[int, str]:
    """The discoveries, and what they are among."""
    families, name = families_of(result), _membership(result).name
    which = quote(name) if plural(result) == "families" else name
    among = f"{np.sum(families.tests > 0):,} {plural(result)} ({which})"
    return int(families.rejected.sum()), among


def facts(result: Analysis) -> dict[str, str]:
    """The lines under the families' headline, by label."""
    (_, _, numbers, adjoins_next), config = _membership(result), result.config
    test = "Simes'" if config.combines_by_simes else "Bonferroni's"
    weighted = "weighted " if result.weight is not None and has_prior(result) else ""
    lines = {
        "meaning": f"this {result.error_rate} counts {plural(result)}, which neurt_family_rejected "
        "marks. A true discovery has at least one signal among its tests",
        "method": f"{test} test of each one's {weighted}p-values, then {weighted}"
        f"{NAMES[config.correction]}",
        "Simes and BH, without weights": discoveries(found_by_simes_and_bh(result)),
    }
    if result.weight is None and has_prior(result):
        lines["method"] += f"; without covariates, as the {result.rule} rule has no weights"
    if alone := int(np.sum(result.tested.ravel() & (numbers == NO_FAMILY))):
        lines["left out"] = f"{alone:,} tests without a label; they count only as single tests"
    if adjoins_next is not None:
        rejected = families_of(result).rejected
        pairs = np.sum(rejected[:-1] & rejected[1:] & adjoins_next[:-1])
        lines["linkage"] = (
            "a signal near an edge shows in the next window too, so a discovery need not hold a "
            f"causal variant. Counting adjacent windows as one leaves {rejected.sum() - pairs:,} "
            f"regions, whose {result.error_rate} is not controlled"
        )
    return lines


def meaning_of_rows(result: Analysis) -> str:
    """What the list of tests bounds, and what it does not."""
    numbers = _membership(result).numbers[result.rejected.ravel()]
    return (
        f"this {result.error_rate} counts single tests, which neurt_rejected marks. Do not report "
        f"the {len(np.unique(numbers[numbers != NO_FAMILY])):,} {plural(result)} that they belong "
        f"to: their {result.error_rate} can be far higher"
    )


def _shown(name: str) -> str:
    """A user's text is quoted, so that it cannot pass for ours."""
    return name if re.fullmatch(r"row [\d,]+", name) else quote(name)


def strongest(result: Analysis) -> list[str]:
    """A line for each of the first discoveries, with its strongest row."""
    families, places = families_of(result), strongest_families(result, _SHOWN)
    rows = families.strongest_row[places]
    return [
        f"{quote(families.name[place])}: q = {families.qvalue[place]:.2g}; the strongest of its "
        f"{families.tests[place]:,} tests is {_shown(name)}, "
        f"with {'calibrated ' * (result.controls is not None)}p = {result.claim_p.flat[row]:.2g}"
        for place, row, name in zip(places, rows, row_names(result, rows), strict=True)
    ]
