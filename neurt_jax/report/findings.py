"""The report's tables: what was found, and how that differs from BH."""

from typing import NamedTuple

import numpy as np

from neurt_jax.analysis import explain
from neurt_jax.analysis.gain import rejected_without_covariates
from neurt_jax.analysis.records import Analysis, has_prior, strongest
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


def _ids(result: Analysis, rows: np.ndarray) -> list[str]:
    """Each test's name. An exon's number, or a variant, needs its gene's too."""
    if ids := result.origin.ids:
        cells = zip(*(column.gather(rows) for column in ids), strict=True)
        return [short(": ".join(str(c) for c in row if c is not None)) for row in cells]
    if result.index is not None:
        return [short(value) for value in result.index[rows]]
    if result.z.ndim > 1:
        return [
            str(place) for place in np.transpose(np.unravel_index(rows, result.z.shape)).tolist()
        ]
    return [f"row {row + 1:,}" for row in (rows if result.rows is None else result.rows[rows])]


def _listing(
    result: Analysis, chosen: np.ndarray, title: str, most: int
) -> tuple[Listing, np.ndarray]:
    rows, count = strongest(result, chosen)[:most], int(chosen.sum())
    numbers = {"q": result.qvalue, "BH q": result.bh_qvalue, "p": result.claim_p}
    columns = {"test": _ids(result, rows)}
    columns |= {
        name: [f"{v:.2g}" for v in np.ravel(values)[rows]] for name, values in numbers.items()
    }
    if has_effects(result):
        mean, sd, lfsr, _ = (np.ravel(values)[rows] for values in effects(result))
        name = "effect ± sd, in z" if result.se is None else "effect ± sd"
        columns[name] = [f"{m:.3g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True)]
        columns["false sign rate"] = [f"{value:.2g}" for value in lfsr]
    hint = f"The strongest {len(rows)} of {count:,}." if count > len(rows) else ""
    cells = [[*row] for row in zip(*columns.values(), strict=True)]
    return Listing(title, hint if count else "None.", [*columns], cells), rows


def listings(result: Analysis, most: int, *, explained: bool) -> list[Listing]:
    """The top discoveries, those that BH misses, and those of BH that are not among them."""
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
    return [top, gained, lost]
