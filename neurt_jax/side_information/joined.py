"""What another file says of each row of a table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.controls import Marked
from neurt_jax.analysis.sets import Sets


class Joined(NamedTuple):
    """Everything but ``by_key`` has a value for each row, in the table's order."""

    label: str
    """The file's name."""
    columns: tuple[pl.Series, ...] = ()
    sets: Sets | None = None
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    by_key: tuple[pl.Series, ...] = ()
    """Columns with a value for each key. Only those that are picked are spread over the rows."""
    entry: pl.Series | None = None
    """Each row's place in those."""
    spare: frozenset[str] = frozenset()
    """The names in the file of the columns that are used only if they are named."""
    is_study: bool = False
    """Whether ``columns`` hold other tests' statistics."""
    is_borrowed: bool = False
    """Whether those are of the table's other parts."""
    key: pl.Series | None = None
    """If it was joined by one, a number for each value of the table's key, under that name."""
    score: str = ""
    """The name of the covariate that the ``sets`` become."""
    stem: str = ""
    """The file's name without its ending."""
    own_names: Mapping[str, str] = {}
    """For each covariate, the name that it has if no other column does."""
    controls: Marked | None = None
    families: pl.Series | None = None

    @property
    def names(self) -> list[str]:
        """Of all its columns and sets."""
        named = [column.name for column in (*self.columns, *self.by_key)]
        return [*named, *(self.sets.names if self.sets else ())]

    @property
    def usual(self) -> list[str]:
        """The columns that it gives unless some are named."""
        named = (column.name for column in (*self.by_key, *self.columns))
        return [name for name in named if self.own_names.get(name) not in self.spare]

    def column(self, name: str) -> pl.Series:
        """One of those, for each row."""
        for column in self.columns:
            if column.name == name:
                return column
        for column in self.by_key:
            if column.name == name:
                assert self.entry is not None
                return column.gather(self.entry)
        assert self.sets is not None
        return pl.Series(name, self.sets.holds(self.sets.names.index(name)))

    def with_score(self, values: np.ndarray) -> "Joined":
        """With the score of its sets as one more column."""
        return self._replace(columns=(*self.columns, pl.Series(self.score, values)))

    def at(self, rows: np.ndarray | slice) -> "Joined":
        """For some of the rows."""
        return self._replace(
            columns=tuple(column[rows] for column in self.columns),
            entry=None if self.entry is None else self.entry[rows],
            sets=self.sets and self.sets._replace(item=self.sets.item[rows]),
            key=None if self.key is None else self.key[rows],
            controls=self.controls and self.controls._replace(rows=self.controls.rows[rows]),
            families=None if self.families is None else self.families[rows],
        )

    def apart_from(self, taken: set[str], stem: str) -> "Joined":
        """With the stem before each name that is in use. ``taken`` gains the new names."""
        own_names = {}

        def free(own_name: str) -> str:
            name = own_name
            while name in taken:
                name = f"{stem}: {name}"
            taken.add(name)
            own_names[name] = own_name
            return name

        return self._replace(
            columns=tuple(column.alias(free(column.name)) for column in self.columns),
            by_key=tuple(column.alias(free(column.name)) for column in self.by_key),
            sets=self.sets and self.sets._replace(names=[*map(free, self.sets.names)]),
            score=free(f"sets in {stem}") if self.sets else "",
            stem=stem,
            own_names=own_names,
        )
