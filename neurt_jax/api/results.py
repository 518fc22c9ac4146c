"""What `discover_table` returns for a table that it takes apart."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from neurt_jax.analysis import frames, summary
from neurt_jax.api.result import Result
from neurt_jax.report import notebook

if TYPE_CHECKING:
    import pandas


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
        return notebook.render([*self.values()])

    def summary(self) -> str:
        """A line for each analysis, with what they have in common and any warnings."""
        results = [*self.values()]
        return summary.of_several(results, summary.origin_remarks(results))

    def to_frame(self, *, effects: bool | None = None) -> "pl.DataFrame | pandas.DataFrame":
        """As `Result.to_frame`, for all the rows in the table's order."""
        first, *others = self.values()
        wanted = first.origin.effects if effects is None else effects
        frame = frames.joined([first, *others], effects=wanted)
        if first.index is None:
            return frame
        index = first.index.append([result.index for result in others])
        return frames.indexed(frame, index[frames.table_order([first, *others])])

    def report(self, path: str | os.PathLike[str]) -> Path:
        """As `Result.report`, with all the analyses on one page."""
        from neurt_jax.report.page import write  # matplotlib is slow to import.

        return write(path, [*self.values()])
