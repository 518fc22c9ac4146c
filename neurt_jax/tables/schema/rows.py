"""Which rows are tests, which belong together, and what names them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import parse_numbers, tidy
from neurt_jax.analysis.inputs.groups import NO_FAMILY, RUNS, Membership
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option, options
from neurt_jax.tables.schema.finding import Finder
from neurt_jax.tables.schema.layouts import Layout
from neurt_jax.tables.schema.names import ID_NAMES, present

# Tests of the variant itself, best first. Other rows are covariates or further models.
_MAIN_TESTS = ("ADD", "TREND", "DOM", "REC", "HOM", "HET", "GENO_2DF")
_CHROMOSOME = (
    *("chr", "chrom", "chromosome", "chromosome_name", "chr_name"),
    *("seqnames", "seqname", "contig"),
)
_POSITION = "pos", "position", "bp", "base_pair_location"
_START = "start", "chromStart", "start_position"
_END = "end", "chromEnd", "stop", "end_position"
_SAMPLE = 5000
_FEW_IDS = 10


class LeftOut(NamedTuple):
    """Rows that are no tests."""

    reason: str
    """For each row's note."""
    rows: np.ndarray
    why: str
    """For the record."""
    remark: str = ""
    warning: str = ""


def _kinds(finder: Finder, name: str) -> tuple[list[str], Callable[[str], np.ndarray]]:
    """A column's labels in upper case, and a function that gives the rows without one."""
    labels = finder.frame[name].cast(pl.String).fill_null("")
    spellings = labels.unique().sort()
    kinds = spellings.str.strip_chars().str.to_uppercase()

    def others(kind: str) -> np.ndarray:
        return ~labels.is_in(spellings.filter(kinds == kind).to_list()).to_numpy()

    return [*dict.fromkeys(kinds)], others


def other_tests(finder: Finder, layout: Layout, wanted: str | None) -> LeftOut | None:
    """The rows of other kinds of test than the one that is wanted, or is the main one."""
    if not (name := finder.first(layout.test if wanted is None else (*layout.test, "TEST"))):
        if wanted is not None:
            raise InputError(f"{option('test')} picks rows by a column TEST, and there is none")
        return None
    kinds, others = _kinds(finder, name)
    main = (layout.main,) if layout.main else _MAIN_TESTS
    if wanted is None:
        kept = kinds[0] if len(kinds) == 1 else next((k for k in main if k in kinds), "")
    else:
        kept = wanted.strip().upper()
    if kept not in kinds or (not kept and len(kinds) > 1):
        raise InputError(
            f"column {quote(name)} has no {kept or main[0]} rows, but {listing(kinds)}; "
            f"pick one kind with {option('test')}"
        )
    rows = others(kept)
    remark = (
        f"tested the {kept} rows, and left out {rows.sum():,} whose {name} is "
        f"{listing(kind for kind in kinds if kind != kept)}; {option('test')} picks another "
        f"kind, and {options(by=name)} analyses each"
    )
    return LeftOut(f"{name} is not {kept}", rows, "they are other kinds of test", remark)


def not_run(finder: Finder, layout: Layout) -> LeftOut | None:
    """The rows whose status says that their p is a placeholder."""
    if not (name := finder.first(layout.status)):
        return None
    kinds, others = _kinds(finder, name)
    idle = listing(kind for kind in kinds if kind != layout.valid)
    why = f"{layout.name} ran no test where it is {idle}"
    return LeftOut(f"{name} is not {layout.valid}", others(layout.valid), why)


def outliers(finder: Finder, layout: Layout) -> LeftOut | None:
    """The rows that have a statistic, and whose p the program withheld."""
    p, stat = finder.first(layout.p), finder.first(layout.stat)
    if not (layout.outliers and p and stat):
        return None
    p_values, stats = (parse_numbers(finder.frame[name], finder.decimal) for name in (p, stat))
    flagged = np.isnan(p_values.values) & ~p_values.is_text & ~np.isnan(stats.values)
    return LeftOut(layout.outliers, flagged, f"each has a {quote(stat)} and no {quote(p)}")


def default_groups(finder: Finder, layout: Layout, families: Membership | None) -> pl.Series | None:
    """A genetic layout's linked tests: by phenotype or by chromosome."""
    if not (name := finder.first(layout.groups + layout.chromosome)):
        return None
    labels = finder.frame[name].cast(pl.String)
    distinct = labels.unique()
    known = distinct.filter(tidy(distinct).is_not_null())
    if len(known) > 1:
        if len(known) < len(distinct):
            return labels.replace_strict(known, known, default="unknown group")
        return labels.cast(pl.Enum(known))  # As text, they would outweigh the statistics.
    # Rows may be sorted by p, so runs go by position.
    if not (position := finder.first(layout.position)):
        return None
    places = np.nan_to_num(finder.glance(position))
    if families is not None:  # No cut may pass through a family.
        np.minimum.at(starts := np.full(len(families.labels) + 1, np.inf), families.numbers, places)
        places = np.where(families.numbers == NO_FAMILY, places, starts[families.numbers])
    cuts = np.quantile(places, np.arange(1, RUNS) / RUNS)
    runs = np.searchsorted(cuts, places)
    return pl.Series(f"runs of {position}, as {name} has one value", runs) if np.ptp(runs) else None


def id_columns(finder: Finder, layout: Layout, besides: str | None = None) -> list[str]:
    """The columns that name the tests: by their names, or else the first of varied text."""
    if named := finder.first(
        tuple(n for n in layout.id + ID_NAMES if finder.first((n,)) != besides)
    ):
        names = dict.fromkeys((finder.first(layout.groups), named))
        return [name for name in names if name and name != besides]
    for column in finder.frame[:_SAMPLE, :3]:
        varied = column.dtype == pl.String and column.n_unique() >= min(_FEW_IDS, len(column))
        if varied and column.name != besides and parse_numbers(column).is_text.mean() > 0.5:
            return [column.name]
    return []


def position_columns(finder: Finder, layout: Layout) -> tuple[str | None, str | None]:
    """The columns of each test's chromosome and of its position on it."""
    return finder.first(layout.chromosome + _CHROMOSOME), finder.first(layout.position + _POSITION)


def is_chromosome(name: str) -> bool:
    """Whether a column is called so."""
    return bool(present(_CHROMOSOME, [name]))


def place_columns(finder: Finder, layout: Layout) -> list[str]:
    """Of each row's chromosome, and then its position or its start and end; empty without them."""
    chromosome, position = position_columns(finder, layout)
    start, end = finder.first(_START), finder.first(_END)
    if chromosome and start and end and position in (None, start):
        return [chromosome, start, end]
    point = position or start
    return [chromosome, point] if chromosome and point else []
