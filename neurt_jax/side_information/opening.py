"""Open a file of side information as what its contents show it to be."""

import re
from pathlib import Path
from typing import NamedTuple

import polars as pl

from neurt_jax.errors import InputError, quote
from neurt_jax.side_information import bed, gene_sets
from neurt_jax.side_information.gene_sets import GeneSets
from neurt_jax.side_information.intervals import Intervals
from neurt_jax.tables.io.decoding import to_utf8
from neurt_jax.tables.io.delimited import read_delimited
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.io.reading import is_text, parse_table, read_bytes
from neurt_jax.tables.io.table import HEAD_ROWS, Table, plain_name
from neurt_jax.tables.schema import names
from neurt_jax.tables.schema.programs import HEADER_NAMES

Contents = Table | Intervals | GeneSets
_HEADER_NAMES = HEADER_NAMES | {*map(plain_name, names.ID_NAMES)}
_PACKED = re.compile(r"\.(b?gz|bz2|xz|zst)$", re.IGNORECASE)


class Opened(NamedTuple):
    """A file or a frame. A table of one column is a list."""

    contents: Contents
    label: str
    """For messages."""
    stem: str
    """For the names of its covariates."""


def open_source(source: object, name: str) -> Opened:
    """A path, or a frame, which then goes by ``name``."""
    label = quote(source.name) if isinstance(source, Path) else name
    try:
        if not isinstance(source, Path):
            return Opened(read_frame(source), label, name)
        unpacked = Path(_PACKED.sub("", source.name))
        return Opened(_contents(source, [*map(str.lower, unpacked.suffixes)]), label, unpacked.stem)
    except InputError as error:
        raise InputError(f"in {label}: {error}") from error


def _contents(path: Path, suffixes: list[str]) -> Contents:
    """The ``suffixes`` settle only what the contents leave open."""
    if not is_text(data := read_bytes(path)):
        return _whole(parse_table(data, path, _HEADER_NAMES))
    text, remarks = to_utf8(data, None)
    head = [line.decode() for line in text.split(b"\n", HEAD_ROWS)[:HEAD_ROWS]]
    if bed.fits(head, suffixes):
        return bed.read(pl.Series(text.decode().split("\n")), suffixes)
    if gene_sets.fits(head, suffixes):
        return gene_sets.read(text)
    if any(head) and not any(re.search(r"[\s,;|]", line.strip()) for line in head):
        return as_list(pl.Series(text.decode().split("\n")).str.strip_chars('" \t'))
    return _whole(read_delimited(text, _HEADER_NAMES, remarks))


def as_list(ids: pl.Series) -> Table:
    """A table of these IDs alone."""
    return Table(ids.alias("id").to_frame(), ["id"], [])


def _whole(file: Table) -> Table:
    frame = file.frame[:]
    if frame.width == 1:  # The first line of a list may be no header.
        return as_list(pl.Series(file.header).append(frame.to_series().cast(pl.String)))
    return file._replace(frame=frame)
