"""What `discover` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from neurt_jax.analysis import covariates as testing
from neurt_jax.analysis import explain, patterns, sizes, summary
from neurt_jax.analysis.corrections import NAMES, adjusted
from neurt_jax.errors import InputError
from neurt_jax.inputs.encoding import Covariates
from neurt_jax.inputs.groups import Groups
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.effects import Effects
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.model import Model
from neurt_jax.steps.training.loop import Training

COLUMNS = ("neurt_posterior", "neurt_lfdr", "neurt_qvalue", "neurt_rejected", "neurt_note")
EFFECT_COLUMNS = ("neurt_effect", "neurt_effect_sd", "neurt_lfsr", "neurt_svalue")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """Arrays have a value for every input row, in order: NaN where a row was not tested."""

    qvalue: np.ndarray
    """The least alpha at which each test is a discovery."""
    posterior: np.ndarray
    """The probability of a signal; with ``min_effect``, of an effect beyond it."""
    lfdr: np.ndarray
    """1 - posterior, accurate where it is tiny."""
    prior_mean: np.ndarray
    """The probability of a signal from the covariates alone."""
    z: np.ndarray
    """The statistics, as given or as made from p."""
    p: np.ndarray
    """Of no effect, under the stated or empirical null."""
    note: np.ndarray
    """Text: why a row was not tested, or how its test was out of the ordinary."""
    warnings: list[str]
    """What the checks found."""
    alpha: float
    rule: str
    """What was used: "weighted", "posterior" or "masked"; "BH" if p-values alone were."""
    seed: int
    config: Config
    model: Model | None = None
    """None if p-values alone were used."""
    status: Status = Status.OK
    """Unless it is OK, nothing is rejected."""
    mirror_fdp: float | None = None
    """The mirror estimate of the false discovery proportion; None under the masked rule."""
    training: Training | None = None
    covariates: Covariates
    fold: np.ndarray | None = None
    index: Any = None
    groups: Groups | None = None
    weight: np.ndarray | None = None
    """The weighted rule's weights."""
    null_share: float | None = None
    """The adaptive correction's estimate of the share of the weight that is on nulls."""
    gate: float | None = None
    """The p-value of the hypothesis that no test is a signal; no q-value is under it."""
    held_back: int = 0
    """How many tests would be discoveries but for the gate."""
    randomised: bool = False
    """Whether the masked rule spread ties, as it does for rounded or discrete statistics."""
    se: np.ndarray | None = None
    total_tests: int | None = None
    """The count of tests that these rows were cut from."""
    min_effect: float = 0.0
    conservative: bool = False
    linked: bool = False
    remarks: tuple[str, ...] = ()

    @functools.cached_property
    def rejected(self) -> np.ndarray:
        """The discoveries: ``qvalue <= alpha``."""
        return self.qvalue <= self.alpha

    @functools.cached_property
    def tested(self) -> np.ndarray:
        """The rows that had a statistic. ``covariates`` and ``fold`` hold only these."""
        return ~np.isnan(self.z)

    def spread(self, values: Any) -> np.ndarray:
        rows = np.full(len(self.z), np.nan)
        rows[self.tested] = values
        return rows

    @functools.cached_property
    def claim_p(self) -> np.ndarray:
        """``p``; with ``min_effect``, the p of the null that the effect is no larger."""
        if not self.min_effect:
            return self.p
        stated = (0.0, 1.0) if isinstance(self.config.null, str) else self.config.null
        mean, sd = map(float, self.model.null) if self.model else stated
        least = self.min_effect / sd / (1 if self.se is None else self.se)
        p = sizes.interval_p((self.z - mean) / sd, least, self.config.alternative)
        return np.where(self.tested, p, np.nan)

    @functools.cached_property
    def bh_qvalue(self) -> np.ndarray:
        """Benjamini-Hochberg q-values of the same tests and the same claim, for comparison."""
        return self.spread(adjusted(self.claim_p[self.tested], "bh", self.total_tests))

    @property
    def error_rate(self) -> str:
        """What alpha bounds: "FDR", or "FWER" for the family-wise error rate."""
        family = self.rule in ("weighted", "BH") and self.config.correction in (
            "bonferroni",
            "holm",
        )
        return "FWER" if family else "FDR"

    @property
    def short_name(self) -> str:
        return NAMES[self.config.correction].split()[-1].strip("()")

    @property
    def why_no_model(self) -> str:
        if self.total_tests is not None:
            return "the table holds only some of the tests"
        return "the tests are too few" if self.model is None else self.status.message

    def headline(self) -> str:
        """The count of discoveries, with the error rate that it goes with."""
        claim = f" of an effect beyond {self.min_effect:g}" if self.min_effect else ""
        return (
            f"{self.rejected.sum():,} discoveries{claim} among "
            f"{self.total_tests or self.tested.sum():,} tests at {self.error_rate} {self.alpha:g}"
        )

    def facts(self) -> dict[str, str]:
        """The summary's lines, by label."""
        return summary.facts(self)

    def summary(self) -> str:
        """A few lines of text: the discoveries, how they were found, and any warnings."""
        facts = [f"  {label}: {value}" for label, value in self.facts().items()]
        notes = [f"note: {remark}" for remark in self.remarks]
        return "\n".join(
            [self.headline(), *facts, *notes, *(f"warning: {w}" for w in self.warnings)]
        )

    def __repr__(self) -> str:
        return f"<Result: {self.headline()}, {len(self.warnings)} warnings>"

    def columns(self, *, effects: bool = False) -> pl.DataFrame:
        """As ``to_frame``, but always polars."""
        notes = pl.Series(self.note.tolist(), dtype=pl.String)
        values = self.posterior, self.lfdr, self.qvalue, self.rejected, notes
        named = dict(zip(COLUMNS, values, strict=True))
        named |= dict(zip(EFFECT_COLUMNS, self.effects(), strict=True)) if effects else {}
        return pl.DataFrame(named, nan_to_null=True)

    def to_frame(self, *, effects: bool = False) -> Any:
        """The five ``neurt_`` columns, and with ``effects`` four more.

        Returns:
            pandas, with its index, for pandas input; else polars.
        """
        frame = self.columns(effects=effects)
        if self.index is None:
            return frame
        import pandas  # Not a dependency, but the input was pandas.

        return pandas.DataFrame({c.name: c.to_numpy() for c in frame}, index=self.index)

    def effects(self) -> Effects:
        """Each effect's posterior mean and sd, local false sign rate and s-value.

        Returns:
            NumPy arrays in input order. With ``se`` they are in the effect's units, else in z's.

        Raises:
            InputError: The statistics are unsigned, or no model was fitted.
        """
        return self._effects

    @functools.cached_property
    def _effects(self) -> Effects:
        return Effects(*map(self.spread, sizes.posterior_effects(self)[0]))

    @property
    def has_prior(self) -> bool:
        return self.model is not None and self.status == Status.OK and bool(self.covariates.names)

    def importance(self) -> list[explain.Importance]:
        """Each covariate's worth in held-out log likelihood, greatest first."""
        return list(self._importance)

    @functools.cached_property
    def _importance(self) -> list[explain.Importance]:
        return explain.importance(self) if self.has_prior else []

    def covariate_tests(
        self, *, progress: Callable[[float], None] | None = None
    ) -> list[testing.CovariateTest]:
        """Test whether each covariate says anything of z that the others do not.

        Its values are redrawn given the other covariates, and the held-out tests are scored again.
        A categorical covariate is one test. The answer is computed once, on the first call.

        Args:
            progress: Called with the share of the covariates done.

        Returns:
            A name, a p-value and a q-value for each covariate, in the order they were given.
        """
        if self.model is None or self.status != Status.OK:
            raise InputError(f"covariate tests need a fitted model, and {self.why_no_model}")
        if "_tests" not in vars(self):
            vars(self)["_tests"] = testing.covariate_tests(self, progress) if self.has_prior else []
        return list(vars(self)["_tests"])

    def coefficients(self) -> dict[str, float]:
        """What the adjustment adds to the prior log odds, per unit of each scaled aux feature."""
        return {} if self.model is None else explain.coefficients(self.model, self.covariates)

    def strongest(self, chosen: np.ndarray, most: int) -> np.ndarray:
        found = np.flatnonzero(chosen)
        keys = -np.abs(self.z), self.p, self.lfdr, self.qvalue
        return found[np.lexsort([values[found] for values in keys])[:most]]

    def patterns(self, size: int = 2, top: int = 100, most: int = 10) -> list[patterns.Pattern]:
        """The ``most`` frequent pairs or triples of binary tags in the ``top`` discoveries."""
        ranked = (np.cumsum(self.tested) - 1)[self.strongest(self.rejected, len(self.z))]
        return patterns.frequent(self.covariates, ranked, size=size, top=top, most=most)
