"""From checked columns to an analysis: what `discover` and the command line share."""

import dataclasses

import numpy as np

from neurt_jax.analysis import calibration, floors, ordering, sizes, vetting
from neurt_jax.analysis.advice import advised, beside_bh
from neurt_jax.analysis.checks.adjusted import check_unadjusted
from neurt_jax.analysis.checks.corrections import NAMES, SHORT_NAMES, TINY, adjusted
from neurt_jax.analysis.checks.filtered import check_total, revealed_total
from neurt_jax.analysis.checks.limits import MIN_TESTS
from neurt_jax.analysis.checks.mirror import clear_of_wrong_side
from neurt_jax.analysis.checks.mistaken import check_not_p
from neurt_jax.analysis.checks.null import refuse_narrow_null
from neurt_jax.analysis.checks.signs import is_skewed
from neurt_jax.analysis.inputs.encoding import Covariates, encode_for_model, learn_covariates
from neurt_jax.analysis.inputs.groups import (
    NO_FAMILY,
    Groups,
    inferred_groups,
    number_groups,
    with_whole_families,
)
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.standard_errors import per_unit_of_z, with_few_df
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic, p_values
from neurt_jax.analysis.records import (
    Analysis,
    Asked,
    Findings,
    Fitting,
    fields_of,
    p_under,
    spread,
)
from neurt_jax.analysis.repeats import correlated_runs, noise_sharing
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.running import central_null, run_rule
from neurt_jax.analysis.selection import alike_where_tied, beyond_least_effect, selected
from neurt_jax.blocks import only
from neurt_jax.errors import InputError, quote
from neurt_jax.options import option
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.runtime.host import Outcome


def analyse(
    statistic: Statistic,
    columns: Columns,
    request: Request,
    progress: ProgressCallback | None = None,
) -> Analysis:
    """Check the tests, fit or apply a model, and check the fit."""
    result = _analyse(statistic, columns, request, progress)
    # They come last, as an earlier warning would silence the checks of the fit.
    result.warnings.extend(statistic.warnings)
    return result


def nothing_tested(statistic: Statistic, columns: Columns, request: Request) -> Analysis:
    """For one part of a table, which has no statistic. Its rows keep their notes."""
    covariates, _ = learn_covariates((), (), np.zeros(len(statistic.z), bool), None)
    asked = Asked(
        z=statistic.z,
        note=statistic.notes(),
        alpha=request.alpha,
        rule="BH",
        seed=request.seed,
        config=request.config,
        covariates=covariates,
        index=columns.labels,
        membership=columns.families,
    )
    return _by_p_alone(asked, [*statistic.warnings])


def _analyse(
    statistic: Statistic, columns: Columns, request: Request, progress: ProgressCallback | None
) -> Analysis:
    asked, warnings = _checked(statistic, columns, request)
    config, is_new = asked.config, request.model is None
    if asked.total_tests is not None:
        return _by_p_alone(asked, warnings)
    if is_new and asked.tested.sum() < max(MIN_TESTS, 2 * config.folds):
        return _for_few_tests(asked, warnings)
    order = ordering.order_tests(asked)
    sample = vetting.Sample.of(asked, order.rows, _null(asked, request))
    verdict = vetting.examine(asked, sample, columns, request.trust)
    if is_new and verdict.left_out:
        del asked, order, sample
        result = _analyse(statistic, columns.without(verdict.left_out), request, progress)
        result.warnings.extend(verdict.left_out.values())
        return result
    groups = _inferred_groups(asked, sample, columns, request)
    if groups or verdict.left_out or verdict.noise:
        asked = vetting.repaired(asked, sample, verdict)
        asked = dataclasses.replace(asked, groups=groups or asked.groups)
        order = ordering.order_tests(asked)
    rows = order.rows
    ordered, outcome = _run_in_order(asked, order, request._replace(config=config), progress)
    del order, sample  # Each array that is let go counts, in a table of a hundred million tests.
    result, mirror = _selected(ordered, outcome, warnings), outcome.scores.mirror
    del ordered, outcome
    result = advised(result, mirror, only(asked.tested, asked.z))
    result.warnings.extend([*verdict.left_out.values(), *verdict.trusted])
    if result.status == Status.OK:
        if is_new and result.se is not None and not (config.unsigned or result.controls):
            result = dataclasses.replace(result, model=sizes.sized(result))
        result = beside_bh(beyond_least_effect(result) if result.min_effect else result)
    fields = fields_of(result)
    if asked.controls is not None:
        fields["model"] = fields["model"].replace(calibration=asked.controls.calibration)
    del result  # So that no more than one of its columns is held in both orders.
    return ordering.in_table_order(fields, asked, rows)


