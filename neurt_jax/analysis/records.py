"""An analysis as plain records: what was asked, how the fit went, and what was found."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.analysis.inputs.decisions import Decision
from neurt_jax.analysis.inputs.encoding import Covariates
from neurt_jax.analysis.inputs.groups import Groups, Membership
from neurt_jax.analysis.inputs.statistics import interval_p, p_values
from neurt_jax.analysis.inputs.student import Student, t_as_z
from neurt_jax.blocks import only
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.model import Calibration, Model
from neurt_jax.steps.training.loop import Training

if TYPE_CHECKING:
    import pandas

FOUND_FOR_EACH_ROW = ("qvalue", "posterior", "lfdr", "prior_mean", "p", "weight")
_BY_ROW = ("z", "note", "se", "floor", "sign_unknown", *FOUND_FOR_EACH_ROW)
_More = ParamSpec("_More")
_Value = TypeVar("_Value")


class EnrichedSet(NamedTuple):
    """A set that clearly has more large z than its size implies."""

    name: str
    size: int
    enrichment: float
    pvalue: float


class Origin(NamedTuple):
    """The table that tests came from, for the summary and the report."""

    path: Path | None = None
    call: str = ""
    remarks: tuple[str, ...] = ()
    """What was passed over in reading it, and the columns that were used."""
    effects: bool = False
    """Whether they were asked for."""
    by: tuple[str, ...] = ()
    label: str | None = None
    """The value of the ``by`` columns that these tests have."""
    ids: tuple[pl.Series, ...] = ()
    places: tuple[pl.Series, pl.Series] | None = None
    """Each test's chromosome and position."""
    weights: bool = False
    """Whether they were asked for."""
    inputs: tuple[Path, ...] = ()
    """Every file that was read. ``path`` is the first table's."""
    enriched: Mapping[str, Sequence[EnrichedSet]] = {}
    """For each covariate that is the score of some sets, those that are clearly rich in signals."""
    files: pl.Series | None = None
    """For tables of the same IDs, the one that each row of the whole came from."""


