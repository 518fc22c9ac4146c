"""Gene sets in GMT: on each line a name, a description and the genes, between tabs."""

from typing import NamedTuple

import polars as pl

from neurt_jax.analysis.sets import Sets
from neurt_jax.errors import InputError, counted, quote
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import Match


class GeneSets(NamedTuple):
    """A row for each member of each set."""

    sets: pl.Series
    genes: pl.Series
    repeated: int
    """How many names have more than one line."""


def read(lines: pl.Series, label: str) -> GeneSets:
    """From the lines of a file."""
    is_used = lines.str.contains(r"^\s*[^#\s]")
    if (bad := is_used & ~lines.str.contains("\t", literal=True)).any():
        row = int(bad.arg_true()[0])
        raise InputError(
            f"line {row + 1} of {label} is not a name, a description and genes between tabs, as "
            f"GMT has: {quote(lines[row])}"
        )
    cells = lines.filter(is_used).str.split("\t")
    sets = cells.list.first().str.strip_chars()
    members = pl.DataFrame({"set": sets, "gene": cells.list.slice(2)})
    members = members.filter(pl.col("gene").list.len() > 0).explode("gene")
    # Enrichr puts a weight after a gene.
    genes = members["gene"].str.strip_chars().str.replace(r",[\d.]+$", "")
    if not (is_gene := genes != "").any():
        raise InputError(f"{label} has no genes: they start in the third cell of each line")
    repeated = sets.filter(sets.is_duplicated()).n_unique()
    return GeneSets(members["set"].filter(is_gene), genes.filter(is_gene), repeated)


def join(gene_sets: GeneSets, match: Match, label: str) -> Joined:
    """A gene that the file lacks is in no set."""
    remarks = [f"{match.remark}; any others are in no set"]
    if gene_sets.repeated:
        repeated = counted(gene_sets.repeated, "name is", "names are")
        remarks.append(f"{repeated} repeated in {label}; each is one set")
    sets = Sets.of(gene_sets.sets, match.of_entries, match.of_rows, match.items)
    return Joined(label, sets=sets, remarks=tuple(remarks), key=match.key)
