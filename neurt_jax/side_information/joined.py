"""What another file says of each row of a table."""

from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.sets import Sets


class Joined(NamedTuple):
    """Everything has a value for each row, in the table's order."""

    label: str
    """The file's name."""
    columns: tuple[pl.Series, ...] = ()
    sets: Sets | None = None
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    spare: tuple[pl.Series, ...] = ()
    """Columns that are used only if they are named."""
    is_study: bool = False
    """Whether ``columns`` hold other tests' statistics."""
    is_borrowed: bool = False
    """Whether those are of the table's other parts."""
    key: pl.Series | None = None
    """If it was joined by one, a number for each value of the table's key, under that name."""
    score: str = ""
    """The name of the covariate that the ``sets`` become."""

    @property
    def names(self) -> list[str]:
        """Of all its columns and sets."""
        named = [column.name for column in (*self.columns, *self.spare)]
        return [*named, *(self.sets.names if self.sets else ())]

    def column(self, name: str) -> pl.Series:
        """One of those."""
        for column in (*self.columns, *self.spare):
            if column.name == name:
                return column
        assert self.sets is not None
        return pl.Series(name, self.sets.holds(self.sets.names.index(name)))

    def with_score(self, values: np.ndarray) -> "Joined":
        """With the score of its sets as one more column."""
        return self._replace(columns=(*self.columns, pl.Series(self.score, values)))

    def at(self, rows: np.ndarray | slice) -> "Joined":
        """For some of the rows."""
        return self._replace(
            columns=tuple(column[rows] for column in self.columns),
            spare=tuple(column[rows] for column in self.spare),
            sets=self.sets and self.sets._replace(item=self.sets.item[rows]),
            key=None if self.key is None else self.key[rows],
        )

    def apart_from(self, taken: set[str], prefix: str) -> "Joined":
        """With the prefix before each name that is in use. ``taken`` gains the new names."""

        def free(name: str) -> str:
            while name in taken:
                name = f"{prefix}: {name}"
            taken.add(name)
            return name

        return self._replace(
            columns=tuple(column.alias(free(column.name)) for column in self.columns),
            spare=tuple(column.alias(free(column.name)) for column in self.spare),
            sets=self.sets and self.sets._replace(names=[*map(free, self.sets.names)]),
            score=free(f"sets in {prefix}") if self.sets else "",
        )
