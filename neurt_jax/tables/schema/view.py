"""A table as its evidence is gathered: its layout, the rows that count, and a sample of them."""

import functools

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.layouts import Layout
from neurt_jax.tables.schema.user_choices import UserChoices

MAX_PARTS = 1000
SEARCHED_COLUMNS = 40
_SAMPLE = 4000


class View:
    """Finds the columns that go with a p, among the rows that are ``kept``."""

    def __init__(
        self, finder: Finder, layout: Layout, choices: UserChoices, kept: np.ndarray
    ) -> None:
        self.finder, self.layout, self.choices, self.kept = finder, layout, choices, kept
        self.sample = thinned(np.flatnonzero(kept), _SAMPLE)
        self._glances: dict[str, np.ndarray] = {}

    def without(self, rows: np.ndarray) -> "View":
        """The same, with fewer rows."""
        kept = self.kept & ~rows
        return View(self.finder, self.layout, self.choices, kept) if rows.any() else self

    def glance(self, name: str) -> np.ndarray:
        """The sample of a column as numbers, with NaN for anything else."""
        if name not in self._glances:
            self._glances[name] = self.finder.glance(name, self.sample)
        return self._glances[name]

    def gaps(self, name: str) -> float:
        """About what share of a column is missing."""
        return round(np.isnan(self.glance(name)).sum() / max(len(self.sample), 1), 2)

    def p_candidates(self) -> list[str]:
        """The columns that may hold raw p-values."""
        columns = self.finder.names
        if of_layout := names.present(self.layout.p, columns):
            # Harmonised GWAS files carry every optional column, some with nothing in them.
            return [min(of_layout, key=self.gaps)]
        named = names.with_role("p", columns)
        candidates = [name for name in named if not np.isnan(self.glance(name)).all()]
        of_layout = [*filter(self.layout.owns, candidates)]
        return names.present(names.P_NAMES, columns) or of_layout or candidates

    def beside(
        self, p_name: str, role: str, layout_names: tuple[str, ...] | None = None
    ) -> str | None:
        """The column of this role that goes with a p, and has values."""
        # Beside a column A, B is the other group of a comparison, and no coefficient.
        columns = [
            name for name in self.finder.names if name != "B" or "A" not in self.finder.names
        ]
        candidates = [names.sibling(p_name, role, columns)]
        if layout_names is not None and names.present(self.layout.p, [p_name]):
            candidates = [*names.present(layout_names, columns)]
        elif candidates == [None] and len(only := names.with_role(role, columns)) == 1:
            # With several p, only an effect that has a standard error can show whose it is.
            p_columns = names.with_role("p", columns)
            free = not any(names.sibling(name, role, columns) for name in p_columns)
            if len(p_columns) <= 1 or (free and names.with_role("se", columns)):
                candidates = [*only]
        return min(filter(None, candidates), key=self.gaps, default=None)

    def signs(
        self, name: str, rows: np.ndarray | None = None, *, strict: bool = True
    ) -> np.ndarray:
        """A column of effects, with ratios as their logs. In a whole one, text may be an error."""
        if rows is self.sample:
            values = self.glance(name)
        elif rows is None and strict:
            values = self.finder.numbers(name)
        else:
            values = self.finder.glance(name, rows)
        if names.present(names.RATIO_NAMES, [name]) and not (values < 0).any():
            with np.errstate(divide="ignore"):
                return np.log(values)
        return values

    def ratio(self, effect: str, se: str, rows: np.ndarray | None = None) -> np.ndarray:
        """An effect over its standard error, where that is positive."""
        errors = self.signs(se, rows)
        with np.errstate(all="ignore"):
            return self.signs(effect, rows) / np.where(errors > 0, errors, np.nan)

    @functools.cached_property
    def searched(self) -> list[pl.Series]:
        """The sample of the first columns, for evidence that no name points to."""
        columns = self.finder.frame[self.sample, :SEARCHED_COLUMNS]
        return [column for column in columns if not is_opaque(column)]

    @functools.cached_property
    def labels(self) -> list[str]:
        """The columns with a few values that are words or whole numbers, the fewest first."""
        labels = {}
        for column in self.searched:
            if 1 < (count := column.n_unique()) <= min(MAX_PARTS, len(column) / 2):
                values = parse_numbers(column.unique(), self.finder.decimal).values
                values = values[np.isfinite(values)]
                # A dose or a time may be a fraction, and then there are very few.
                if (values % 1 == 0).all() or count <= min(10, len(column) / 20):
                    labels[column.name] = count
        return sorted(labels, key=labels.__getitem__)

    @functools.cached_property
    def chances(self) -> list[str]:
        """The columns whose values all lie from 0 to 1, and vary."""
        # Words are slow to parse.
        likely = (c for c in self.searched if c.cast(pl.String).str.contains(r"^\W*\d").any())
        samples = {column.name: self.glance(column.name) for column in likely}
        known = {name: values[~np.isnan(values)] for name, values in samples.items()}
        return [n for n, v in known.items() if len(v) and 0 <= v.min() < v.max() <= 1]

    def parts(self, columns: tuple[str, ...]) -> list[np.ndarray]:
        """The kept rows of each value of some columns, the most first."""
        labels = (self.finder.frame[name].cast(pl.String).str.strip_chars() for name in columns)
        frame = pl.DataFrame({str(i): column for i, column in enumerate(labels)})
        rows = frame.with_row_index("row").filter(self.kept)
        groups = rows.group_by(frame.columns, maintain_order=True).agg("row")["row"]
        return sorted((group.to_numpy() for group in groups), key=len, reverse=True)
