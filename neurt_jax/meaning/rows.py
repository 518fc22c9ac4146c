"""Which rows are tests, which belong together, and which are separate analyses."""

import numpy as np
import polars as pl

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.inputs.cells import parse_numbers, tidy
from neurt_jax.meaning.finding import Finder
from neurt_jax.meaning.layouts import Layout
from neurt_jax.meaning.names import ID_NAMES

# Tests of the variant itself, best first. Other rows are covariates or further models.
_MAIN_TESTS = ("ADD", "DOM", "REC", "HOM", "HET", "TREND", "GENO_2DF")
_CHROMOSOME, _POSITION = ("chr", "chrom", "chromosome"), ("pos", "position", "bp")
_RUNS = 25  # A single chromosome is cut into this many runs of neighbours.
_REPEATED = 0.8  # IDs repeat if there are fewer distinct ones than this share of the rows.
_SEARCHED_COLUMNS, _SAMPLE = 40, 5000
_MAX_PARTS = 1000
_FEW_IDS = 10


def other_tests(finder: Finder, name: str, wanted: str | None) -> tuple[str, np.ndarray, str]:
    """The kind of test to keep, the rows of other kinds, and a remark that names them."""
    labels = finder.frame[name].cast(pl.String).fill_null("")
    spellings = labels.unique().sort()
    kinds = spellings.str.strip_chars().str.to_uppercase()
    present = [*dict.fromkeys(kinds)]
    if wanted is None:
        main = (kind for kind in _MAIN_TESTS if kind in present)
        kept = present[0] if len(present) == 1 else next(main, "")
    else:
        kept = wanted.strip().upper()
    if kept not in present or (not kept and len(present) > 1):
        raise InputError(
            f"column {quote(name)} has no {kept or 'ADD'} rows, but {listing(present)}; "
            "pick one kind with --test"
        )
    rows = ~labels.is_in(spellings.filter(kinds == kept).to_list()).to_numpy()
    remark = (
        f"tested the {kept} rows, and left out {rows.sum():,} whose {name} is "
        f"{listing(kind for kind in present if kind != kept)}; --test picks another kind, and "
        f"--by {name} analyses each"
    )
    return kept, rows, remark


def default_groups(finder: Finder, layout: Layout | None) -> pl.Series | None:
    """A genetic layout's linked tests: by phenotype or by chromosome."""
    if layout is None or not (name := finder.first(layout.groups + layout.chromosome)):
        return None
    labels = finder.frame[name].cast(pl.String)
    distinct = labels.unique()
    known = distinct.filter(tidy(distinct).is_not_null())
    if len(known) > 1:
        return labels.replace_strict(known, known, default="unknown group")
    # Rows may be sorted by p, so runs go by position.
    if not (position := finder.first(layout.position)):
        return None
    places = np.nan_to_num(finder.glance(position, np.arange(len(labels))))
    cuts = np.quantile(places, np.arange(1, _RUNS) / _RUNS)
    runs = np.searchsorted(cuts, places)
    return pl.Series(f"runs of {position}, as {name} has one value", runs) if np.ptp(runs) else None


def id_column(finder: Finder, layout: Layout | None) -> str | None:
    """The column that names the tests: by its name, or else the first of varied text."""
    if named := finder.first((layout.id if layout else ()) + ID_NAMES):
        return named
    for column in finder.frame[:_SAMPLE, :3]:
        varied = column.dtype == pl.String and column.n_unique() >= min(_FEW_IDS, len(column))
        if varied and parse_numbers(column).is_text.mean() > 0.5:
            return column.name
    return None


def position_columns(finder: Finder, layout: Layout | None) -> tuple[str | None, str | None]:
    """The columns of each test's chromosome and of its position on it."""
    layout = layout or Layout("", (), ())
    return finder.first(layout.chromosome + _CHROMOSOME), finder.first(layout.position + _POSITION)


def check_stacked(finder: Finder, layout: Layout | None, tested: np.ndarray) -> list[str]:
    """Point to ``--by`` if each ID appears once for each value of another column."""
    name = id_column(finder, layout)
    # A QTL table tests each variant against several phenotypes by design.
    if name is None or (layout and layout.groups and name not in layout.groups):
        return []
    ids = finder.frame[name].filter(tested)
    if not _FEW_IDS <= (distinct := ids.n_unique()) <= _REPEATED * len(ids):
        return []
    for column in finder.frame[:, :_SEARCHED_COLUMNS]:
        if column.dtype.is_nested() or column[:_SAMPLE].n_unique() > _MAX_PARTS:
            continue
        own = column.filter(tested)
        parts, pairs = own.n_unique(), pl.DataFrame({"id": ids, "part": own})
        if 1 < parts < distinct and pairs.n_unique() > 0.98 * len(ids):
            return [
                f"the IDs in {quote(name)} repeat across the {parts:,} values of "
                f"{quote(column.name)}, so the table looks like stacked analyses. The FDR "
                f"holds for all together, not for each; add --by {quote(column.name)}"
            ]
    return []


def split_rows(column: pl.Series) -> dict[str, np.ndarray]:
    """The rows of each value of a column, in order of appearance."""
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it has no labels")
    labels = pl.DataFrame({"label": tidy(column).fill_null("(missing)")}).with_row_index("row")
    parts = labels.group_by("label", maintain_order=True).agg("row")
    if parts.height > _MAX_PARTS:
        raise InputError(
            f"--by {quote(column.name)} gives {parts.height:,} analyses, and the limit is "
            f"{_MAX_PARTS:,}; it should name the contrast, cluster or trait, not the test"
        )
    return {label: rows.to_numpy() for label, rows in zip(*parts, strict=True)}
