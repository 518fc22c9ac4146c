"""Before a fit, make sure that no covariate says anything of a null test's z.

Another study's signed statistic has the shared noise taken out. A covariate that cannot be mended
so is left out.
"""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from neurt_jax import steps
from neurt_jax.analysis.checks import lists, studies
from neurt_jax.analysis.checks.leaks import are_near_copies, leak_scores
from neurt_jax.analysis.checks.limits import MAX_CHECKED, MIN_TESTS
from neurt_jax.analysis.checks.relation import is_conservative
from neurt_jax.analysis.inputs.encoding import Column, Covariates, Encoding
from neurt_jax.analysis.inputs.known import Columns
from neurt_jax.analysis.inputs.statistics import p_values
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.analysis.records import Asked
from neurt_jax.blocks import by_blocks, only
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option, options
from neurt_jax.steps.densities.null import extremeness
from neurt_jax.steps.densities.other_study import fewest_df

_STRONGEST = 20_000
_MAX_COMPARED = 50_000
_MADE_FROM_Z = "appears to be made from the test statistic: it predicts p even among null tests"
_HIT_LIST = (
    "appears to be a list of hits from the same or overlapping samples: it holds almost no test "
    "with a large p"
)
_SHARES_NOISE = (
    "appears to come from a study that shares noise with this one: its size predicts p even among "
    "null tests. Shared noise can be taken out only if both studies have signed statistics, with "
    "signs that mean the same"
)


class Verdict(NamedTuple):
    """What the checks found, and what is to be done."""

    left_out: dict[str, str]
    """The covariates that cannot be mended, each with its warning."""
    trusted: list[str]
    """The warnings about those that are used all the same."""
    noise: dict[int, steps.SharedNoise]
    """For each feature that is to be mended."""


class Sample(NamedTuple):
    """The tests that are checked. No order of the table's rows changes it."""

    rows: np.ndarray
    """Among the tested rows, in a random order."""
    all_z: np.ndarray
    """Standardised, of every tested row. A sign that was drawn at random counts as positive."""
    df: float
    """The degrees of freedom that the tests are taken to have."""

    @classmethod
    def of(cls, asked: Asked, order: np.ndarray, null: tuple[float, float]) -> "Sample":
        """From the tested rows in an ``order`` that their values decide."""
        rows = np.random.default_rng(0).permutation(thinned(order, MAX_CHECKED))
        z = only(asked.tested, asked.z)
        if asked.sign_unknown is not None:
            z = np.where(only(asked.tested, asked.sign_unknown), np.abs(z), z)
        z = z if null == (0, 1) else (z - null[0]) / null[1]
        return cls(rows, z, float(fewest_df(z[rows], np)))


def require_known(trust: Collection[str], columns: Columns) -> None:
    """Refuse to trust what is no covariate."""
    names = [column.name for column in (*columns.x, *columns.aux)]
    if unknown := [name for name in trust if name not in names]:
        raise InputError(
            f"{option('trust')} names {listing(unknown)}, but the covariates are "
            f"{listing(names) or 'none'}"
        )


def _rules(encoding: Encoding) -> list[Column]:
    """For each feature."""
    return [rule for part in encoding for rule in part for _ in rule.features]


def examine(asked: Asked, sample: Sample, columns: Columns, trust: Collection[str]) -> Verdict:
    """Check every covariate. The paper's presets take theirs as they are."""
    covariates, owners = asked.covariates, asked.covariates.owners
    side, rows = asked.config.alternative, sample.rows
    conservative = asked.conservative or is_conservative(p_values(sample.all_z[rows], side))
    is_list = lists.hit_lists(covariates.matrix, covariates.matrix[rows], sample.all_z, side)
    if len(rows) < len(sample.all_z):  # A leak may show in the strongest tests alone.
        strongest = _largest(extremeness(sample.all_z, side))
        rows = np.append(rows, np.setdiff1d(strongest, rows, assume_unique=True))
    features, z = covariates.matrix[rows], sample.all_z[rows]

    has_signs = not asked.config.unsigned
    faults, noise, rules = {}, {}, _rules(covariates.encoding)
    for i in _numeric_features(asked, rules, columns.vouched):
        is_known = rules[i].name in columns.studies or rules[i].shared_noise is not None
        study = _as_study(
            features[:_MAX_COMPARED, i], z[:_MAX_COMPARED], rules[i], is_known, has_signs
        )
        if study.is_dependent:
            faults[owners[i]] = _SHARES_NOISE
        if study.noise is None or asked.config.is_preset or (owners[i] in trust and not is_known):
            continue
        noise[i] = study.noise
        if study.noise.slope and not study.is_this_test:
            features[:, i] = _mended(features[:, i], z, rules[i], study.noise, sample.df)

    scores = leak_scores(
        features, z, p_values(z, side), conservative, np.isin(owners, [*columns.vouched])
    )
    faults |= {owners[i]: _MADE_FROM_Z for i in np.flatnonzero(scores > 1).tolist()}
    faults |= {owners[i]: _HIT_LIST for i in np.flatnonzero(is_list).tolist()}
    if asked.controls is not None:
        given_z = only(asked.tested, asked.controls.given_z)[rows]
        copies = {
            owners[i] for i in np.flatnonzero(are_near_copies(covariates.matrix[rows], given_z))
        }
        # They spoil the calibration, so the others are judged once they have gone.
        faults = {} if copies.difference(trust) else faults
        faults |= dict.fromkeys(sorted(copies), _MADE_FROM_Z)
    trusted = [name for name in faults if name in trust or asked.config.is_preset]
    left_out = {name: _left_out(name, faults[name]) for name in faults if name not in trusted}
    return Verdict(
        left_out,
        [_used_anyway(name, faults[name]) for name in trusted],
        {i: shared for i, shared in noise.items() if owners[i] not in left_out},
    )