def _null(asked: Asked, request: Request) -> tuple[float, float]:
    """The mean and the sd of a null z, as far as they are known before the fit."""
    if request.model is not None:
        return float(request.model.null.mean), float(request.model.null.sd)
    if asked.config.null != "empirical":
        return asked.config.stated_null
    mean, sd = central_null(only(asked.tested, asked.z), asked.config.unsigned)
    refuse_narrow_null(sd)
    return (mean, sd) if np.isfinite(mean + sd) else asked.config.stated_null


def _inferred_groups(
    asked: Asked, sample: vetting.Sample, columns: Columns, request: Request
) -> Groups | None:
    """Of the tests that could teach the network each other's noise, if no groups were given."""
    is_free = columns.may_group and columns.groups is None and asked.covariates.names
    if request.model or asked.config.is_preset or not is_free:
        return None
    z = sample.all_z
    found = noise_sharing(asked.covariates, sample.rows, z[sample.rows], asked.config.unsigned)
    # Groups do not make the other rules safe, so those warn of such neighbours instead.
    if found is None and asked.rule == "weighted" and asked.groups is None:
        found = correlated_runs(z)
    if found is None:
        return None
    column = inferred_groups(*found, asked.tested)
    return _groups(columns._replace(groups=column), asked.tested, None, request)


def _selected(asked: Asked, outcome: Outcome, warnings: list[str]) -> Analysis:
    findings = selected(asked, outcome.scores, outcome.fold, p_under(asked, outcome.model))
    return Analysis(**fields_of(asked, _fitting(outcome, warnings), findings))


def _run_in_order(
    asked: Asked, order: ordering.Ordering, request: Request, progress: ProgressCallback | None
) -> tuple[Asked, Outcome]:
    asked = ordering.in_order(asked, order)
    # Identical tests must look to the model like any others, so each draws its own sign.
    to_fit = dataclasses.replace(asked, z=ordering.with_random_signs(asked))
    outcome = run_rule(floors.spread_out(to_fit), order.units, request, progress)
    return asked, alike_where_tied(outcome, order.ties)


def _settings(statistic: Statistic, request: Request) -> Config:
    if request.model is None:
        try:
            return request.config.replace(alternative=statistic.alternative)
        except ValueError as error:
            raise InputError(str(error)) from error
    if statistic.alternative == "unsigned" and not request.config.unsigned:
        raise InputError("the model was fitted to signed z, but two-sided p-values have no sign")
    if statistic.alternative in ONE_SIDED and statistic.alternative != request.config.alternative:
        raise InputError(
            f"the model is {request.config.alternative}, but these p-values are one-sided "
            f"({statistic.alternative}); fit a model to them instead"
        )
    return request.config


def _checked(statistic: Statistic, columns: Columns, request: Request) -> tuple[Asked, list[str]]:
    """What is asked, and the warnings that need no fit."""
    as_given, has_controls = statistic, calibration.is_wanted(columns, request)
    if has_controls:
        statistic = calibration.without_controls(statistic, columns, request)
    tested = ~np.isnan(statistic.z)
    if not tested.any():
        cause = "every statistic is missing" if len(tested) else "there are no rows"
        cause += "".join(f", or {reason}" for reason, _ in statistic.excluded)
        raise InputError(". ".join([f"there is nothing to test: {cause}", *statistic.warnings]))
    config, total = _settings(statistic, request), request.total_tests
    request = request._replace(config=config)
    sizes.check_least_effect(statistic, request.min_effect)
    z, null = only(tested, statistic.z), config.stated_null
    mistaken = check_not_p(z, null[1]) if statistic.p_name is None else []
    warnings: list[str] = []
    p = given_p = p_values(z, config.alternative, null)
    controls, corrected, encoded, of_controls = None, None, None, list[str]()
    if has_controls:
        encoded = _encoded(columns, tested, request)
        statistic, controls, corrected, of_controls = calibration.calibrated(
            as_given, statistic, encoded[0], columns, request
        )
        p = p_values(z := only(tested, statistic.z), config.alternative)
    if total is not None:
        warnings = check_total(total, int(tested.sum()), statistic.family)
    # Under an empirical null, small p against N(0, 1) say nothing about filtering.
    elif config.null != "empirical" or statistic.p_name is not None or statistic.family.finding:
        total, warnings = revealed_total(p, statistic.family, request.alpha)
    if statistic.p_name is not None:
        warnings += check_unadjusted(
            statistic.p_name, given_p, raw=statistic.raw, guessed=statistic.guessed
        )
    if total:
        encoded = learn_covariates((), (), tested, None, config)
    covariates, encoding_warnings = encoded or _encoded(columns, tested, request)
    if request.model is None:
        config = clear_of_wrong_side(config, p)
    has_sides = request.rule == "weighted" and config.weights_by_side
    # A null that includes small effects is no more symmetric than a skewed one.
    is_lopsided = request.min_effect or statistic.conservative or statistic.skewed
    if has_sides and (is_lopsided or is_skewed(z)):
        config = config.replace(sides=False)
    student = None if has_controls else with_few_df(statistic, columns.se)
    asked = Asked(
        z=statistic.z,
        note=statistic.notes(),
        alpha=request.alpha,
        rule=request.rule,
        seed=request.seed,
        config=config,
        covariates=covariates,
        index=columns.labels,
        groups=_groups(columns, tested, total, request),
        se=columns.se if student else per_unit_of_z(as_given, columns.se),
        student=student,
        total_tests=total,
        min_effect=request.min_effect,
        conservative=statistic.conservative,
        linked=statistic.linked,
        omics=statistic.omics,
        remarks=statistic.remarks,
        reading=statistic.reading,
        floor=statistic.floor,
        sign_unknown=statistic.sign_unknown,
        why_no_effects=statistic.why_no_effects,
        controls=controls,
        corrected=corrected,
        membership=columns.families,
    )
    return asked, mistaken + warnings + encoding_warnings + of_controls


