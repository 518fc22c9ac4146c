"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re

import charset_normalizer

from neurt_jax.errors import InputError
from neurt_jax.options import option
from neurt_jax.tables.io import splitting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 2**16
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_NOT_ASCII = re.compile(rb"[^\n,;\t]{0,40}[\x80-\xff][^\n,;\t]{0,200}")
_QUOTED_OR_LINE_END = re.compile(
    rb"(?<![^,;| \t\r\n])(%b)(?![^,;| \t\r\n])|\r\r?\n|\r" % splitting.QUOTED_CELL
)
# Likeliest first. A table has too little prose to tell the rarer code pages apart.
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1250", "mac_roman"]


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, and a remark if its encoding had to be guessed."""
    remarks = []
    encoding = encoding or _marked_encoding(data)
    if encoding is None and _CONTROL.search(data[:_SAMPLE].rstrip(b"\0")):
        raise InputError("the file is not a table: it holds binary data of an unknown format")
    if encoding is None and not _is_utf8(data):
        encoding = _guess_code_page(data)
        other = f"{option('encoding')} picks another"
        remarks = [f"the file is not UTF-8; read it as {encoding} ({other})"]
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError as error:
            raise InputError(f"{encoding!r} is not a known text encoding") from error
        except UnicodeError as error:
            raise InputError(f"the file is truncated, or is not {encoding} ({error})") from error
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return _with_plain_line_ends(data) if b"\r" in data else data, remarks


def _with_plain_line_ends(data: bytes) -> bytes:
    """A line break within a quoted cell is the cell's own, and stays as it is."""
    if splitting.is_ever_quoted(data, b"\r"):
        return _QUOTED_OR_LINE_END.sub(lambda match: match[1] or b"\n", data)
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 of mostly ASCII text shows as a zero in every other byte.
    head = data[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _guess_code_page(data: bytes) -> str:
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 40, 0) if first else 0
    sample = b" ".join(_NOT_ASCII.findall(data[start : start + _SAMPLE]))
    # Accents stand alone among ASCII letters; other scripts come in runs.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    order = ["cp1252", "mac_roman"]
    if 2 * in_runs > sum(byte > 127 for byte in sample):
        matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
        order = [match.encoding for match in matches] + order
    for encoding in order:
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
