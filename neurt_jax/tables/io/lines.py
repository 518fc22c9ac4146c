"""A large text table, kept as its lines. Parsed, every cell would take at least 16 bytes."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, overload

import numpy as np
import polars as pl

from neurt_jax.blocks import side_by_side

_Rows = slice | np.ndarray
_Several = list[str] | _Rows | tuple[_Rows, slice | list[str]]


class Piece(NamedTuple):
    """Neighbouring lines. Each is a row, and has all its cells."""

    text: bytes
    """It opens with a line that numbers the cells. polars looks there for a format's signature."""
    starts: np.ndarray
    """Of each row, and of one more."""

    @classmethod
    def of(cls, runs: Iterable[bytes | memoryview], cells: int, delimiter: str) -> "Piece":
        """From runs of lines, each without its last line end."""
        text = b"\n".join([delimiter.join(map(str, range(cells))).encode(), *runs])
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        return cls(text, np.r_[ends + 1, len(text) + 1].astype(np.min_scalar_type(len(text) + 1)))

    @property
    def height(self) -> int:
        """The count of rows."""
        return len(self.starts) - 1

    def runs(self, rows: np.ndarray) -> list[bytes]:
        """The text of some rows, which must rise. Neighbours stay together."""
        first = self.starts[rows[np.diff(rows, prepend=-2) > 1]]
        after = self.starts[rows[np.diff(rows, append=self.height + 1) > 1] + 1]
        return [self.text[start : stop - 1] for start, stop in zip(first, after, strict=True)]


@dataclasses.dataclass(eq=False, repr=False)
class Lines:
    """As much of a ``polars.DataFrame`` as a table needs. Indexing parses just what it picks."""

    pieces: Sequence[Piece]
    cells: int
    """In a line."""
    delimiter: str
    columns: list[str]
    places: Sequence[int]
    """Where in a line each column's cell is."""

    @property
    def height(self) -> int:
        """The count of rows."""
        return sum(piece.height for piece in self.pieces)

    @property
    def width(self) -> int:
        """The count of columns."""
        return len(self.columns)

    @overload
    def __getitem__(self, key: str) -> pl.Series: ...
    @overload
    def __getitem__(self, key: _Several) -> pl.DataFrame: ...
    def __getitem__(self, key: str | _Several) -> object:
        if isinstance(key, str):
            return self[[key]].to_series()
        if isinstance(key, list):
            return self.select(key)[:]
        if isinstance(key, tuple):
            names = self.columns[key[1]] if isinstance(key[1], slice) else key[1]
            return self.select(names)[key[0]]
        if isinstance(key, slice) and key == slice(None):
            return pl.concat(side_by_side(self._parsed, self.pieces or [self._piece([])]))
        rows = np.arange(*key.indices(self.height)) if isinstance(key, slice) else key
        distinct, order = np.unique(rows, return_inverse=True)
        runs = [
            run for piece, local_rows in self._holding(distinct) for run in piece.runs(local_rows)
        ]
        return self._parsed(self._piece(runs))[order]

    def select(self, names: Sequence[str]) -> "Lines":
        """Some columns, still unparsed."""
        places = dict(zip(self.columns, self.places, strict=True))
        return dataclasses.replace(self, columns=[*names], places=[places[name] for name in names])

    def filter(self, kept: pl.Series) -> "Lines":
        """Some rows, still unparsed."""
        pieces = [
            piece if len(local_rows) == piece.height else self._piece(piece.runs(local_rows))
            for piece, local_rows in self._holding(np.flatnonzero(kept.to_numpy()))
        ]
        return dataclasses.replace(self, pieces=pieces)

    def each_piece(self) -> Iterator["Lines"]:
        """The table in parts, in order."""
        return (dataclasses.replace(self, pieces=[piece]) for piece in self.pieces)

    def whole_lines(self, separator: str) -> pl.Series | None:
        """Each row as it is written with this separator, if that takes no parsing or quoting."""
        texts, marks = [piece.text for piece in self.pieces], {'"', "\0", separator}
        unusual = (mark.encode() in text for mark in marks - {self.delimiter} for text in texts)
        if [*self.places] != [*range(self.cells)] or any(unusual):
            return None
        if separator != self.delimiter:
            swap = bytes.maketrans(self.delimiter.encode(), separator.encode())
            texts = [text.translate(swap) for text in texts]
        lines = (pl.read_csv(text, separator="\0", infer_schema=False) for text in texts)
        return pl.concat(part.to_series().alias("line") for part in lines)

    def _piece(self, runs: Iterable[bytes]) -> Piece:
        return Piece.of(runs, self.cells, self.delimiter)

    def _parsed(self, piece: Piece) -> pl.DataFrame:
        numbers = [*map(str, self.places)]
        frame = pl.read_csv(
            piece.text, separator=self.delimiter, infer_schema=False, columns=numbers
        )
        return pl.DataFrame(
            {n: frame[place] for n, place in zip(self.columns, numbers, strict=True)}
        )

    def _holding(self, rows: np.ndarray) -> Iterator[tuple[Piece, np.ndarray]]:
        """The pieces that hold any of these rising rows, each with their places in it."""
        start = 0
        for piece in self.pieces:
            low, high = np.searchsorted(rows, [start, start + piece.height])
            if high > low:
                yield piece, rows[low:high] - start
            start += piece.height


Frame = pl.DataFrame | Lines
