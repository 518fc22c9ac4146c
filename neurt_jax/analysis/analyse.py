"""From checked columns to an analysis: what `discover` and the command line share."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import polars as pl

from neurt_jax import steps
from neurt_jax.analysis import floors, sizes
from neurt_jax.analysis.advice import advised, beside_bh
from neurt_jax.analysis.records import Analysis, Asked, Fitting, Found, fields_of, p_under, spread
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.running import Outcome, central_null, run_rule, select_by_weights
from neurt_jax.checks.adjusted import check_unadjusted
from neurt_jax.checks.corrections import NAMES, SHORT_NAMES, adjusted
from neurt_jax.checks.filtered import check_total, revealed_total
from neurt_jax.checks.limits import MIN_TESTS
from neurt_jax.checks.mirror import clear_of_wrong_side
from neurt_jax.checks.null import refuse_narrow_null
from neurt_jax.errors import InputError
from neurt_jax.inputs.encoding import encode_for_model, learn_covariates
from neurt_jax.inputs.groups import number_groups
from neurt_jax.inputs.statistics import ONE_SIDED, Statistic, p_values
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.learning import Progress
from neurt_jax.procedures.predict import Diagnostics, Prediction

if TYPE_CHECKING:
    import pandas


class Columns(NamedTuple):
    """What is known of each row, beside its statistic."""

    x: Sequence[pl.Series] = ()
    aux: Sequence[pl.Series] = ()
    groups: pl.Series | None = None
    se: np.ndarray | None = None
    decimal: str | None = None
    """The decimal mark of the file that they came from."""
    labels: "pandas.Index | None" = None
    vouched: Sequence[str] = ()
    """The covariates that a table's layout knows to be valid."""


def analyse(
    statistic: Statistic, columns: Columns, request: Request, progress: Progress | None = None
) -> Analysis:
    """Check the tests, fit or apply a model, and check the fit."""
    result = _analyse(statistic, columns, request, progress)
    # They come last, as an earlier warning would silence the checks of the fit.
    result.warnings.extend(statistic.warnings)
    return result


def _analyse(
    statistic: Statistic, columns: Columns, request: Request, progress: Progress | None
) -> Analysis:
    asked, warnings = _checked(statistic, columns, request)
    z, config, is_new = asked.z[asked.tested], asked.config, request.model is None
    if asked.total_tests is not None:
        return _by_p_alone(asked, warnings)
    if is_new and len(z) < max(MIN_TESTS, 2 * config.folds):
        return _for_few_tests(asked, warnings)
    if is_new and config.null == "empirical":
        refuse_narrow_null(central_null(z, config.unsigned)[1])
    outcome = run_rule(floors.spread_out(asked), request._replace(config=config), progress)
    p = p_under(asked, outcome.model)
    outcome = floors.rescored(outcome, asked, p)
    found = _found(asked, outcome.scores, outcome.diagnostics, p)
    result = Analysis(**fields_of(asked, _fitting(outcome, warnings), found))
    result = advised(result, outcome.mirror, columns.vouched)
    if result.status != Status.OK:
        return result
    if is_new and result.se is not None and not config.unsigned:
        result = dataclasses.replace(result, model=sizes.sized(result))
    return beside_bh(_beyond_least_effect(result) if result.min_effect else result)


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
    tested = ~np.isnan(statistic.z)
    if not tested.any():
        cause = "every statistic is missing" if len(tested) else "there are no rows"
        cause += "".join(f", or {reason}" for reason, _ in statistic.excluded)
        raise InputError(f"there is nothing to test: {cause}")
    config, total = _settings(statistic, request), request.total_tests
    warnings: list[str] = []
    sizes.check_sizes(statistic, columns.se, request.min_effect)
    mean, sd = config.stated_null
    p = p_values((statistic.z - mean) / sd, config.alternative)
    if total is not None:
        warnings = check_total(total, int(tested.sum()), statistic.family)
    # Under an empirical null, small p against N(0, 1) say nothing about filtering.
    elif config.null != "empirical" or statistic.p_name is not None or statistic.family.finding:
        total, warnings = revealed_total(p[tested], statistic.family, request.alpha)
    if statistic.p_name is not None:
        warnings += check_unadjusted(statistic.p_name, p[tested], raw=statistic.raw)
    x, aux = ((), ()) if total else (columns.x, columns.aux)
    if request.model is None or total:
        covariates = learn_covariates(x, aux, tested, columns.decimal)
    else:
        covariates, unseen = encode_for_model(request.model, x, aux, tested, columns.decimal)
        warnings += unseen
    if request.model is None:
        config = clear_of_wrong_side(config, p[tested])
    asked = Asked(
        z=statistic.z,
        note=statistic.notes(),
        alpha=request.alpha,
        rule=request.rule,
        seed=request.seed,
        config=config,
        covariates=covariates,
        index=columns.labels,
        groups=None if columns.groups is None else number_groups(columns.groups, tested),
        se=columns.se,
        total_tests=total,
        min_effect=request.min_effect,
        conservative=statistic.conservative,
        linked=statistic.linked,
        remarks=statistic.remarks,
        reading=statistic.reading,
        floor=statistic.floor,
        why_no_effects=statistic.why_no_effects,
    )
    return asked, warnings


