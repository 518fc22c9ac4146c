"""From a table and its joined files to the columns of one analysis."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.controls import Marked
from neurt_jax.analysis.inputs.groups import Membership, number_families, number_groups
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.statistics import Statistic
from neurt_jax.analysis.records import EnrichedSet
from neurt_jax.analysis.request import Request
from neurt_jax.analysis.sets import SetScores, score_sets
from neurt_jax.api.settings import Settings
from neurt_jax.errors import InputError, listing
from neurt_jax.options import option
from neurt_jax.procedures.model import Model
from neurt_jax.side_information import covariates
from neurt_jax.side_information.joined import Joined
from neurt_jax.steps.densities.controls import LEAST_CONTROLS
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.user_choices import UserChoices


class Chosen(NamedTuple):
    """What is to be analysed."""

    chooser: Chooser
    statistic: Statistic
    columns: Columns
    enriched: dict[str, list[EnrichedSet]]


def choose(
    table: Table,
    files: Sequence[Joined],
    settings: Settings,
    request: Request,
    choices: UserChoices,
    *,
    from_text: bool,
    sized: bool,
) -> Chosen:
    """The ``files`` have the table's rows. If ``sized``, the standard errors are wanted."""
    model, chooser = request.model, Chooser(table, settings.layout)
    statistic = chooser.statistic(choices, settings.test)
    controls = _controls(chooser, files, settings, model)
    families = _families(chooser, files, settings, from_text)
    tested = ~np.isnan(statistic.z)
    tested = tested & ~controls.rows if controls else tested
    may_group = settings.groups is None and not (model or request.config.is_preset)
    groups = None if model else chooser.groups(settings.groups, families)
    if groups is None and may_group:
        groups = covariates.groups_by_key(files, tested)

    scores: dict[str, SetScores] = {}
    if model is None or model.encoding is None:
        scores = _scores_of_sets(files, statistic, tested, groups, request)
        files = [f.with_score(scores[f.score].scores) if f.score in scores else f for f in files]
        picked = covariates.pick(chooser, files, (settings.covariates, settings.aux or ()), tested)
    elif settings.covariates or settings.aux:
        flags = f"{option('covariates')} and {option('aux')}"
        raise InputError(f"this model knows its covariates; leave out {flags}")
    else:
        picked = covariates.of_model(chooser, files, model.encoding)
    chooser.said += picked.said
    if groups is not None:
        chooser.said.append(f"groups {listing([groups.name])}")
    used = {column.name for column in picked.x + picked.aux}
    scores = {name: of_sets for name, of_sets in scores.items() if name in used}
    warnings = [warning for file in files for warning in file.warnings]
    warnings += [
        _about_lists(of_sets.hit_lists) for of_sets in scores.values() if of_sets.hit_lists
    ]
    statistic = statistic._replace(warnings=(*statistic.warnings, *warnings))

    if controls or (model and model.calibration):
        chooser.find_errors_for_null()
        sized = True
    statistic, se = chooser.with_errors(statistic, sized=sized)
    columns = Columns(
        picked.x,
        picked.aux,
        groups,
        se,
        chooser.finder.decimal,
        table.labels,
        vouched=covariates.vouched(chooser),
        controls=controls,
        families=families,
        studies=[column.name for file in files if file.is_study for column in file.columns],
        sets={name: of_sets.log_enrichment for name, of_sets in scores.items()},
        sources=covariates.sources(files, picked),
        may_group=may_group,
    )
    enriched = {name: of_sets.enriched for name, of_sets in scores.items()}
    return Chosen(chooser, statistic, columns, enriched)


def _families(
    chooser: Chooser, files: Sequence[Joined], settings: Settings, from_text: bool
) -> Membership | None:
    for file in files:
        if file.families is not None:
            chooser.link_places()
            chooser.said.append(f"families from {file.label}")
            return number_families(file.families)
    name = None if settings.families is None else str(settings.families)
    return chooser.families(name, settings.loci, from_text=from_text)


def _controls(
    chooser: Chooser, files: Sequence[Joined], settings: Settings, model: Model | None
) -> Marked | None:
    for file in files:
        if file.controls is not None:
            chooser.said.append(f"controls from {file.label}")
            return file.controls
    if isinstance(settings.controls, str):
        return chooser.controls(settings.controls)
    # A new study has a null of its own. Its table may mark controls as the model's did.
    marked_by = model and model.calibration and model.calibration.marked_by
    with contextlib.suppress(InputError):  # It does not.
        return chooser.controls(marked_by or None, least=LEAST_CONTROLS)
    return None


def _scores_of_sets(
    files: Sequence[Joined],
    statistic: Statistic,
    tested: np.ndarray,
    groups: pl.Series | None,
    request: Request,
) -> dict[str, SetScores]:
    """By the name of the covariate that each file's sets become."""
    with_sets = {file.score: file.sets for file in files if file.sets}
    if not (with_sets and tested.any()):
        return {}
    mean, sd = request.config.stated_null
    z = np.where(tested, (statistic.z - mean) / sd, np.nan)
    if statistic.sign_unknown is not None:  # Those were drawn in the order of the rows.
        z = np.where(statistic.sign_unknown, np.abs(z), z)
    numbers = None if groups is None else number_groups(groups, tested).numbers
    return {
        name: score_sets(sets, z, statistic.alternative, numbers, request.seed)
        for name, sets in with_sets.items()
    }


def _about_lists(names: list[str]) -> str:
    return (
        f"left out the sets {listing(names)}: each appears to be a list of hits from the same or "
        "overlapping samples, as it holds almost no test with a large p. If you know that one is "
        f"valid, name it with {option('covariates')} and {option('trust')}"
    )
