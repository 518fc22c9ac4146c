"""Gene sets in GMT: on each line a name, a description and the genes."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from neurt_jax.analysis.inputs.cells import parse_numbers
from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, counted, quote
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import Match
from neurt_jax.tables.io import splitting
from neurt_jax.tables.io.table import filled

_DELIMITERS = "\t;,"  # The format has tabs, and a spreadsheet may write the others.
_FEW = 4  # Genes in a set, on average.
_SAMPLE = 5000


class GeneSets(NamedTuple):
    """A row for each member of each set."""

    sets: pl.Series
    genes: pl.Series
    repeated: int
    """How many names have more than one line."""


def _rows(text: bytes) -> dict[int, list[str]]:
    """The cells of each line that is no comment, by its number."""
    delimiter = next((d for d in _DELIMITERS if d.encode() in text), "\t")
    with splitting.reading(text, delimiter) as reader:
        numbered = ((reader.line_num, row) for row in reader)
        return {n: row for n, row in numbered if filled(row[:3]) and not row[0].startswith("#")}


def fits(head: Sequence[str], suffixes: Sequence[str]) -> bool:
    """Whether the first lines are lists of IDs, and not a header with rows under it."""
    try:
        rows = [*_rows("\n".join(head).encode()).values()]
    except csv.Error:
        return False
    genes = [cell for row in rows for cell in row[2:] if cell][:_SAMPLE]
    values, is_text = parse_numbers(pl.Series(genes, dtype=pl.String), ".")
    if not genes or (values % 1 > 0).any():
        return False
    if ".gmt" in suffixes:
        return True
    sizes = [filled(row[2:]) for row in rows]
    distinct = sum(len({*row[2:]} - {""}) for row in rows)
    has_one_kind = not 0.1 < is_text.mean() < 0.9
    if len(rows) < 2 or not has_one_kind or distinct < max(0.9 * sum(sizes), _FEW * len(rows)):
        return False
    # A table has no row that is longer than its header, whose second cell is unlike the others'.
    is_ragged = max(map(len, rows)) > len(rows[0]) + 1 or max(sizes) > sizes[0] + 1
    descriptions = {"" if row[1] == row[0] else row[1][:4] for row in rows if len(row) > 1}
    return is_ragged or (len(descriptions) == 1 and len({row[0] for row in rows}) == len(rows))


def read(text: bytes) -> GeneSets:
    """From UTF-8 text."""
    rows = _rows(text)
    for number, row in rows.items():
        if len(row) < 2 or any("\n" in cell for cell in row[:2]):
            raise InputError(
                f"line {number} is not a name, a description and genes between tabs, as GMT has: "
                f"{quote(row[0])}"
            )
    sets = pl.Series([row[0].strip() for row in rows.values()])
    lists = pl.Series([row[2:] or [""] for row in rows.values()])
    members = pl.DataFrame({"set": sets, "gene": lists}).explode("gene")
    # Enrichr puts a weight after a gene.
    genes = members["gene"].str.strip_chars().str.replace(r",[\d.]+$", "")
    repeated = sets.filter(sets.is_duplicated()).n_unique()
    return GeneSets(members["set"].filter(genes != ""), genes.filter(genes != ""), repeated)


def join(gene_sets: GeneSets, match: Match, label: str) -> Joined:
    """A gene that the file lacks is in no set."""
    remarks = []
    if gene_sets.repeated:
        repeated = counted(gene_sets.repeated, "name is", "names are")
        remarks.append(f"{repeated} repeated in {label}; each is one set")
    sets = Sets.of(gene_sets.sets, match.of_entries, match.of_rows, match.items)
    return Joined(label, sets=sets, remarks=tuple(remarks), key=match.key)
