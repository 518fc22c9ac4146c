"""Open each file of side information by its kind, and join it to a table."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from neurt_jax.errors import InputError, quote
from neurt_jax.side_information import gene_sets, intervals, keyed, keys
from neurt_jax.side_information.joined import Joined
from neurt_jax.tables.io.decoding import to_utf8
from neurt_jax.tables.io.frames import read_frame
from neurt_jax.tables.io.reading import read_bytes, read_table
from neurt_jax.tables.io.table import Table, plain_name
from neurt_jax.tables.schema import names, rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.programs import HEADER_NAMES

_BED, _BED_GRAPH = (".bed", ".narrowpeak", ".broadpeak"), (".bedgraph", ".bg")
_HEADER_NAMES = HEADER_NAMES | {*map(plain_name, names.ID_NAMES)}


def annotate(
    chooser: Chooser, sources: Sequence[object], named_keys: Sequence[str]
) -> list[Joined]:
    """One for each path or frame. No two of their covariates, or of the table's, share a name."""
    table, layout = chooser.finder, chooser.layout
    taken, joined = {*table.names}, []
    for number, source in enumerate(sources, 1):
        stem, kind, label = f"annotation {number}", "", f"annotation {number}"
        if isinstance(source, Path):
            unpacked = Path(re.sub(r"\.(b?gz|bz2|xz|zst)$", "", source.name, flags=re.IGNORECASE))
            stem, kind, label = unpacked.stem, unpacked.suffix.lower(), quote(source.name)

        def match(file: Finder, label: str = label) -> keys.Match:
            return keys.match(table, rows.id_columns(table, layout), file, label, named_keys)

        if isinstance(source, Path) and kind in _BED + _BED_GRAPH:
            file = intervals.read(_lines(source), label, has_values=kind in _BED_GRAPH)
            one = intervals.join(file, *intervals.places(table, layout, label), label, stem)
        elif isinstance(source, Path) and kind == ".gmt":
            sets = gene_sets.read(_lines(source), label)
            one = gene_sets.join(sets, match(Finder(read_frame({"gene": sets.genes}))), label)
        else:
            by_key = _table(source, label)
            one = keyed.join(by_key, match(Finder(by_key)), chooser, label, stem)
        joined.append(one.apart_from(taken, stem))
    return joined


def _lines(path: Path) -> pl.Series:
    return pl.Series(values=to_utf8(read_bytes(path), None)[0].decode().split("\n"))


def _table(source: object, label: str) -> Table:
    try:
        is_path = isinstance(source, os.PathLike)
        file = read_table(Path(source), _HEADER_NAMES) if is_path else read_frame(source)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"in {label}: {error}") from error
    frame = file.frame[:]
    if is_path and frame.width == 1:  # The first line of a list may be no header.
        frame = pl.DataFrame({frame.columns[0]: file.header}).vstack(frame.cast(pl.String))
    return Table(frame, file.header, file.remarks, file.formulas)
