"""What `discover` and `discover_table` return: analyses, with the methods that users call."""

import dataclasses
import os
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from neurt_jax.analysis import explain, frames, sizes, summary
from neurt_jax.analysis.covariates import CovariateTest, covariate_tests
from neurt_jax.analysis.families import Families, families_of
from neurt_jax.analysis.patterns import Pattern, frequent
from neurt_jax.analysis.records import Analysis
from neurt_jax.errors import counted
from neurt_jax.procedures.effects import Effects
from neurt_jax.report import templates
from neurt_jax.runtime.compiling import ProgressCallback

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Analysis):
    """Arrays have the shape and order of the input, with NaN where a row was not tested."""

    def __repr__(self) -> str:
        return f"<Result: {self.headline()}, {counted(len(self.warnings), 'warning')}>"

    def _repr_html_(self) -> str:
        return templates.for_notebook([self])

    @property
    def families(self) -> Families | None:
        """The discoveries by family, whose error rate is of families. None if none were given."""
        return None if self.membership is None else families_of(self)

    def headline(self) -> str:
        """The count of discoveries, with its error rate. With families, it is of those."""
        return summary.headline(self)

    def facts(self) -> dict[str, str]:
        """The summary's lines, by label."""
        return summary.facts(self)

    def summary(self, *, verbose: bool = False) -> str:
        """A few lines of text: the discoveries, then any warnings, then the details.

        Args:
            verbose: Always list each decision about how the table was read, with its evidence.
                Otherwise they are listed only if one of them is in doubt.

        Returns:
            The text, as ``neurt run`` prints it.
        """
        return summary.of_one(self, verbose=verbose)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page: the answer, the checks, plots and a methods text.

        Args:
            path: The file, which appears whole or not at all.

        Returns:
            That path.
        """
        from neurt_jax.report.page import write  # matplotlib is slow to import.

        return write(path, [self])

    def columns(self, *, effects: bool = False, weights: bool = False) -> pl.DataFrame:
        """As ``to_frame``, but always polars."""
        return frames.columns(self, effects=effects, weights=weights)

    def to_frame(
        self, *, effects: bool | None = None, weights: bool | None = None
    ) -> "pl.DataFrame | pandas.DataFrame":
        """The five ``neurt_`` columns, and more for families, ``effects`` and ``weights``.

        For several tables of the same IDs, ``neurt_file`` comes first.

        Args:
            effects: By default, whether ``discover_table`` was asked for them.
            weights: Likewise, for ``neurt_weight``: what the weighted rule divided each p by.

        Returns:
            pandas, with its index, for pandas input; else polars. A volume is in C order.
        """
        asked = self.origin.effects and sizes.has_effects(self)
        weights = self.origin.weights if weights is None else weights
        frame = self.columns(effects=asked if effects is None else effects, weights=weights)
        if (files := self.origin.files) is not None:
            frame.insert_column(0, files if self.rows is None else files[self.rows])
        return frame if self.index is None else frames.indexed(frame, self.index)

    def effects(self) -> Effects:
        """Each effect's posterior mean and sd, local false sign rate and s-value.

        Returns:
            NumPy arrays in input order. With ``se`` they are in the effect's units, else in z's.

        Raises:
            InputError: The statistics are unsigned, or no model was fitted.
        """
        return sizes.effects(self)

    def importance(self) -> list[explain.Importance]:
        """The held-out log likelihood lost by shuffling each covariate, greatest first."""
        return list(explain.importance(self))

    def covariate_tests(self, *, progress: ProgressCallback | None = None) -> list[CovariateTest]:
        """Test whether each covariate says anything of z that the others do not.

        Its values are redrawn given the other covariates, and the held-out tests are scored again.
        A categorical covariate is one test. The answer is computed once, on the first call.

        Args:
            progress: Called with the share of the covariates done.

        Returns:
            A name, a p-value and a q-value for each covariate, in the order they were given.
        """
        return list(covariate_tests(self, progress))

    def coefficients(self) -> dict[str, float]:
        """What the adjustment adds to the prior log odds, per unit of each scaled aux feature."""
        return explain.coefficients(self)

    def patterns(self, size: int = 2, top: int = 100, most: int = 10) -> list[Pattern]:
        """The ``most`` frequent pairs or triples of binary tags in the ``top`` discoveries."""
        return frequent(self, size, top, most)


class Results(dict[Hashable, Result]):
    """A dict of a `Result` for each value of the ``by`` columns, in order of appearance.

    For several columns a key is a tuple. Each result's ``rows`` are its positions in the table.
    """

    def __missing__(self, key: Hashable) -> Result:
        # Whether cluster 3 is a number or a text depends on who read the file.
        for result in self.values():
            label = " | ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            if result.origin.label == label:
                return result
        raise KeyError(key)

    def _repr_html_(self) -> str:
        return templates.for_notebook([*self.values()])

    def summary(self, *, verbose: bool = False) -> str:
        """As `Result.summary`, with a line for each analysis."""
        return summary.of_several([*self.values()], verbose=verbose)

    def to_frame(
        self, *, effects: bool | None = None, weights: bool | None = None
    ) -> "pl.DataFrame | pandas.DataFrame":
        """As `Result.to_frame`, for all the rows in the table's order."""
        first, *others = self.values()
        wanted = first.origin.effects if effects is None else effects
        weights = first.origin.weights if weights is None else weights
        frame = frames.joined([first, *others], effects=wanted, weights=weights)
        if first.origin.files is not None:
            frame.insert_column(0, first.origin.files)
        if first.index is None:
            return frame
        index = first.index.append([result.index for result in others])
        return frames.indexed(frame, index[frames.table_order([first, *others])])

    def report(self, path: str | os.PathLike[str]) -> Path:
        """As `Result.report`, with all the analyses on one page."""
        from neurt_jax.report.page import write  # matplotlib is slow to import.

        return write(path, [*self.values()])
