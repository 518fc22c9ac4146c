"""The report's tables: what was found, how that differs from BH, and which covariates matter."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis import about_families, explain, patterns
from neurt_jax.analysis.covariates import CovariateTest
from neurt_jax.analysis.families import families_of, strongest_families
from neurt_jax.analysis.gain import rejected_without_covariates
from neurt_jax.analysis.records import Analysis, enriched_sets, has_prior, row_names, strongest
from neurt_jax.analysis.sizes import effects, has_effects

_CELL_LENGTH = 60
_TOP_ROWS, _COVARIATE_ROWS, _COVARIATES_OF_A_ROW = 10, 50, 3


class Listing(NamedTuple):
    """A table, as text."""

    title: str
    hint: str
    header: list[str]
    rows: list[list[str]]


def short(text: object) -> str:
    """A user's text, cut to fit a cell."""
    whole = "" if text is None else str(text)
    return whole if len(whole) <= _CELL_LENGTH else whole[: _CELL_LENGTH - 3] + "..."


def _p_name(result: Analysis) -> str:
    return "p-value" if result.controls is None else "calibrated p-value"


def _listing(
    result: Analysis, chosen: np.ndarray, title: str, most: int
) -> tuple[Listing, np.ndarray]:
    rows, count = strongest(result, chosen)[:most], int(chosen.sum())
    numbers = {"q-value": result.qvalue, "BH q-value": result.bh_qvalue}
    numbers[_p_name(result)] = result.claim_p
    columns = {"test": [*map(short, row_names(result, rows))]}
    columns |= {
        name: [f"{v:.2g}" for v in np.ravel(values)[rows]] for name, values in numbers.items()
    }
    if has_effects(result):
        mean, sd, lfsr, _ = (np.ravel(values)[rows] for values in effects(result))
        name = "shrunken effect ± sd" + ", in z" * (result.se is None)
        columns[name] = [f"{m:.3g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True)]
        columns["false sign rate"] = [f"{value:.2g}" for value in lfsr]
    listing = _table(title, columns, count)
    if len(rows) and has_effects(result):
        meaning = "The false sign rate is the chance that the effect is zero or has the other sign."
        listing = listing._replace(hint=f"{listing.hint} {meaning}".strip())
    return listing, rows


def _table(title: str, columns: dict[str, list[str]], count: int) -> Listing:
    cells = [[*row] for row in zip(*columns.values(), strict=True)]
    hint = f"The strongest {len(cells)} of {count:,}." if count > len(cells) else ""
    return Listing(title, hint if count else "None.", [*columns], cells)


def _of_families(result: Analysis, most: int) -> Listing:
    families, places = families_of(result), strongest_families(result, most)
    rows = families.strongest_row[places]
    columns = {
        "name": [*map(short, families.name[places])],
        "q-value": [f"{value:.2g}" for value in families.qvalue[places]],
        "tests": [f"{count:,}" for count in families.tests[places]],
        "strongest test": [*map(short, row_names(result, rows))],
        f"its {_p_name(result)}": [f"{value:.2g}" for value in result.claim_p.ravel()[rows]],
    }
    return _table(
        f"Strongest {about_families.plural(result)}", columns, int(families.rejected.sum())
    )


def listings(result: Analysis, most: int, *, explained: bool) -> list[Listing]:
    """Any families; the strongest tests, those that BH misses, and those that only BH finds.

    The first is the one that the page shows unfolded, and is short.
    """
    by_bh, rejected = result.bh_qvalue <= result.alpha, result.rejected
    top, _ = _listing(result, rejected, "Strongest discoveries", _TOP_ROWS)
    gained, rows = _listing(result, rejected & ~by_bh, "Discoveries that BH misses", most)
    lost, _ = _listing(result, by_bh & ~rejected, "Tests that only BH finds", most)
    if explained and has_prior(result) and len(rows):
        gained = _with_reasons(result, gained, rows)
    if result.membership is None:
        return [top, gained, lost]
    single_tests = top._replace(title="Strongest single tests")
    return [_of_families(result, _TOP_ROWS), single_tests, gained, lost]


def _with_reasons(result: Analysis, gained: Listing, rows: np.ndarray) -> Listing:
    factors = explain.lifts(result, (np.cumsum(result.tested) - 1)[rows])
    found_anyway = rejected_without_covariates(result).ravel()[rows]
    reasons = []
    for of_row, anyway in zip(factors, found_anyway, strict=True):
        named = [f"{short(name)} ({factor:.2g}x)" for name, factor in of_row.items()]
        named = ["none needed: found without covariates too"] if anyway else named
        reasons.append(", ".join(named[:_COVARIATES_OF_A_ROW]) or "no single covariate")
    hint = "A factor says how much a covariate's value raises the odds that the test is a signal."
    return Listing(
        gained.title,
        f"{gained.hint} {hint}".strip(),
        [*gained.header, "covariates that helped"],
        [[*cells, reason] for cells, reason in zip(gained.rows, reasons, strict=True)],
    )


def about_covariates(result: Analysis, tests: list[CovariateTest] | None) -> list[Listing]:
    """The covariate tests; and any enriched sets, auxiliary coefficients and patterns."""
    if not has_prior(result):
        return []
    gain = {item.name: item.gain for item in explain.importance(result)}
    ranked = sorted(tests or [], key=lambda test: (test.pvalue, -gain[test.name]))
    tested = Listing(
        "Covariate tests",
        "A small p-value shows that a covariate predicts the results, given the others. Importance "
        "is the log likelihood that is lost when it is shuffled: larger is more useful."
        if tests is not None
        else "The covariates are too many to test here; call covariate_tests() in Python.",
        ["covariate", "importance", "p-value", "q-value"],
        [
            [
                short(test.name),
                f"{gain[test.name]:z,.0f}",
                f"{test.pvalue:.2g}",
                f"{test.qvalue:.2g}",
            ]
            for test in ranked[:_COVARIATE_ROWS]
        ],
    )
    coefficients = Listing(
        "Auxiliary coefficients",
        "Added to the prior log odds for each unit of the scaled feature, beyond what the network "
        "learnt.",
        ["feature", "coefficient"],
        [[short(name), f"{value:+.3f}"] for name, value in explain.coefficients(result).items()],
    )
    pairs = Listing(
        "Pairs of binary covariates",
        "The commonest pairs in the top 100 discoveries. Lift is their share there over their "
        "share of all tests.",
        ["pair", "discoveries", "lift"],
        [
            [" + ".join(map(short, pair.tags)), str(pair.discoveries), f"{pair.lift:.2f}"]
            for pair in patterns.frequent(result)
        ],
    )
    sets = Listing(
        "Sets that are rich in signals",
        "Enrichment is a set's count of large z over the count that its size implies. Each of "
        "these is significant after a Bonferroni correction.",
        ["set", "size", "enrichment", "p-value"],
        [
            [short(one.name), f"{one.size:,}", f"{one.enrichment:.1f}", f"{one.pvalue:.2g}"]
            for one in enriched_sets(result)[:_COVARIATE_ROWS]
        ],
    )
    return [tested, *(listing for listing in (sets, coefficients, pairs) if listing.rows)]
