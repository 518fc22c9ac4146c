"""Splits delimited text into cells as the csv module does, and finds text that polars may split."""

import _csv
import contextlib
import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from neurt_jax.blocks import spans

QUOTED_CELL = rb'"(?:[^"]++|"")*+"'
_QUOTE, _LINE_END = b'"\n'
_LONGEST_CELL = 2**31 - 1  # The most that the csv module takes on every platform.
_BLOCK_BYTES = 2**22


@contextlib.contextmanager
def reading(text: bytes, delimiter: str, *, strict: bool = False) -> Iterator["_csv.Reader"]:
    """A reader of the rows of UTF-8 text. Runs of spaces and tabs are one space delimiter."""
    spaced, unpadded = delimiter == " ", io.BytesIO(_without_padding(text, delimiter))
    lines: Iterator[str] = io.TextIOWrapper(unpadded, encoding="utf-8", newline="\n")
    if spaced and b'"' not in text:
        lines = (line.replace("\t", " ").strip(" \n") for line in lines)
    # The module's limit holds for the whole process, so it is put back.
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced, strict=strict)
    finally:
        csv.field_size_limit(limit)


def _without_padding(text: bytes, delimiter: str) -> bytes:
    """Each pattern passes over quoted cells first, so that nothing within one is changed."""
    if b'"' not in text:
        return text
    if delimiter == " ":
        pattern = rb"(?<![^ \t\n])(%b)|^[ \t]+|(?<![ \t])[ \t]++$|(\t)" % QUOTED_CELL
        return re.sub(pattern, lambda m: m[1] or (b" " if m[2] else b""), text, flags=re.MULTILINE)
    if b' "' not in text:
        return text
    # Spaces before a quoted cell are padding. Any others belong to their cell.
    inner = b"[^%b\n]" % re.escape(delimiter).encode()
    padded = rb' ++("(?:[^"\n]++|"")*+")(?!%b)' % inner
    return re.sub(b"(?<!%b)(?:(%b)|%b)" % (inner, QUOTED_CELL, padded), rb"\1\2", text)


def is_regular(text: bytes, delimiter: str, width: int) -> bool:
    """Whether every line is one row of exactly ``width`` cells, with quotes only round whole cells.

    polars reads only such text as the csv module does. It pads a short line without a word, and a
    stray quote can make it swallow lines.
    """
    if b"\r" in text or (delimiter == " " and b"\t" in text):
        return False
    blocks = runs_of_lines(text, 0, len(text), _BLOCK_BYTES)
    return all(_is_regular(block, ord(delimiter), width) for block in blocks)


def _is_regular(lines: memoryview, delimiter: int, width: int) -> bool:
    codes = np.frombuffer(b"".join([b"\n", lines, b"\n"]), np.uint8)
    edges = np.flatnonzero((codes == delimiter) | (codes == _LINE_END))
    if (quotes := np.flatnonzero(codes == _QUOTE)).size:
        quoted = np.searchsorted(quotes, edges) % 2 == 1
        # A doubled quote within a cell counts as one that closes and one that opens.
        outer = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
        stray = (outer != delimiter) & (outer != _LINE_END) & (outer != _QUOTE)
        if stray.any() or (codes[edges[quoted]] == _LINE_END).any():
            return False
        edges = edges[~quoted]
    if delimiter == ord(" ") and (np.diff(edges) == 1).any():  # Its columns are aligned.
        return False
    ends_a_line = codes[edges] == _LINE_END
    return np.array_equal(np.flatnonzero(ends_a_line), np.arange(0, len(edges), width))


def is_ever_quoted(text: bytes, byte: bytes) -> bool:
    """Whether ``byte`` stands anywhere after an odd count of quotes."""
    codes, earlier = np.frombuffer(text, np.uint8), 0
    for block in spans(len(codes), _BLOCK_BYTES) if b'"' in text else ():
        quotes, places = (np.flatnonzero(codes[block] == code) for code in (_QUOTE, byte[0]))
        if ((earlier + np.searchsorted(quotes, places)) % 2).any():
            return True
        earlier += len(quotes)
    return False


def runs_of_lines(text: bytes, start: int, stop: int, size: int) -> Iterator[memoryview]:
    """Runs of lines of about ``size`` bytes, each without its last line end."""
    while start <= stop:
        end = text.find(b"\n", start + size, stop)
        yield (lines := memoryview(text)[start : stop if end < 0 else end])
        start += len(lines) + 1


def count_lines(text: memoryview) -> int:
    """``bytes.count`` is several times slower, and holds Python's lock."""
    codes = np.frombuffer(text, np.uint8)
    return 1 + sum(int(np.count_nonzero(codes[s] == _LINE_END)) for s in spans(len(codes), 2**19))
