"""Put together side information that was split over files, as by chromosome."""

import collections
import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import polars as pl

from neurt_jax.side_information.intervals import Intervals
from neurt_jax.side_information.opening import Contents, Opened
from neurt_jax.side_information.spelling import as_keys
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema import rows
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.chromosomes import Chromosomes, spelt_alike

_NAMED = re.compile(r"[._ -]?chr(om(osome)?)?[._-]?(\d+|[XY]|MT?)(?![a-z\d])", re.IGNORECASE)
_LAST = re.compile(r"(.*)(?:(?<!\d)\d\d?|(?<![A-Za-z\d])(?:[XY]|MT?))(?![A-Za-z\d])")
_SHARED = 0.01  # Of the IDs, as of the genes that X and Y both have.


def put_together(files: Sequence[Opened]) -> list[Opened]:
    """Files of one shape are one if they share no chromosome.

    If they do, or name none, those whose names differ only in it are one, unless they share IDs.
    """
    shapes = _grouped(files, [_shape(file) for file in files])
    wholes = [whole for alike in shapes for whole in _wholes(alike)]
    order = {id(file): place for place, file in enumerate(files)}
    return [*map(_whole, sorted(wholes, key=lambda group: order[id(group[0])]))]


def _wholes(alike: list[Opened]) -> Iterator[list[Opened]]:
    has_chromosomes = (_chromosomes(file.contents) is not None for file in alike)
    if len(alike) == 1 or (all(has_chromosomes) and _are_apart(alike)):
        yield alike
        return
    for named in _grouped(alike, [_without_chromosome(file.stem) for file in alike]):
        yield from [named] if _are_apart(named) else [[file] for file in named]


def _grouped(files: Sequence[Opened], keys: Sequence[Hashable]) -> list[list[Opened]]:
    groups = collections.defaultdict(list)
    for file, key in zip(files, keys, strict=True):
        groups[key].append(file)
    return [*groups.values()]


def _without_chromosome(stem: str) -> str:
    """Without "chr1", or else without its last number."""
    rest = _NAMED.sub("", stem) if _NAMED.search(stem) else _LAST.sub(r"\1", stem, count=1)
    return rest.strip("._ -")


def _shape(file: Opened) -> Hashable:
    contents = file.contents
    if isinstance(contents, Intervals):
        return bool(contents.values)
    if isinstance(contents, Table) and contents.frame.width > 1:
        return frozenset(contents.frame.columns)
    # Lists of up and of down genes share none either, so only their names can tell.
    return _NAMED.sub("", file.stem) if isinstance(contents, Table) else id(file)


def _chromosomes(contents: Contents) -> pl.Series | None:
    if not isinstance(contents, Table):
        return contents.chromosomes.labels if isinstance(contents, Intervals) else None
    chooser = Chooser(contents)
    places = rows.place_columns(chooser.finder, chooser.layout)
    return chooser.finder.column(places[0]) if places else None


def _described(contents: Contents) -> pl.Series:
    """Its chromosomes, or else its IDs."""
    if (chromosomes := _chromosomes(contents)) is not None:
        return chromosomes.cast(pl.String)
    assert isinstance(contents, Table)
    chooser = Chooser(contents)
    columns = rows.id_columns(chooser.finder, chooser.layout) or chooser.finder.names[:1]
    return as_keys([*map(chooser.finder.column, columns)])


def _are_apart(files: Sequence[Opened]) -> bool:
    if len(files) == 1:
        return True
    each = pl.concat([_described(file.contents).drop_nulls().unique() for file in files])
    return spelt_alike(each).is_duplicated().sum() <= _SHARED * len(each)


def _whole(files: Sequence[Opened]) -> Opened:
    first, *others = files
    if not others:
        return first
    tables = [file.contents for file in files if isinstance(file.contents, Table)]
    contents: Contents
    if tables:
        frames = [table.frame[:] for table in tables]
        contents = tables[0]._replace(frame=pl.concat(frames, how="diagonal_relaxed"))
    else:
        contents = _end_to_end([f.contents for f in files if isinstance(f.contents, Intervals)])
    stem = min(_without_chromosome(file.stem) for file in files) or "annotation"
    return Opened(contents, f"{first.label} with {len(others):,} more", stem)


def _end_to_end(parts: Sequence[Intervals]) -> Intervals:
    names = [part.names for part in parts if part.names is not None]
    return Intervals(
        Chromosomes(pl.concat([part.chromosomes.labels for part in parts])),
        np.concatenate([part.start for part in parts]),
        np.concatenate([part.end for part in parts]),
        pl.concat(names) if names else None,
        tuple(map(pl.concat, zip(*(part.values for part in parts), strict=True))),
    )
