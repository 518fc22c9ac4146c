"""Take the null from negative controls, and put the other rows' z on its scale."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from neurt_jax.analysis.checks import controls as checks
from neurt_jax.analysis.checks import null as null_checks
from neurt_jax.analysis.checks.ranks import rank_correlations
from neurt_jax.analysis.inputs.encoding import Covariates, encode_rows, learn_covariates
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.standard_errors import per_unit_of_z
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic
from neurt_jax.analysis.ordering import order_by_values
from neurt_jax.analysis.records import Controls, Corrected
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.running import peaks_as_null
from neurt_jax.errors import InputError
from neurt_jax.options import option
from neurt_jax.procedures.model import Calibration
from neurt_jax.runtime.calibrating import apply_null, fit_null
from neurt_jax.steps.densities.null import Alternative, extremeness
from neurt_jax.steps.prior.scaling import KNOT_ROWS
from neurt_jax.steps.selection.tail_regression import MOST_COVARIATES


class Calibrated(NamedTuple):
    """The tests on the scale of the controls' null."""

    statistic: Statistic
    controls: Controls
    corrected: Corrected
    warnings: list[str]


def _saved(columns: Columns, request: Request) -> Calibration | None:
    """A model's own null, which gives way to a new table's controls."""
    return request.model.calibration if request.model and columns.controls is None else None


def is_wanted(columns: Columns, request: Request) -> bool:
    """Whether the null is to come from controls."""
    return columns.controls is not None or _saved(columns, request) is not None


def _reported_se(statistic: Statistic, columns: Columns, request: Request) -> np.ndarray | None:
    """The standard errors, if the null is to depend on them."""
    se, rows = columns.se, ~np.isnan(statistic.z)
    if (saved := _saved(columns, request)) is None:
        # A column that is mostly empty, or empty for most controls, would cost more than it tells.
        parts = (rows, rows & columns.controls.rows) if columns.controls else (rows,)
        is_known = se is not None and all(
            2 * np.isnan(se[part]).sum() < part.sum() for part in parts
        )
        return se if is_known else None
    if saved.null.bias is not None and se is None:
        raise InputError(
            "the model's null came from controls with standard errors, and depends on them; give "
            f"them with {option('se')}"
        )
    return None if saved.null.bias is None else se


def without_controls(statistic: Statistic, columns: Columns, request: Request) -> Statistic:
    """The rows that are tests. Refuses the settings that controls cannot go with."""
    if request.config.null != "theoretical":
        raise InputError(f"the controls give the null; leave out {option('null')}, or the controls")
    if request.total_tests is not None or statistic.family.finding:
        cause = (
            statistic.family.finding or f"{option('total_tests')} says that this is such a table"
        )
        raise InputError(
            f"controls cannot give the null for a table of top hits, and {cause}; give every test"
        )
    if (se := _reported_se(statistic, columns, request)) is not None:
        reason = "the standard error is missing, and the controls' null depends on it"
        if (missing := np.isnan(se) & ~np.isnan(statistic.z)).any():
            statistic = statistic.without(reason, missing)
    if columns.controls is None:
        return statistic
    return statistic.without("it is a negative control", columns.controls.rows)


def calibrated(
    as_given: Statistic,
    tests: Statistic,
    covariates: Covariates,
    columns: Columns,
    request: Request,
) -> Calibrated:
    """``tests`` is the statistic ``without_controls``; ``covariates`` are of its tested rows."""
    tested, se = ~np.isnan(tests.z), _reported_se(as_given, columns, request)
    if (saved := _saved(columns, request)) is not None:
        controls = Controls(given_z=as_given.z, calibration=saved)
        result = _applied(controls, tests, covariates, se, columns, request)
        _require_same_study(saved, result.statistic.z[tested], request.config.unsigned)
        return result

    def learnt(covariates: Covariates, columns: Columns) -> Calibrated:
        controls, warnings = _learn(as_given, tested, covariates, columns, se, request)
        applied = _applied(controls, tests, covariates, se, columns, request)
        return applied._replace(warnings=warnings)

    result = learnt(covariates, columns)
    of_tests = null_checks.bulk(result.statistic.z[tested], request.config.unsigned)
    calibration = result.controls.calibration.replace(bulk=np.array(of_tests, np.float32))
    controls = dataclasses.replace(result.controls, calibration=calibration)
    if len(calibration.columns):
        plain = learnt(learn_covariates((), (), tested, None)[0], columns._replace(x=(), aux=()))
        controls = dataclasses.replace(
            controls, without_covariates=(plain.statistic.z, plain.corrected)
        )
    return result._replace(controls=controls)


def _require_same_study(saved: Calibration, z: np.ndarray, unsigned: bool) -> None:
    """Refuse a saved null that leaves these tests off centre, or wider, than its own study's."""
    found = null_checks.bulk(z, unsigned)
    expected = (0.0, 1.0) if saved.bulk is None else (float(saved.bulk[0]), float(saved.bulk[1]))
    if null_checks.is_like_null(found, expected, len(z)):
        return
    # More signals move the quartiles too, but leave the peak where the null's is.
    if peaks_as_null(z, unsigned):
        return
    raise InputError(
        "the model's null came from the controls of another table, and does not fit this one: "
        f"under it, z has {null_checks.describe(found, unsigned)}. Give this table's own controls "
        f"with {option('controls')}, or analyse it without the model"
    )