class Corrected(NamedTuple):
    """Each row's estimate under the controls' null. NaN for a row that is not tested."""

    estimate: np.ndarray
    """Less the null's centre: in the units of the standard errors, or else in those of z."""
    sd: np.ndarray
    z: np.ndarray | None
    least: np.ndarray | None
    """With ``min_effect``: z, moved by that either way and calibrated, is this z ± ``least``."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Controls:
    """What negative controls showed. Arrays are flat; under a saved model's null, most are None."""

    given_z: np.ndarray
    """Every row's z before it was calibrated."""
    calibration: Calibration
    name: str = ""
    is_control: np.ndarray | None = None
    rows: np.ndarray | None = None
    """The positions of the controls that the null was fitted to."""
    calibrated_z: np.ndarray | None = None
    """Of those rows."""
    centre: float = 0.0
    sd: float = 1.0
    """With ``centre``, the median over the tests of that of their null."""
    without_covariates: tuple[np.ndarray, Corrected] | None = None
    """If the null follows covariates: every row's z, and its estimate, by a null that does not."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Asked:
    """The tests and the settings."""

    z: np.ndarray
    """The statistics, as given or as made from p. With controls, they have been calibrated."""
    note: np.ndarray
    """Text: why a row was not tested, or how its test was out of the ordinary."""
    alpha: float
    rule: str
    """What was used: "weighted", "posterior" or "masked"; "BH" if p-values alone were."""
    seed: int
    config: Config
    covariates: Covariates
    index: "pandas.Index | None" = None
    groups: Groups | None = None
    se: np.ndarray | None = None
    total_tests: int | None = None
    """The count of tests that these rows were cut from."""
    min_effect: float = 0.0
    conservative: bool = False
    linked: bool = False
    omics: bool = False
    remarks: tuple[str, ...] = ()
    reading: tuple[Decision, ...] = ()
    """What was decided in reading the statistic: each has a topic, a what and a why."""
    floor: np.ndarray | None = None
    """The rows at the least p that the program can give, if many are."""
    sign_unknown: np.ndarray | None = None
    """The rows whose z got a random sign, as their effect is missing or rounded to 0."""
    why_no_effects: str = ""
    """Why z does not tell the size of an effect, if it does not."""
    rows: np.ndarray | None = None
    """With ``by``, the positions of these rows in the table."""
    origin: Origin = Origin()  # noqa: RUF009 (a tuple is immutable)
    controls: Controls | None = None
    corrected: Corrected | None = None
    membership: Membership | None = None
    """Each row's family, if families were given."""
    student: Student | None = None
    """Each row's ``t`` and ``df``, flat; None without ``se``, or with many degrees of freedom."""
    null_correlations: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """For each covariate that is another test's statistic, the one that was taken out of it.
    It is NaN if either lacks signs."""

    @functools.cached_property
    def tested(self) -> np.ndarray:
        """The rows that had a statistic. ``covariates`` and ``fold`` hold only these."""
        return ~np.isnan(self.z)

    @property
    def error_rate(self) -> str:
        """What alpha bounds: "FDR", or "FWER" for the family-wise error rate."""
        family = self.config.correction in ("bonferroni", "holm")
        return "FWER" if family and self.rule in ("weighted", "BH") else "FDR"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fitting:
    """How the fit went."""

    warnings: list[str]
    """What the checks found."""
    model: Model | None = None
    """None if p-values alone were used."""
    status: Status = Status.OK
    """Unless it is OK, nothing is rejected."""
    mirror_fdp: float | None = None
    """The mirror estimate of the false discovery proportion. None under the masked rule, and where
    large p are rounded, discrete or conservative."""
    training: Training | None = None
    fold: np.ndarray | None = None
    lacks_null: bool = False
    """Whether most tests are discoveries, and none look like the null."""
    randomised: bool = False
    """Whether the masked rule spread ties, as it does for rounded or discrete statistics."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """Each row's scores, and what the selection saw."""

    qvalue: np.ndarray
    """The least alpha at which each test is a discovery."""
    posterior: np.ndarray
    """The probability of a signal; with ``min_effect``, of an effect beyond it."""
    lfdr: np.ndarray
    """1 - posterior, accurate where it is tiny. Under the weighted rule, at least the q-value."""
    prior_mean: np.ndarray
    """The probability of a signal from the covariates alone."""
    p: np.ndarray
    """Of no effect, under the stated or empirical null, or that of the controls."""
    weight: np.ndarray | None = None
    """The weighted rule's weights."""
    null_share: float | None = None
    """The adaptive correction's estimate of the proportion of true nulls (pi0), weighted."""
    gate: float | None = None
    """The p-value of the hypothesis that no test is a signal; no q-value is under it."""
    held_back: int = 0
    """How many tests would be discoveries if that hypothesis were not tested first."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Analysis(Asked, Fitting, Findings):
    """The three records as one. Their fields lie side by side, as those of a `Result` must."""

    @functools.cached_property
    def rejected(self) -> np.ndarray:
        """The discoveries: ``qvalue <= alpha``."""
        return self.qvalue <= self.alpha

    @functools.cached_property
    def claim_p(self) -> np.ndarray:
        """``p``; with ``min_effect``, the p of the null that the effect is no larger."""
        return p_under(self, self.model, self.min_effect) if self.min_effect else self.p

    @functools.cached_property
    def bh_qvalue(self) -> np.ndarray:
        """Benjamini-Hochberg q-values of the same tests and the same claim, for comparison."""
        return spread(self, adjusted(only(self.tested, self.claim_p), "bh", self.total_tests))


def fields_of(*records: Asked | Fitting | Findings) -> dict[str, Any]:
    """The keywords that make an ``Analysis`` of some records."""
    return {
        f.name: getattr(record, f.name) for record in records for f in dataclasses.fields(record)
    }


def reshaped(analysis: Analysis, shape: tuple[int, ...] | None) -> dict[str, Any]:
    """Its fields, with those that have a value for each row in this shape."""
    fields = fields_of(analysis)
    if shape is None:
        return fields
    return fields | {n: fields[n].reshape(shape) for n in _BY_ROW if fields[n] is not None}


def spread(asked: Asked, values: ArrayLike) -> np.ndarray:
    """The tested rows' values, with NaN in the other rows. If there are none, it is no copy."""
    if np.size(values) == asked.z.size:
        return np.require(values, float, "W").reshape(asked.z.shape)
    rows = np.full(asked.z.shape, np.nan)
    rows[asked.tested] = values
    return rows


