"""The report's tables: what was found, and how that differs from BH."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis import about_families, explain
from neurt_jax.analysis.families import families_of, strongest_families
from neurt_jax.analysis.gain import rejected_without_covariates
from neurt_jax.analysis.records import Analysis, has_prior, row_names, strongest
from neurt_jax.analysis.sizes import effects, has_effects

_CELL_LENGTH = 60
_LIFTS = 3


class Listing(NamedTuple):
    """A table of tests, as text."""

    title: str
    hint: str
    header: list[str]
    rows: list[list[str]]


def short(text: object) -> str:
    """A user's text, cut to fit a cell."""
    whole = "" if text is None else str(text)
    return whole if len(whole) <= _CELL_LENGTH else whole[: _CELL_LENGTH - 3] + "..."


def _listing(
    result: Analysis, chosen: np.ndarray, title: str, most: int
) -> tuple[Listing, np.ndarray]:
    rows, count = strongest(result, chosen)[:most], int(chosen.sum())
    numbers = {"q": result.qvalue, "BH q": result.bh_qvalue, "p": result.claim_p}
    columns = {"test": [*map(short, row_names(result, rows))]}
    columns |= {
        name: [f"{v:.2g}" for v in np.ravel(values)[rows]] for name, values in numbers.items()
    }
    if has_effects(result):
        mean, sd, lfsr, _ = (np.ravel(values)[rows] for values in effects(result))
        name = "effect ± sd, in z" if result.se is None else "effect ± sd"
        columns[name] = [f"{m:.3g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True)]
        columns["false sign rate"] = [f"{value:.2g}" for value in lfsr]
    return _table(title, columns, count), rows


def _table(title: str, columns: dict[str, list[str]], count: int) -> Listing:
    cells = [[*row] for row in zip(*columns.values(), strict=True)]
    hint = f"The strongest {len(cells)} of {count:,}." if count > len(cells) else ""
    return Listing(title, hint if count else "None.", [*columns], cells)


def _of_families(result: Analysis, most: int) -> Listing:
    families, places = families_of(result), strongest_families(result, most)
    rows = families.strongest_row[places]
    columns = {
        "name": [*map(short, families.name[places])],
        "q": [f"{value:.2g}" for value in families.qvalue[places]],
        "tests": [f"{count:,}" for count in families.tests[places]],
        "strongest test": [*map(short, row_names(result, rows))],
        "its p": [f"{value:.2g}" for value in result.claim_p.ravel()[rows]],
    }
    return _table(f"Top {about_families.plural(result)}", columns, int(families.rejected.sum()))


def listings(result: Analysis, most: int, *, explained: bool) -> list[Listing]:
    """Any families; the top tests, those that BH misses, and those that only BH finds."""
    by_bh, rejected = result.bh_qvalue <= result.alpha, result.rejected
    top, _ = _listing(result, rejected, "Top discoveries", most)
    gained, rows = _listing(result, rejected & ~by_bh, "Found here, and missed by BH", most)
    lost, _ = _listing(result, by_bh & ~rejected, "Found by BH, and not here", most)
    if explained and has_prior(result) and len(rows):
        gained.header.append("lifted by")
        lifts = explain.lifts(result, (np.cumsum(result.tested) - 1)[rows])
        found_anyway = rejected_without_covariates(result).ravel()[rows]
        for cells, row_lifts, anyway in zip(gained.rows, lifts, found_anyway, strict=True):
            named = [
                f"{short(name)} ({factor:.2g}x)" for name, factor in [*row_lifts.items()][:_LIFTS]
            ]
            named = ["the estimated proportion of true nulls, not a covariate"] if anyway else named
            cells.append(", ".join(named) or "no covariate: the shares and sizes of all signals")
        hint = "Each factor compares the test's odds with those under a random test's value."
        gained = gained._replace(hint=f"{gained.hint} {hint}".strip())
    if result.membership is None:
        return [top, gained, lost]
    return [_of_families(result, most), top._replace(title="Top single tests"), gained, lost]
