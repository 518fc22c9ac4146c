"""Check that negative controls are enough, are null, and are like the tests."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.checks.limits import CHANCE
from neurt_jax.analysis.inputs.controls import Marked
from neurt_jax.analysis.inputs.statistics import p_values
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option
from neurt_jax.steps.densities.controls import LEAST_CONTROLS
from neurt_jax.steps.densities.null import Alternative, extremeness, signs

_MOST_TIED = 0.75
_TIES_OVER_CHANCE = 3  # Signals leave fewer of the tests than of the controls at a null value.
_OUTSIDE = 0.1  # Of the tests. Fewer than this beyond the controls' range are not remarked on.
_TRIMMED = 0.01  # Of the controls at each end, as one stray does not extend their range.
_OUTLIER_FDR, _SHOWN = 0.01, 3
_SIGMAS = 3.0


def are_copies(controls: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Which controls' z only repeat an earlier one, as when a control is listed several times.

    Rounded or discrete statistics tie by chance, and then the tests have those values too.
    """
    values, which = np.unique(controls, return_inverse=True)
    shared = np.searchsorted(values, tests[np.isin(tests, values)])
    by_chance = np.bincount(shared, minlength=len(values)) * len(controls) / len(tests)
    order = np.argsort(which, kind="stable")
    earlier = np.empty(len(controls), int)
    earlier[order] = np.arange(len(controls)) - np.searchsorted(which[order], which[order])
    return earlier > _TIES_OVER_CHANCE * by_chance[which]


def require_enough(marked: Marked, count: int) -> None:
    """Refuse controls of which too few can be used."""
    if count < LEAST_CONTROLS:
        total = int(marked.rows.sum())
        usable = f", of which {count:,} can be used (repeats count once)" if count < total else ""
        raise InputError(
            f"too few controls: {quote(marked.name)} marks {total:,}{usable}, and a null needs at "
            f"least {LEAST_CONTROLS}. Mark more, or leave out {option('controls')}"
        )


def refuse_one_value(z: np.ndarray) -> None:
    """Refuse controls that mostly have the same z."""
    values, counts = np.unique(z.astype(np.float32), return_counts=True)
    if len(z) >= LEAST_CONTROLS and counts.max() > _MOST_TIED * len(z):
        raise InputError(
            f"{counts.max():,} of the {len(z):,} controls have the same z, "
            f"{values[counts.argmax()]:.3g}, so they show no null distribution. Controls must be "
            "measured and tested as the other rows are"
        )


def check_span(names: Sequence[str], controls: np.ndarray, tests: np.ndarray) -> list[str]:
    """Warn if more tests lie beyond the controls' range in some column than chance explains."""
    if not names:
        return []
    count, rank = len(controls), 1 + int(_TRIMMED * len(controls))
    low, high = np.sort(controls, 0)[[rank - 1, -rank]]
    below, above = (tests < low).mean(0), (tests > high).mean(0)
    # The share beyond an order statistic has a Beta distribution, and the tests are a sample too.
    by_chance = special.betaincinv(rank, count - rank + 1, 1 - CHANCE / len(names))
    by_chance += 2 * (by_chance / len(tests)) ** 0.5
    columns = np.flatnonzero(np.maximum(below, above) > max(by_chance, _OUTSIDE))
    if not len(columns):
        return []
    named = dict.fromkeys(names[column] for column in columns.tolist())
    return [
        f"the controls do not span the other rows: up to {(below + above)[columns].max():.0%} of "
        f"the tests lie outside their range of {listing(named)}. "
        "The null is extrapolated there, and the FDR may exceed alpha. Add controls that are like "
        "those tests, or leave those tests out"
    ]


def has_fewer_large_p(controls: np.ndarray, tests: np.ndarray) -> bool:
    """Whether p over a half are clearly rarer among the tests than among the controls."""
    of_controls, of_tests = (np.mean(p_values(z, "unsigned") > 0.5) for z in (controls, tests))
    return bool(
        of_controls - of_tests > _SIGMAS * 0.5 * (1 / len(controls) + 1 / len(tests)) ** 0.5
    )


def check_outliers(
    residual: np.ndarray, z: np.ndarray, rows: np.ndarray, alternative: Alternative
) -> list[str]:
    """Warn of controls that lie far beyond the bulk of the others, on a side that is tested."""
    residual = residual - (0 if alternative == "unsigned" else np.median(residual))
    # Outliers do not move this scale, which is about half as efficient as the sd.
    scale = max(
        np.quantile(np.abs(residual), _MOST_TIED) / special.ndtri((1 + _MOST_TIED) / 2), 1e-9
    )
    tail = special.stdtr(len(z) / 2, -extremeness(residual / scale, alternative))
    outliers = np.flatnonzero(adjusted(len(signs(alternative)) * tail) <= _OUTLIER_FDR)
    if not len(outliers):
        return []
    shown = outliers[np.argsort(tail[outliers], kind="stable")[:_SHOWN]]
    examples = ", ".join(f"row {rows[i] + 1:,}: z = {z[i]:.3g}" for i in shown)
    verb = "looks like a signal" if len(outliers) == 1 else "look like signals"
    return [
        f"{len(outliers):,} of the {len(z):,} controls {verb} ({examples}). All were kept, so the "
        "null's tail is heavier and there are fewer discoveries. Unmark a control only if there is "
        "other evidence that it is not null"
    ]