def p_under(asked: Asked, model: Model | None, least: float = 0.0) -> np.ndarray:
    """The p of an effect no larger than ``least``, under the model's null or the stated one."""
    mean, sd = map(float, model.null if model else asked.config.stated_null)
    side = asked.config.alternative
    if not least:
        return p_values(asked.z, side, (mean, sd))
    z, margin = (asked.z - mean) / sd, least / sd / (1 if asked.se is None else asked.se)
    if asked.student is not None:  # It is t that moves with the effect, and not z.
        (t, df), shift = asked.student, np.ravel(margin * sd)
        low, high = (t_as_z(t + way * shift, df).reshape(z.shape) for way in (-1, 1))
        z, margin = ((high + low) / 2 - mean) / sd, (high - low) / 2 / sd
    if asked.corrected is not None:
        z, margin = np.reshape(np.array(asked.corrected[2:]), (2, *z.shape))
    return np.where(asked.tested, interval_p(z, margin, side), np.nan)


def has_fit(fitting: Fitting) -> bool:
    """Whether there is a model, and all went well with it."""
    return fitting.model is not None and fitting.status == Status.OK


def has_prior(analysis: Analysis) -> bool:
    """Whether covariates went into such a model. Constant ones do not count."""
    return has_fit(analysis) and bool(covariates_used(analysis))


def covariates_used(analysis: Analysis) -> list[str]:
    """The names of those that vary among the tests."""
    constant = constant_covariates(analysis)
    return [name for name in dict.fromkeys(analysis.covariates.owners) if name not in constant]


def enriched_sets(analysis: Analysis) -> list[EnrichedSet]:
    """Of the sets whose scores were used, those that are rich in signals; the clearest first."""
    used = covariates_used(analysis) if has_fit(analysis) else []
    found = (one for name in used for one in analysis.origin.enriched.get(name, ()))
    return sorted(found, key=lambda one: one.pvalue)


def row_names(asked: Asked, rows: np.ndarray) -> list[str]:
    """The names of the rows at these flat positions. An exon's number needs its gene's too."""
    if ids := asked.origin.ids:
        cells = zip(*(column.gather(rows) for column in ids), strict=True)
        return [": ".join(str(cell) for cell in row if cell is not None) for row in cells]
    if asked.index is not None:
        return [str(value) for value in asked.index[rows]]
    if asked.z.ndim > 1:
        return [*map(str, np.transpose(np.unravel_index(rows, asked.z.shape)).tolist())]
    return [f"row {row + 1:,}" for row in (rows if asked.rows is None else asked.rows[rows])]


def why_no_model(analysis: Analysis) -> str:
    """The end of a sentence that refuses what needs one."""
    if analysis.total_tests is not None:
        return "the table holds only some of the tests"
    return "the tests are too few" if analysis.model is None else analysis.status.message


def strongest(analysis: Analysis, chosen: np.ndarray) -> np.ndarray:
    """The ``chosen`` rows, from the strongest test to the weakest, as flat positions."""
    rows = np.flatnonzero(chosen)
    keys = -np.abs(analysis.z), analysis.p, analysis.lfdr, analysis.qvalue
    return rows[np.lexsort([values.ravel()[rows] for values in keys])]


def remembered(
    compute: Callable[Concatenate[Analysis, _More], _Value],
) -> Callable[Concatenate[Analysis, _More], _Value]:
    """Keep a costly answer with its analysis. Further arguments must not change it."""

    def recall(analysis: Analysis, /, *more: _More.args, **named: _More.kwargs) -> _Value:
        if (name := f"_{compute.__name__}") not in vars(analysis):
            vars(analysis)[name] = compute(analysis, *more, **named)
        return vars(analysis)[name]

    return functools.update_wrapper(recall, compute)


@remembered
def constant_covariates(analysis: Analysis) -> dict[str, None]:
    """The names, in order, of those with one value for all the tests, or with none."""
    matrix, owners = analysis.covariates.matrix, analysis.covariates.owners
    varying = {owners[column] for column in np.flatnonzero((matrix != matrix[:1]).any(0))}
    return dict.fromkeys(name for name in owners if name not in varying)
