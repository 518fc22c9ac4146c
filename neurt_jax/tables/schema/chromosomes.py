"""The names of chromosomes, which each program spells in its own way."""

from typing import NamedTuple

import polars as pl

from neurt_jax.analysis.inputs.cells import tidy

_PREFIX = r"^CHR(OM(OSOME)?)?[_ ]?"
_NAME = rf"{_PREFIX}|^(\d\d?[A-Z]?|[XYZW]|XY|MT?|PAR[12]|[IVX]+)$|^(N[CTW]_\d|SCAFFOLD|CONTIG)"
# The pseudoautosomal regions have X's coordinates.
_SYNONYMS = {"M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X"}
_AFTER_AUTOSOMES = "X", "Y", "X", "MT"  # PLINK numbers these on from a species' last autosome.
_HUMAN = 22
_AUTOSOMES = 19, _HUMAN, 26, 29, 31, 38  # Of PLINK's mouse, human, sheep, cow, horse and dog.
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "MT"}  # Of GWAS-SSF.


class Chromosomes(NamedTuple):
    """A chromosome for each row of one file."""

    labels: pl.Series
    has_human_codes: bool = False
    """Whether the file's format gives 23, 24 and 25 the meaning that GWAS-SSF does."""


def are_chromosomes(labels: pl.Series) -> bool:
    """Whether most of these labels look like the names of chromosomes."""
    known = tidy(labels).drop_nulls().str.to_uppercase()
    return bool(known.str.contains(_NAME).sum() > len(known) / 2)


def spelt_alike(labels: pl.Series) -> pl.Series:
    """With one of each chromosome's own spellings throughout."""
    if labels.dtype.is_numeric():
        return labels
    spellings = _spellings(Chromosomes(labels)).drop_nulls()
    first = spellings.select(pl.col("typed").min().over("plain")).to_series()
    return _mapped(labels, spellings["typed"], first)


def named_alike(one: Chromosomes, other: Chromosomes) -> list[pl.Series]:
    """The labels of two files, under one name for each chromosome."""
    both = _spellings(one), _spellings(other)
    names = [{*side["plain"].drop_nulls()} for side in both]
    return [
        _mapped(side.labels, own["typed"], own["plain"].replace(_codes(*pair)))
        for side, own, pair in zip((one, other), both, (names, names[::-1]), strict=True)
    ]


def _spellings(side: Chromosomes) -> pl.DataFrame:
    typed = side.labels.cast(pl.String).unique().drop_nulls()
    plain = tidy(typed).str.to_uppercase().str.replace(_PREFIX, "")
    plain = plain.str.replace(r"^0*(\d+)(\.0)?$", "${1}")
    plain = plain.replace(_SYNONYMS | (_HUMAN_CODES if side.has_human_codes else {}))
    return pl.DataFrame({"typed": typed, "plain": plain})


def _mapped(labels: pl.Series, old: pl.Series, new: pl.Series) -> pl.Series:
    text = labels.cast(pl.String)
    return text.replace_strict(old, new, default=None, return_dtype=pl.String)


def _codes(own: set[str], other: set[str]) -> dict[str, str]:
    """What a file's last numbers stand for, if it names no X and the other file has the names."""
    numbers, theirs = ({int(name) for name in side if name.isdecimal()} for side in (own, other))
    last, autosomes = max(numbers, default=0), max(theirs, default=0)
    # A file that lacks the last autosome does not show the species. Most studies are human.
    if autosomes < _HUMAN and (autosomes not in _AUTOSOMES or last >= _HUMAN):
        autosomes = _HUMAN
    if "X" in own or autosomes not in _AUTOSOMES or last > autosomes + len(_AFTER_AUTOSOMES):
        return {}
    codes = enumerate(_AFTER_AUTOSOMES, autosomes + 1)
    return {str(code): name for code, name in codes if name in other}