def _applied(
    controls: Controls,
    tests: Statistic,
    covariates: Covariates,
    se: np.ndarray | None,
    columns: Columns,
    request: Request,
) -> Calibrated:
    tested = ~np.isnan(tests.z)
    null, followed = controls.calibration.null, controls.calibration.columns
    z, known = tests.z[tested], (covariates.matrix[:, followed], None if se is None else se[tested])
    calibrated_z, centre, sd = apply_null(null, z, *known)
    if tests.sign_unknown is not None:
        # Such a test gets the larger of the p-values that its two signs would give.
        mirrored = apply_null(null, -z, *known)[0]
        weaker = tests.sign_unknown[tested] & (np.abs(mirrored) < np.abs(calibrated_z))
        z, calibrated_z = np.where(weaker, -z, z), np.where(weaker, mirrored, calibrated_z)
    if np.isnan(calibrated_z).any():
        raise InputError(
            "no null could be fitted to the controls, as when they are few and several have a huge "
            "z; check that those are null"
        )
    units = per_unit_of_z(tests, columns.se)
    unit, middle, least = 1 if units is None else units[tested], None, None
    if request.min_effect:
        margin = request.min_effect / unit
        low, high = (apply_null(null, z + side * margin, *known)[0] for side in (-1, 1))
        middle, least = (high + low) / 2, (high - low) / 2

    def by_row(values: np.ndarray) -> np.ndarray:
        whole = np.full(len(tested), np.nan)
        whole[tested] = values
        return whole

    corrected = jax.tree.map(by_row, Corrected((z - centre) * unit, sd * unit, middle, least))
    controls = dataclasses.replace(controls, centre=np.median(centre), sd=np.median(sd))
    return Calibrated(tests._replace(z=by_row(calibrated_z)), controls, corrected, [])


def _learn(
    statistic: Statistic,
    tested: np.ndarray,
    covariates: Covariates,
    columns: Columns,
    se: np.ndarray | None,
    request: Request,
) -> tuple[Controls, list[str]]:
    """The rows are first put in an order that their values decide, as they are for a fit."""
    marked, side = columns.controls, request.config.alternative
    assert marked is not None
    is_used = marked.rows & ~np.isnan(statistic.z if se is None else statistic.z + se)
    is_unsigned = np.full(len(tested), side == "unsigned")
    if statistic.sign_unknown is not None:
        is_unsigned |= statistic.sign_unknown
    known_z = np.where(is_unsigned, np.abs(statistic.z), statistic.z)
    checks.refuse_one_value(known_z[is_used])
    by_row = np.column_stack([known_z, is_unsigned, *([] if se is None else [se])])

    x = encode_rows(covariates.encoding, [*columns.x, *columns.aux], is_used, columns.decimal)
    order = order_by_values(x, by_row[is_used])
    order = order[~checks.are_copies(known_z[is_used][order], known_z[tested])]
    rows, x = np.flatnonzero(is_used)[order], x[order]
    checks.require_enough(marked, len(rows))
    z = _without_mass_at_one(known_z[rows], side)
    if side != "unsigned":  # Of those whose sign is unknown, every other one is negative.
        z[np.flatnonzero(is_unsigned[rows])[::2]] *= -1
    # A sample of the tests scales the covariates, and shows where the null will be needed.
    sample = order_by_values(covariates.matrix, by_row[tested])[:KNOT_ROWS]
    sample_rows, sample_x = np.flatnonzero(tested)[sample], covariates.matrix[sample]
    followed = _columns_to_follow(sample_x, known_z[sample_rows])

    both = np.append(rows, sample_rows)
    null = fit_null(
        np.append(z, known_z[sample_rows]),
        np.arange(len(both)) < len(rows),
        np.vstack([x[:, followed], sample_x[:, followed]]),
        None if se is None else se[both],
        unsigned=side == "unsigned",
    )
    calibrated_z, centre, sd = apply_null(null, z, x[:, followed], None if se is None else se[rows])
    names = covariates.owners
    if se is not None:
        names = [*names, "standard error"]
        x, sample_x = np.c_[x, se[rows]], np.c_[sample_x, se[sample_rows]]
    warnings = checks.check_span(names, x, sample_x)
    warnings += checks.check_outliers((z - centre) / sd, z, rows, side)
    controls = Controls(
        given_z=statistic.z,
        calibration=Calibration(null, followed, marked_by=marked.name),
        name=marked.name,
        is_control=marked.rows,
        rows=rows,
        calibrated_z=calibrated_z,
    )
    return controls, warnings


def _without_mass_at_one(z: np.ndarray, side: Alternative) -> np.ndarray:
    """A one-sided p of 1 has no z, and the one that it is given would pass for a huge spread.

    So the controls that are tied at the weakest z are given the places that a normal curve
    through the others leaves for them.
    """
    is_tied = extremeness(z, side) == extremeness(z, side).min()
    if side not in ONE_SIDED or (count := is_tied.sum()) < 2:
        return z
    scores = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    ordered = np.sort(extremeness(z, side))
    upper, z = (count + 3 * len(z)) // 4, z.copy()  # The others' upper quartile.
    sd = (ordered[upper] - ordered[count]) / (scores[upper] - scores[count])
    z[is_tied] = extremeness(ordered[count] + sd * (scores[:count] - scores[count]), side)
    return z


def _columns_to_follow(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Those that vary; or of many, those that the tests' z or its size follows most closely.

    The weights would lean on the same ones. A choice by the controls' z would overfit them.
    """
    varying = np.flatnonzero((x != x[:1]).any(0))
    if len(varying) > MOST_COVARIATES:
        targets = z, np.abs(z - np.median(z))
        strength = sum(rank_correlations(x[:, varying], target) ** 2 for target in targets)
        varying = np.sort(varying[np.argsort(-strength, kind="stable")[:MOST_COVARIATES]])
    return varying.astype(np.int32)