def _by_p_alone(asked: Asked, warnings: list[str]) -> Analysis:
    config = asked.config
    if config.correction == "adaptive":
        # Neither a few tests nor the top hits can tell the share of nulls.
        config = config.replace(correction="bh")
    p, none = p_under(asked, None), spread(asked, np.nan)
    claim = p_under(asked, None, asked.min_effect) if asked.min_effect else p
    qvalue = spread(asked, adjusted(claim[asked.tested], config.correction, asked.total_tests))
    found = Found(qvalue=qvalue, posterior=none, lfdr=none, prior_mean=none, p=p)
    asked = dataclasses.replace(asked, rule="BH", config=config)
    return Analysis(**fields_of(asked, Fitting(warnings=warnings), found))


def _for_few_tests(asked: Asked, warnings: list[str]) -> Analysis:
    result = _by_p_alone(asked, warnings)
    config, tested = result.config, result.tested
    unused = "the covariates and the empirical null" if config.null == "empirical" else "covariates"
    warning = (
        f"only {tested.sum()} tests, too few to learn from (the least is {MIN_TESTS}); "
        f"used {NAMES[config.correction]}, without {unused}"
    )
    note = f"{SHORT_NAMES[config.correction]}: too few tests for a model"
    result.note[tested] = ["; ".join(filter(None, (note, own))) for own in result.note[tested]]
    return dataclasses.replace(result, warnings=[*warnings, warning])


def _found(asked: Asked, scores: Prediction, seen: Diagnostics, p: np.ndarray) -> Found:
    ungated = scores.qvalue if seen.ungated is None else seen.ungated
    return Found(
        qvalue=spread(asked, scores.qvalue),
        posterior=spread(asked, scores.posterior),
        lfdr=spread(asked, scores.lfdr),
        prior_mean=spread(asked, scores.prior_mean),
        p=p,
        weight=None if seen.weight is None else spread(asked, seen.weight),
        null_share=None if seen.null_share is None else float(seen.null_share),
        gate=None if seen.gate is None else float(seen.gate),
        held_back=int(np.sum((ungated <= asked.alpha) & (scores.qvalue > asked.alpha))),
    )


def _fitting(outcome: Outcome, warnings: list[str]) -> Fitting:
    return Fitting(
        warnings=warnings,
        model=outcome.model,
        status=Status(int(outcome.scores.status)),
        training=outcome.training,
        fold=outcome.fold,
        randomised=bool(outcome.diagnostics.randomised),
    )


def _beyond_least_effect(result: Analysis) -> Analysis:
    """The same fit, for the claim that an effect is larger than ``min_effect``."""
    tested, (_, doubt) = result.tested, sizes.posterior_effects(result)
    if result.weight is None:
        # A large effect is an effect, so the gate stands.
        ungated = steps.qvalues(jnp.asarray(doubt))
        qvalue, seen = np.maximum(ungated, result.gate or 0), Diagnostics(result.gate, ungated)
    else:
        p, weight = result.claim_p[tested], result.weight[tested]
        qvalue, seen = select_by_weights(p, weight, result.fold, result.config)
    scores = Prediction(1 - doubt, doubt, qvalue, result.prior_mean[tested], result.status)  # type: ignore[arg-type]
    found = _found(result, scores, seen, result.p)
    return dataclasses.replace(result, **fields_of(found), mirror_fdp=None)