class _Study(NamedTuple):
    noise: steps.SharedNoise | None = None
    is_this_test: bool = False
    is_dependent: bool = False
    """Whether it depends on a null z even without that noise."""


def _as_study(
    values: np.ndarray, z: np.ndarray, rule: Column, is_known: bool, has_signs: bool
) -> _Study:
    """What a feature shows, if it is taken for another test's statistic."""
    is_given = values != rule.stand_in
    values, z = values[is_given].astype(float), z[is_given]
    if len(z) < MIN_TESTS:  # Too few to measure anything, but a saved model has done so.
        return _Study(steps.SharedNoise(*rule.shared_noise) if rule.shared_noise else None)
    if not has_signs or rule.low >= 0:
        is_p = _holds_p(rule)
        noise = studies.noise_in_size(studies.as_size(values, is_p), z, is_known)
        return _Study(noise, is_dependent=studies.sizes_share_noise(values, z, is_known, is_p))
    if (noise := studies.noise_in(values, z, is_known)) is None:
        return _Study(is_dependent=studies.sizes_share_noise(values, z, is_known))
    is_this_test = studies.is_this_test(values, z, noise, is_known)
    return _Study(noise, is_this_test, studies.has_mixed_signs(values, z, noise))


def _holds_p(rule: Column) -> bool:
    return 0 <= rule.low < rule.high <= 1


def _numeric_features(asked: Asked, rules: list[Column], vouched: Collection[str]) -> list[int]:
    """Those that may be another test's statistic. An x that the network takes as it is may not."""
    start = asked.covariates.x.shape[1] if asked.config.scaling == "none" else 0
    return [
        i
        for i, (rule, name) in enumerate(zip(rules, asked.covariates.names, strict=True))
        if i >= start and name == rule.name and name not in vouched and not rule.sets
    ]


def _largest(values: np.ndarray) -> np.ndarray:
    """Their rows, the largest first. A sample gives a cut, so that few need be ordered."""
    cut = np.quantile(thinned(values, MAX_CHECKED), max(1 - 2 * _STRONGEST / len(values), 0))
    rows = np.flatnonzero(values >= cut)
    return rows[np.argsort(-values[rows])[:_STRONGEST]]


def _mended(
    values: np.ndarray, z: np.ndarray, rule: Column, noise: steps.SharedNoise, df: float
) -> np.ndarray:
    """The value that stands in for a missing one holds no noise, and stays."""

    def mend(values: np.ndarray, z: np.ndarray) -> np.ndarray:
        if _holds_p(rule):
            size = steps.decorrelate(z, studies.as_size(values.astype(float), True), noise, xp=np)
            mended = p_values(size, "unsigned")
        else:
            mended = steps.decorrelate(z, values, noise, df, xp=np)
        return np.where(values == rule.stand_in, values, mended)

    return by_blocks(mend, values, z)


def repaired(asked: Asked, sample: Sample, verdict: Verdict) -> Asked:
    """With the shared noise taken out of the features, in place, and recorded in the encoding.

    A saved model needs all its covariates, so one that is left out gets one value for every test.
    """
    matrix, encoding = asked.covariates
    unused = np.flatnonzero(np.isin(asked.covariates.owners, [*verdict.left_out]))
    matrix[:, unused] = np.median(matrix[np.ix_(sample.rows, unused)], 0)
    rules = _rules(encoding)
    for i, noise in verdict.noise.items():
        matrix[:, i] = _mended(matrix[:, i], sample.all_z, rules[i], noise, sample.df)
        encoding = encoding.with_column(rules[i].name, shared_noise=tuple(noise))
    correlations = {
        rules[i].name: noise.correlation if noise.slope else np.nan
        for i, noise in verdict.noise.items()
    }
    return dataclasses.replace(
        asked, covariates=Covariates(matrix, encoding), null_correlations=correlations
    )


def _left_out(name: str, fault: str) -> str:
    return (
        f"covariate {quote(name)} {fault}. It was left out; if you know that it is valid, use "
        f"{options(trust=name)}"
    )


def _used_anyway(name: str, fault: str) -> str:
    return (
        f"covariate {quote(name)} {fault}. It was used all the same; if the check is right, the "
        "FDR is not controlled"
    )
