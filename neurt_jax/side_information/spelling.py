"""Two files' spellings of the same IDs, made alike wherever that cannot merge two things."""

from collections.abc import Sequence

import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, tidy
from neurt_jax.errors import InputError, quote
from neurt_jax.tables.schema.chromosomes import Chromosomes, are_chromosomes, named_alike

# Ensembl and RefSeq put a version after the dot. Elsewhere ZK617.1 and ZK617.2 may be two genes.
_ACCESSION = r"(?i)^(ENS[A-Z]*\d+|[A-Z]{2}_\d+)\.\d+(?:_PAR_Y)?$"
_DOTTED = r"^(.*[A-Za-z].*)\.\d+$"
_PLACE = r"^((?:[cC]hr_)?[^:_]+)([:_]\d.*|)$"
_AS_FLOAT = r"^\d+(\.0|(\.\d+)?e\+\d\d)$"
_MOSTLY = 0.9
_HEAD = 1000


def as_keys(columns: Sequence[pl.Series]) -> pl.Series:
    """As text. A whole number is the same key whether or not it was written as a float."""
    for column in filter(is_opaque, columns):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: it has no keys")

    def text(column: pl.Series) -> pl.Expr:
        cells = tidy(column)
        whole = cells.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False).cast(pl.String)
        return pl.when(cells.str.contains(_AS_FLOAT)).then(whole).otherwise(cells)

    return pl.select(pl.concat_str([*map(text, columns)], separator=":")).to_series()


def comparable(
    ours: pl.Series, theirs: pl.Series, *human_codes: bool
) -> tuple[pl.Series, pl.Series]:
    """Both sides' keys. A key that the other side has is left as it is.

    For each side, ``human_codes`` says whether it numbers chromosomes as GWAS-SSF does.
    """
    if _are_places(ours) and _are_places(theirs):
        (on, rest), (their_on, their_rest) = (_split(keys) for keys in (ours, theirs))
        on, their_on = named_alike(*map(Chromosomes, (on, their_on), human_codes))
        ours, theirs = (on + rest).fill_null(ours), (their_on + their_rest).fill_null(theirs)
    ours, theirs = _without_versions(ours, theirs), _without_versions(theirs, ours)
    ours = _in_the_case_of(ours, theirs)
    return ours, _in_the_case_of(theirs, ours)


def _split(keys: pl.Series) -> list[pl.Series]:
    return keys.str.extract_groups(_PLACE).struct.unnest().get_columns()


def _are_places(keys: pl.Series) -> bool:
    """Whether they are chromosomes, or start with one as chr1:100 does."""
    head = keys.head(_HEAD).drop_nulls()
    is_number = head.str.contains(r"^\d+$").all() and head.n_unique() > len(head) / 2
    return not is_number and are_chromosomes(_split(head)[0].fill_null("no place"))


def _is_in(keys: pl.Series, others: pl.Series) -> pl.Series:
    return keys.is_in(others.implode()).fill_null(False)


def _merges(keys: pl.Series, loose: pl.Series) -> pl.Series:
    """Where different keys become the same."""
    pairs = pl.DataFrame({"key": keys, "loose": loose}).unique()
    return _is_in(loose, pairs["loose"].filter(pairs["loose"].is_duplicated()))


def _without_versions(keys: pl.Series, others: pl.Series) -> pl.Series:
    """Any other number after a dot is a version if it tells no keys apart on either side."""
    if not keys.str.contains(".", literal=True).any():
        return keys
    loose = keys.str.replace(_DOTTED, "${1}")
    if others.str.contains(_DOTTED).any() or _merges(keys, loose).any():
        loose = keys.str.replace(_ACCESSION, "${1}")
    return keys.zip_with(_is_in(keys, others), loose)


def _in_the_case_of(keys: pl.Series, others: pl.Series) -> pl.Series:
    """If the others were all put in one case. Where case was kept, Dl and dl are two genes."""
    head = others.head(_HEAD).drop_nulls()
    is_upper = (head == head.str.to_uppercase()).sum() >= _MOSTLY * len(head)
    if not (is_upper or (head == head.str.to_lowercase()).all()):
        return keys
    loose = keys.str.to_uppercase() if is_upper else keys.str.to_lowercase()
    if loose.equals(keys):
        return keys
    is_exact = _is_in(keys, others)
    is_gained = _is_in(loose, others) & ~is_exact
    # Many names are in lower case by right, so a short list may be too.
    if not is_gained.any() or (not is_upper and is_gained.sum() <= is_exact.sum()):
        return keys
    return loose.zip_with(is_gained & ~_merges(keys, loose), keys)
