"""A large text table, kept compressed. As text, each cell would take at least 16 bytes."""

import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple, overload

import numpy as np
import polars as pl

from neurt_jax.inputs.blocks import side_by_side

_Rows = slice | np.ndarray


class Block(NamedTuple):
    """Some neighbouring rows, as an Arrow file for each column."""

    height: int
    cells: Sequence[bytes]

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Block":
        """These rows, compressed."""
        return cls(frame.height, [_packed(column) for column in frame.rechunk()])

    def column(self, place: int) -> pl.Series:
        """One column's cells."""
        return pl.read_ipc_stream(self.cells[place]).to_series()


def _packed(column: pl.Series) -> bytes:
    column.to_frame().write_ipc_stream(file := io.BytesIO(), compression="lz4")
    return file.getvalue()


class Packed:
    """As much of a ``polars.DataFrame`` as a table needs. Indexing unpacks just what it picks."""

    def __init__(self, blocks: Sequence[Block], columns: Sequence[str]) -> None:
        self._blocks, self.columns = blocks, [*columns]
        self._starts = np.cumsum([0, *(block.height for block in blocks)])
        self.height, self.width = int(self._starts[-1]), len(columns)

    @overload
    def __getitem__(self, key: str) -> pl.Series: ...
    @overload
    def __getitem__(self, key: list[str] | _Rows | tuple[_Rows, slice]) -> pl.DataFrame: ...
    def __getitem__(self, key: str | list[str] | _Rows | tuple[_Rows, slice]) -> object:
        if isinstance(key, str):
            return self._take(slice(None), [key]).to_series()
        if isinstance(key, list):
            return self._take(slice(None), key)
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return self._take(rows, self.columns[columns])

    def select(self, names: Sequence[str]) -> "Packed":
        """Some columns, still packed."""
        places = [*map(self.columns.index, names)]
        blocks = [Block(b.height, [b.cells[place] for place in places]) for b in self._blocks]
        return Packed(blocks, names)

    def filter(self, kept: pl.Series) -> "Packed":
        """Some rows, still packed."""

        def some(number: int) -> Block:
            own = kept[int(self._starts[number]) : int(self._starts[number + 1])]
            if own.all():
                return self._blocks[number]
            return Block.of(self._unpack(number, self.columns).filter(own))

        return Packed([*side_by_side(some, range(len(self._blocks)))], self.columns)

    def iter_slices(self, most: int) -> Iterator[pl.DataFrame]:
        """The rows in order, at most so many at a time."""
        for number in range(len(self._blocks)):
            yield from self._unpack(number, self.columns).iter_slices(most)

    def _unpack(self, number: int, names: Sequence[str]) -> pl.DataFrame:
        block, places = self._blocks[number], {name: i for i, name in enumerate(self.columns)}
        return pl.DataFrame({name: block.column(places[name]) for name in names})

    def _take(self, rows: _Rows, names: Sequence[str]) -> pl.DataFrame:
        numbers = range(len(self._blocks))
        if isinstance(rows, slice) and rows == slice(None):
            return pl.concat(side_by_side(lambda number: self._unpack(number, names), numbers))
        rows = np.arange(*rows.indices(self.height)) if isinstance(rows, slice) else rows
        order = np.argsort(rows, kind="stable")
        own = np.split(rows[order], np.searchsorted(rows[order], self._starts[1:-1]))

        def some(number: int) -> pl.DataFrame:
            return self._unpack(number, names)[own[number] - self._starts[number]]

        needed = [number for number in numbers if len(own[number])] or [0]
        return pl.concat(side_by_side(some, needed))[np.argsort(order, kind="stable")]


Frame = pl.DataFrame | Packed
