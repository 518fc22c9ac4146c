"""Parquet files, measured before they are unpacked: a few kilobytes can hold many gigabytes."""

import io
from typing import Any

import polars as pl

from neurt_jax.errors import InputError, quote
from neurt_jax.tables.io import table
from neurt_jax.tables.io.table import Table

# Field numbers in the format's footer: row groups, columns, metadata, and that one's two sizes.
_ROW_GROUPS, _COLUMNS, _METADATA, _VALUES, _UNPACKED = 4, 1, 3, 5, 6
_TYPE, _TEXT_TYPES = 1, (6, 7)
_NUMBER_BYTES, _TEXT_BYTES = 8, 16  # What polars holds for each value, beside the text itself.
_MAX_FOOTER = 2**26


class _Footer:
    """Reads Thrift's compact encoding. polars does not tell the sizes, and pyarrow is large."""

    def __init__(self, data: bytes) -> None:
        self._stream = io.BytesIO(data)

    def _byte(self) -> int:
        return self._stream.read(1)[0]

    def _varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            value |= ((byte := self._byte()) & 127) << shift
            if byte < 128:
                break
        return value

    def value(self, kind: int) -> Any:  # noqa: ANN401
        if kind in (4, 5, 6):
            return ((number := self._varint()) >> 1) ^ -(number & 1)
        if kind in (9, 10):
            size, kind = divmod(self._byte(), 16)
            size = self._varint() if size == 15 else size
            return [self.value(max(kind, 3)) for _ in range(size)]
        if kind == 12:
            fields, number = {}, 0
            while header := self._byte():
                number = number + (header >> 4) if header >> 4 else self.value(4)
                fields[number] = None if header & 15 < 3 else self.value(header & 15)
            return fields
        if kind == 3:
            return self._byte()
        return self._stream.read({7: 8, 13: 16}[kind] if kind != 8 else self._varint())


def _unpacked_size(data: bytes) -> int:
    length = int.from_bytes(data[-8:-4], "little")
    if data[-4:] != b"PAR1" or length > _MAX_FOOTER:
        raise ValueError("it has no sound footer")
    groups = _Footer(data[-8 - length : -8]).value(12).get(_ROW_GROUPS, [])
    chunks = (column[_METADATA] for group in groups for column in group[_COLUMNS])
    return sum(
        max(c[_UNPACKED], c[_VALUES] * (_TEXT_BYTES if c[_TYPE] in _TEXT_TYPES else _NUMBER_BYTES))
        for c in chunks
    )


def read_parquet(data: bytes) -> Table:
    """The file's table, unless it would be too large in memory."""
    too_large = table.too_large("the Parquet file, unpacked,")
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        size = _unpacked_size(data)
        table.check_size(scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
        if size > table.MAX_BYTES:
            raise too_large
        frame = scan.collect()
    except InputError:
        raise
    except (
        *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
        *(OSError, LookupError, ValueError, TypeError, RecursionError, OverflowError),
    ) as error:
        raise InputError(f"the Parquet file is truncated or damaged ({quote(error)})") from error
    # A text that many cells repeat is stored and held once, but would be written for each.
    lengths = pl.col(pl.String, pl.Categorical).cast(pl.String).str.len_bytes().cast(pl.Int64)
    texts = frame.select(lengths.sum())
    if max(frame.estimated_size(), sum(c.item() for c in texts)) > table.MAX_BYTES:
        raise too_large
    return Table.named(frame, frame.columns, [])
