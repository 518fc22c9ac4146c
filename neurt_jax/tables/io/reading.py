"""Open a table, whatever its name: the first bytes tell the format."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Collection
from pathlib import Path
from types import ModuleType

from neurt_jax.errors import InputError
from neurt_jax.options import option
from neurt_jax.tables.io import table
from neurt_jax.tables.io.decoding import to_utf8
from neurt_jax.tables.io.delimited import read_delimited
from neurt_jax.tables.io.parquet import read_parquet
from neurt_jax.tables.io.table import Table

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_COMPRESSED: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ": lzma,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd,
}
_PARQUET = b"PAR1"
_WORKBOOK = b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or password-protected workbook; save it as .xlsx or CSV",
    b"%PDF": "a PDF, not a table",
}


def read_table(
    path: Path, wanted: Collection[str], *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """Read text, Parquet or xlsx. ``wanted`` holds plain names that mark the header row."""
    return parse_table(read_bytes(path), path, wanted, encoding=encoding, sheet=sheet)


def parse_table(
    data: bytes,
    path: Path,
    wanted: Collection[str],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """``read_table``, for a file whose bytes were read already."""
    for magic, problem in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {problem}")
    if data.startswith(_WORKBOOK):
        from neurt_jax.tables.io.workbook import read_workbook  # openpyxl is slow to import.

        return read_workbook(data, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{option('sheet')} applies to xlsx workbooks, and {path} is not one")
    if data.startswith(_PARQUET):
        return read_parquet(data)
    data, remarks = to_utf8(data, encoding)
    return read_delimited(data, wanted, remarks)


def is_text(data: bytes) -> bool:
    """Whether a file has none of the signatures of other formats."""
    return not data.startswith((_PARQUET, _WORKBOOK, *_UNSUPPORTED))


def read_bytes(path: Path) -> bytes:
    """A file, unpacked."""
    try:
        if path.stat().st_size > table.MAX_BYTES:
            raise table.too_large(path)
        with path.open("rb") as raw:
            start = raw.peek(16)
            codec = next((c for magic, c in _COMPRESSED.items() if re.match(magic, start)), None)
            stream, data = raw if codec is None else codec.open(raw), io.BytesIO()
            line_start = 0
            # A line that is over the limit cannot lie within one piece of that size.
            while piece := stream.read(table.MAX_LINE_BYTES):
                offset = data.tell()
                if offset + data.write(piece) > table.MAX_BYTES:
                    raise table.too_large(path)
                end = re.search(rb"[\r\n]", piece)
                length = offset + (end.start() if end else len(piece)) - line_start
                if length > table.MAX_LINE_BYTES and is_text(bytes(data.getbuffer()[:4])):
                    size = f"{table.MAX_LINE_BYTES / 2**20:g} MiB"
                    raise InputError(f"{path} has a line of over {size}, which is the limit")
                if end:
                    line_start = offset + max(piece.rfind(b"\n"), piece.rfind(b"\r")) + 1
            return data.getvalue()
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zstd.ZstdError) as error:
        raise InputError(f"{path} is truncated or damaged: it cannot be unpacked") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
