"""From checked columns to a result: what `discover` and the command line share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import polars as pl

from neurt_jax.analysis import sizes
from neurt_jax.analysis.advice import advised, beside_bh
from neurt_jax.analysis.corrections import NAMES, adjusted
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.result import Result
from neurt_jax.analysis.running import Outcome, central_null, run_rule, select_by_weights
from neurt_jax.checks.adjusted import check_unadjusted
from neurt_jax.checks.filtered import revealed_total
from neurt_jax.checks.limits import MIN_TESTS
from neurt_jax.checks.mirror import clear_of_wrong_side
from neurt_jax.checks.null import refuse_narrow_null
from neurt_jax.errors import InputError
from neurt_jax.inputs.encoding import encode_for_model, learn_covariates
from neurt_jax.inputs.groups import number_groups
from neurt_jax.inputs.statistics import Statistic, p_values
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.learning import Progress
from neurt_jax.procedures.predict import Diagnostics
from neurt_jax.steps.selection.qvalues import qvalues

_CHANCES = ("posterior", "lfdr", "prior_mean")


class Columns(NamedTuple):
    """What is known of each row, beside its statistic."""

    x: Sequence[pl.Series] = ()
    aux: Sequence[pl.Series] = ()
    groups: pl.Series | None = None
    se: np.ndarray | None = None
    decimal: str | None = None
    """The decimal mark of the file that they came from."""
    index: Any = None


def analyse(
    statistic: Statistic, columns: Columns, request: Request, progress: Progress | None = None
) -> Result:
    """Check the tests, fit or apply a model, and check the fit."""
    result = _before_fitting(statistic, columns, request)
    tested, config = result.tested, result.config
    if result.total_tests is not None:
        return _by_p_alone(result)
    if request.model is None and tested.sum() < max(MIN_TESTS, 2 * config.folds):
        return _for_few_tests(result)
    if request.model is None and config.null == "empirical":
        refuse_narrow_null(central_null(result.z[tested], config.unsigned)[1])
    covariates, groups = result.covariates, result.groups and result.groups.numbers
    request = request._replace(config=config)
    outcome = run_rule(result.z[tested], covariates.x, covariates.aux, groups, request, progress)
    result = advised(_after_fitting(result, outcome), outcome.mirror)
    if result.status != Status.OK:
        return result
    if result.se is not None and request.model is None and not config.unsigned:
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
    if request.config.alternative != statistic.alternative and statistic.alternative in (
        "less",
        "greater",
    ):
        raise InputError(
            f"the model is {request.config.alternative}, but these p-values are one-sided "
            f"({statistic.alternative}); fit a model to them instead"
        )
    return request.config


def _before_fitting(statistic: Statistic, columns: Columns, request: Request) -> Result:
    tested = ~np.isnan(statistic.z)
    if not tested.any():
        cause = "every statistic is missing" if len(tested) else "there are no rows"
        raise InputError(f"there is nothing to test: {cause}")
    config, total = _settings(statistic, request), request.total_tests
    warnings: list[str] = []
    sizes.check_sizes(statistic, columns.se, request.min_effect)
    mean, sd = (0.0, 1.0) if isinstance(config.null, str) else config.null
    p = p_values((statistic.z - mean) / sd, config.alternative)
    if total is not None and total < tested.sum():
        raise InputError(f"total_tests is {total:,}, but the table itself has {tested.sum():,}")
    # Under an empirical null, small p against N(0, 1) say nothing about filtering.
    if total is None and (config.null != "empirical" or statistic.p_name is not None):
        total, warnings = revealed_total(p[tested], statistic, request.alpha)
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
    return Result(
        **dict.fromkeys(("qvalue", *_CHANCES), np.full(len(tested), np.nan)),  # type: ignore[arg-type]
        z=statistic.z,
        p=p,
        note=statistic.notes(),
        warnings=warnings,
        alpha=request.alpha,
        rule=request.rule,
        seed=request.seed,
        config=config,
        covariates=covariates,
        index=columns.index,
        groups=None if columns.groups is None else number_groups(columns.groups, tested),
        se=columns.se,
        total_tests=total,
        min_effect=request.min_effect,
        conservative=statistic.conservative,
        linked=statistic.linked,
        remarks=statistic.remarks,
    )


def _by_p_alone(result: Result) -> Result:
    config = result.config
    if config.correction == "adaptive":
        # Neither a few tests nor the top hits can tell the share of nulls.
        config = config.replace(correction="bh")
    qvalue = adjusted(result.claim_p[result.tested], config.correction, result.total_tests)
    return dataclasses.replace(result, qvalue=result.spread(qvalue), rule="BH", config=config)


def _for_few_tests(result: Result) -> Result:
    result = _by_p_alone(result)
    config, tested = result.config, result.tested
    unused = "the covariates and the empirical null" if config.null == "empirical" else "covariates"
    warning = (
        f"only {tested.sum()} tests, too few to learn from (the least is {MIN_TESTS}); "
        f"used {NAMES[config.correction]}, without {unused}"
    )
    note = f"{result.short_name}: too few tests for a model"
    result.note[tested] = ["; ".join(filter(None, (note, own))) for own in result.note[tested]]
    return dataclasses.replace(result, warnings=[*result.warnings, warning])


def _selected(result: Result, qvalue: np.ndarray, diagnostics: Diagnostics) -> Result:
    """``result`` with these q-values, and what was seen in making them."""
    gate, share, weight = diagnostics.gate, diagnostics.null_share, diagnostics.weight
    ungated = qvalue if diagnostics.ungated is None else diagnostics.ungated
    return dataclasses.replace(
        result,
        qvalue=result.spread(qvalue),
        weight=None if weight is None else result.spread(weight),
        null_share=None if share is None else float(share),
        gate=None if gate is None else float(gate),
        held_back=int(np.sum((ungated <= result.alpha) & (qvalue > result.alpha))),
    )


def _after_fitting(result: Result, outcome: Outcome) -> Result:
    scores, diagnostics, _, model = outcome
    standard = (result.z - float(model.null.mean)) / float(model.null.sd)
    fitted = hasattr(scores, "fold")
    spread: dict[str, Any] = {name: result.spread(getattr(scores, name)) for name in _CHANCES}
    return dataclasses.replace(
        _selected(result, scores.qvalue, diagnostics),
        **spread,
        p=p_values(standard, result.config.alternative),
        model=model.replace(encoding=result.covariates.encoding) if fitted else model,
        status=Status(int(scores.status)),
        fold=scores.fold if fitted else None,
        training=getattr(scores, "training", diagnostics.training),
        randomised=bool(diagnostics.randomised),
    )


def _beyond_least_effect(result: Result) -> Result:
    """The same fit, for the claim that an effect is larger than ``min_effect``."""
    tested, (_, doubt) = result.tested, sizes.posterior_effects(result)
    if result.weight is None:
        # A large effect is an effect, so the gate stands.
        gate: Any = result.gate
        ungated = qvalues(jnp.asarray(doubt))
        qvalue, diagnostics = np.maximum(ungated, gate or 0), Diagnostics(gate, ungated)
    else:
        p, weight = result.claim_p[tested], result.weight[tested]
        qvalue, diagnostics = select_by_weights(p, weight, result.fold, result.config)
    return dataclasses.replace(
        _selected(result, qvalue, diagnostics),
        lfdr=result.spread(doubt),
        posterior=result.spread(1 - doubt),
        mirror_fdp=None,
    )