def _encoded(
    columns: Columns, tested: np.ndarray, request: Request
) -> tuple[Covariates, list[str]]:
    if request.model is not None:
        return encode_for_model(request.model, columns.x, columns.aux, tested, columns.decimal)
    (matrix, encoding), warnings = learn_covariates(
        columns.x, columns.aux, tested, columns.decimal, request.config
    )
    for name, of_sets in columns.sets.items():
        encoding = encoding.with_column(name, sets=(*of_sets,), log_enrichment=(*of_sets.values(),))
    return Covariates(matrix, encoding.with_sources(columns.sources)), warnings


def _groups(
    columns: Columns, tested: np.ndarray, total: int | None, request: Request
) -> Groups | None:
    """Those that were given, joined where they would split a family."""
    groups = None if columns.groups is None else number_groups(columns.groups, tested)
    if (families := columns.families) is None:
        return groups
    if total is not None and total > tested.sum():
        raise InputError(
            f"families need all of their tests, and this table has {tested.sum():,} of {total:,}; "
            f"give every test, or leave out {option('families')} and {option('loci')}"
        )
    if (families.numbers[tested] == NO_FAMILY).all():
        raise InputError(f"no test has a family: {quote(families.name)} is missing for them all")
    return groups if request.model else with_whole_families(groups, families, tested)


def _by_p_alone(asked: Asked, warnings: list[str]) -> Analysis:
    config = asked.config
    if config.correction == "adaptive":
        # Neither a few tests nor the top hits can tell the share of nulls.
        config = config.replace(correction="bh")
    p, none = p_under(asked, None), np.full(asked.z.shape, np.nan)
    claim = p_under(asked, None, asked.min_effect) if asked.min_effect else p
    qvalue = np.maximum(adjusted(claim[asked.tested], config.correction, asked.total_tests), TINY)
    outcomes = Findings(
        qvalue=spread(asked, qvalue), posterior=none, lfdr=none, prior_mean=none, p=p
    )
    asked = dataclasses.replace(asked, rule="BH", config=config)
    return Analysis(**fields_of(asked, Fitting(warnings=warnings), outcomes))


def _for_few_tests(asked: Asked, warnings: list[str]) -> Analysis:
    result = _by_p_alone(asked, warnings)
    config, tested = result.config, result.tested
    unused = "the covariates and the empirical null" if config.null == "empirical" else "covariates"
    warning = (
        f"only {tested.sum()} tests, too few to learn from (the least is {MIN_TESTS}); "
        f"used {NAMES[config.correction]}, without {unused}"
    )
    note = f"{SHORT_NAMES[config.correction]}: too few tests for a model"
    result.note[tested] = [
        "; ".join(filter(None, (note, earlier))) for earlier in result.note[tested]
    ]
    return dataclasses.replace(result, warnings=[*warnings, warning])


def _fitting(outcome: Outcome, warnings: list[str]) -> Fitting:
    return Fitting(
        warnings=warnings,
        model=outcome.model,
        status=outcome.scores.status or Status.OK,
        training=outcome.training,
        fold=outcome.fold,
        randomised=bool(outcome.scores.randomised),
    )
