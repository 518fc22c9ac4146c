"""The scale of a column of p-values. Its name is a hint, and the values decide."""

import math
from collections.abc import Iterator

import numpy as np

from neurt_jax.analysis.checks.relation import EXACT, uniform_scales
from neurt_jax.analysis.inputs.pvalues import PValues, read_logged_p_values, read_p_values
from neurt_jax.errors import quote
from neurt_jax.tables.schema import adjusted, names, signs
from neurt_jax.tables.schema.view import View

# What the size of a cell is multiplied by, to give -ln p. Plain p have no such factor.
_FACTORS = {"p": None, "-log10 p": math.log(10), "-ln p": 1.0}
_STRAY = 0.04  # So few values outside [0, 1] are mistakes. A tenth of null -log10 p are over 1.
_BULK = "makes the larger p uniform"


def read(view: View, name: str) -> tuple[PValues, str, str]:
    """The p-values, the name of their scale, and a warning if that is in doubt."""
    column, hint, values = view.finder.column(name), names.scale(name), view.glance(name)
    outside = np.sum((values < 0) | (values > 1.001))
    if hint == "p" and outside <= _STRAY * np.sum(~np.isnan(values)):
        return read_p_values(column, view.finder.decimal), hint, ""
    scales, why = [*_FACTORS][bool(outside) :], ""
    for why, fitting in _evidence(view, name, scales):  # noqa: B007 (the last is used)
        if len(scales := [scale for scale in scales if scale in fitting] or scales) == 1:
            break
    scale = scales[0] if len(scales) == 1 else hint or "-log10 p"
    text, warning = f"read {quote(name)} as {scale}: only that {why}", ""
    if len(scales) > 1:
        text = f"took the logs in {quote(name)} to be of base 10"
    elif why == _BULK and hint not in (scale, "", "p"):
        # Natural logs of conservative p look the same as -log10 p, and make the weaker claim.
        warning = f"{quote(name)} is named as {hint}, but only {scale} {why}; "
        scale = hint if (hint, scale) == ("-ln p", "-log10 p") else scale
        warning += f"it was read as {scale}. Check that, and give plain p-values if it is wrong"
    if (factor := _FACTORS[scale]) is None:
        p = read_p_values(column, view.finder.decimal)
    else:
        p = read_logged_p_values(column, math.exp(factor), view.finder.decimal)
    return p._replace(remarks=(*p.remarks, *[text] * (scale != hint))), scale, warning


def _log_p(values: np.ndarray, scale: str) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return -factor * np.abs(values) if (factor := _FACTORS[scale]) else np.log(values)


def _evidence(view: View, name: str, scales: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each kind of evidence, from the firmest down, with the scales that it allows."""
    logs = {scale: _log_p(view.glance(name), scale) for scale in scales}
    if set(view.chances) - {name, *names.present(view.layout.frequency, view.chances)}:
        values = view.finder.glance(name)
        for scale in scales:
            check = adjusted.cross_check(view, name, _log_p(values, scale), ())
            if check and check.ranked and names.role(check.column) != "p":
                yield f"reproduces {quote(check.column)}", [scale]
    if (plain := names.sibling(name, "p", [c for c in view.chances if c != name])) is not None:
        gaps = {s: np.abs(log_p - _log_p(view.glance(plain), "p")) for s, log_p in logs.items()}
        yield f"gives {quote(plain)}", [min(gaps, key=lambda s: gaps[s][gaps[s] < np.inf].sum())]
    columns = signs.columns(view, name)
    relations = {s: signs.relation(view, name, np.exp(v), *columns)[0] for s, v in logs.items()}
    yield "agrees with the statistic", [s for s in scales if relations[s] in EXACT]
    yield _BULK, uniform_scales(view.glance(name), _FACTORS)
