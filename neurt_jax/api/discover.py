"""`discover`: the entry point for arrays and columns, which checks its input."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from neurt_jax.analysis.analyse import analyse
from neurt_jax.analysis.inputs.cells import require_numbers
from neurt_jax.analysis.inputs.columns import (
    ColumnLike,
    TableLike,
    label_column,
    many_columns,
    one_column,
    shared_index,
)
from neurt_jax.analysis.inputs.controls import marked_true
from neurt_jax.analysis.inputs.groups import number_families
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.point_masses import read_point_masses, unfolded
from neurt_jax.analysis.inputs.pvalues import read_p_values
from neurt_jax.analysis.inputs.shapes import as_column, as_rows
from neurt_jax.analysis.inputs.standard_errors import given_errors
from neurt_jax.analysis.inputs.statistics import from_log_p, from_z
from neurt_jax.analysis.inputs.student import checked, t_as_z
from neurt_jax.analysis.inputs.zeros import checked_bound, read_zeros
from neurt_jax.analysis.records import reshaped
from neurt_jax.analysis.request import make_request, needs_signs
from neurt_jax.analysis.vetting import require_known
from neurt_jax.api.result import Result
from neurt_jax.errors import InputError
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.steps.selection.corrections import Correction

_BOOLEANS = 'give booleans, such as controls=(kind == "control")'


def discover(
    z: ColumnLike | None = None,
    p: ColumnLike | None = None,
    x: TableLike | None = None,
    aux: TableLike | None = None,
    alpha: float = 0.1,
    rule: Literal["auto", "posterior", "masked", "weighted"] = "auto",
    alternative: Literal["two-sided", "less", "greater"] | None = None,
    null: Literal["theoretical", "empirical"] | tuple[float, float] | None = None,
    seed: int = 0,
    config: Config | None = None,
    *,
    groups: ColumnLike | None = None,
    correction: Correction | None = None,
    total_tests: int | None = None,
    se: ColumnLike | None = None,
    min_effect: float = 0.0,
    unsigned: bool = False,
    controls: ColumnLike | None = None,
    families: ColumnLike | None = None,
    t: ColumnLike | None = None,
    df: ColumnLike | float | None = None,
    trust: str | Sequence[str] | None = None,
    zeros_under: float | None = None,
    model: Model | None = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Find discoveries at false discovery rate ``alpha``, checking the input and the fit.

    Takes arrays, lists, dicts of columns, and pandas or polars columns and frames. Rows
    are matched by position. A row whose statistic is missing stays in place, untested. For a
    program's whole table of results, ``discover_table`` checks more.

    The statistics may have any shape, and are analysed together. The result's arrays keep that
    shape, except that (n, 1) counts as a column. Whatever else is given for each row has it
    too, or length 1 on axes along which they are constant, or a row for each test in C order.
    Several covariates take one more axis at the end, a list or a dict.

    Args:
        z: Test statistics. Give one of ``z``, ``p`` and ``t``.
        p: Unsigned two-sided p-values; one-sided ones if ``alternative`` says so.
        x: Covariates: numeric or categorical, with missing values or not. A SciPy sparse matrix
            may have up to 20,000 columns and 200 million cells, zeros included. A dict may hold
            matrices, each of which counts as one covariate in ``importance``. With
            ``Config(network=..., scaling="none")``, an array of shape (n, ...) reaches that
            network as it is, and may have no missing values. Another test's signed statistic has
            any noise that it shares with z taken out; a covariate that is made from z is left out.
        aux: A few auxiliary features, which also get a coefficient each.
        alpha: The false discovery rate. The q-values do not depend on it.
        rule: "auto" is the "weighted" rule with the adaptive correction, which holds where tests
            share noise. With a preset for ``config`` and no ``correction`` it is "posterior", and
            with ``model`` that model's rule. For independent tests, "posterior" has the most power
            and "masked" a guarantee. With few tests or ``total_tests``, every rule is plain BH.
        alternative: The side on which signals lie; by default "two-sided".
        null: "theoretical" for N(0, 1), which is the default; "empirical" to estimate it from the
            centre of z; or a given (mean, sd).
        seed: Decides the folds, the starting weights and any spreading of ties.
        config: Further settings. Its ``alternative``, ``null`` and ``correction`` hold unless
            given here. A config's "bh" is its default, and so counts as no correction given.
        groups: A label for each row. Tests in a group may depend on each other.
        correction: For the weighted rule or ``total_tests``: "adaptive", "bh", "by" for any
            dependence within groups, or "bonferroni" or "holm" for the family-wise error rate.
            Unless it is given, "auto" uses "adaptive", and a named rule "bh".
        total_tests: For a table of top hits, how many tests were run. Covariates are then unused.
        se: Standard errors. They give ``effects`` and ``min_effect`` their units. A row with 0 or
            infinity there is left untested.
        min_effect: A discovery is then an effect larger than this in size.
        unsigned: Use only the size of z. For a null that is skewed, as with few cases or in rank
            tests on sparse counts, where the sign must not choose discoveries.
        controls: True for each row that is known to be null; at least 10. The null is then taken
            from those rows, and may follow the covariates and ``se``. They are not tests, and the
            result's ``z`` and ``p`` are calibrated by that null.
        families: A label for each row, such as its gene. The result's ``families`` then has a
            q-value for each, which bounds the FDR of families. Rows keep their own q-values.
        t: t statistics, with ``df``. For an estimate and its standard error, give their ratio and
            ``se``. The result's ``z`` has the same p-values.
        df: Their degrees of freedom: a number, or one for each test.
        trust: The names of covariates to use even if a check would leave them out. A matrix's
            columns are called x1, x2, and so on.
        zeros_under: What a p of 0 is known to be under, such as 1e-16. By default the other
            p-values decide whether zeros are tests.
        model: Score with this fitted model, and its settings, instead of fitting one.
        progress: Called with the share of training done.

    Returns:
        The decisions, q-values and warnings, in input order.

    Raises:
        InputError: The input cannot be analysed; the message names the cause.

    Examples:
        >>> result = discover(p=[0.001, 0.8, None, 0.4])
        >>> result.rejected.tolist(), result.rule
        ([True, False, False, False], 'BH')
    """
    statistics = {name: v for name, v in (("z", z), ("p", p), ("t", t)) if v is not None}
    if len(statistics) != 1:
        raise InputError("give exactly one of z and p, or else t with df")
    if (t is None) != (df is None):
        raise InputError("t and df go together: df is the degrees of freedom of t")
    (kind,) = statistics
    bound = checked_bound(zeros_under)
    request = make_request(
        alpha,
        rule,
        alternative,
        null,
        seed,
        config,
        model,
        correction,
        total_tests,
        min_effect,
        unsigned=unsigned,
        trust=trust,
    )
    side = request.config.alternative
    values, shape = as_column(kind, statistics[kind])
    known = {
        "x": x,
        "aux": aux,
        "groups": groups,
        "se": se,
        "controls": controls,
        "families": families,
        "df": None if np.ndim(df) == 0 else df,  # type: ignore[arg-type]
    }
    as_given = {**known}
    known = {name: as_rows(name, array, shape) for name, array in known.items()}
    given = one_column(kind, values)
    if p is None:
        statistic = from_z(require_numbers(given), side)
    else:
        point_masses = read_point_masses(read_zeros(read_p_values(given), bound=bound))
        statistic = point_masses.onto(from_log_p(point_masses.p.log, side, name=given.name))
    columns_of = {
        "x": many_columns("x", known.pop("x"), whole=request.config.scaling == "none"),
        "aux": many_columns("aux", known.pop("aux")),
    }
    columns_of |= {
        name: [(label_column if name == "families" else one_column)(name, array)]
        for name, array in known.items()
        if array is not None
    }
    for name, array in columns_of.items():
        for rows in {len(column) for column in array} - {len(statistic.z)}:
            raise InputError(
                f"{name} has {rows:,} rows, but {kind} has "
                f"{len(statistic.z):,}; give a row for each test"
            )
    if t is not None:
        (degrees,) = columns_of.get("df") or [one_column("df", np.reshape(df, 1))]  # type: ignore[arg-type]
        df_of_each = np.broadcast_to(require_numbers(degrees), len(given))
        student = checked(require_numbers(given), df_of_each, "df")
        statistic = from_z(t_as_z(*student), side)._replace(student=student)
    if p is None and not needs_signs(request):
        statistic = unfolded(statistic, top_hits=total_tests is not None)
    errors = None
    if se is not None:
        statistic, errors = given_errors(statistic, require_numbers(columns_of["se"][0]), "se")
    columns = Columns(
        columns_of["x"],
        columns_of["aux"],
        None if groups is None else columns_of["groups"][0],
        errors,
        labels=shared_index(**statistics, **as_given),
        controls=None if controls is None else marked_true(columns_of["controls"][0], _BOOLEANS),
        families=None if families is None else number_families(*columns_of["families"]),
    )
    require_known(request.trust, columns)
    return Result(**reshaped(analyse(statistic, columns, request, progress), shape))
