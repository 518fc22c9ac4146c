"""Pick a table's covariates: its own columns, and those that other files gave it."""

import fnmatch
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import is_opaque, tidy
from neurt_jax.analysis.inputs.encoding import Column, Encoding, require_room
from neurt_jax.analysis.inputs.groups import inferred_groups
from neurt_jax.errors import InputError, bad_rows, listing, quote
from neurt_jax.options import option
from neurt_jax.side_information.joined import Joined
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.layouts import MINOR_ALLELE_FREQUENCY
from neurt_jax.tables.schema.names import present

_FIRST_ROWS = 1000
# A key with fewer values is a category, and is grouped only if its tests' z show shared noise.
_MANY_KEYS = 50
_REPEATING = 0.9  # Keys repeat if there are no more of them than this share of the tests.


class Picked(NamedTuple):
    """The columns, and the words for them."""

    x: list[pl.Series]
    aux: list[pl.Series]
    said: list[str]


def pick(
    chooser: Chooser,
    files: Sequence[Joined],
    lists: tuple[Sequence[str] | None, Sequence[str]],
    tested: np.ndarray,
) -> Picked:
    """By the ``lists`` of names or patterns for x and aux.

    Without a list, x has the layout's default. A file gives its usual columns, unless some of its
    columns are named.
    """
    aux_names = _named(chooser, files, lists[1])
    x_names = [] if lists[0] is None else _named(chooser, files, lists[0])
    named = {*x_names, *aux_names}
    x_names += [name for file in files if named.isdisjoint(file.names) for name in file.usual]
    require_room(len({*x_names, *aux_names}), int(tested.sum()))
    x, aux = (
        [*{(column := _column(chooser, files, name)).name: column for name in names}.values()]
        for names in (x_names, aux_names)
    )
    x = _of_layout(chooser) + x if lists[0] is None else x
    x = [column for column in x if column.name not in {other.name for other in aux}]
    # Each part borrows other columns, and would otherwise get a note of its own.
    borrowed = {name for file in files if file.is_borrowed for name in file.names}
    chosen, auxiliary = (
        listing(c.name for c in part if c.name not in borrowed and _varies(c, tested))
        for part in (x, aux)
    )
    if borrowed.intersection(column.name for column in x):
        chosen = ", ".join(filter(None, [chosen, "the other analyses' z"]))
    said = [f"covariates {chosen}" if chosen else f"no covariates (see {option('covariates')})"]
    return Picked(x, aux, said + [f"auxiliary features {auxiliary}"] * bool(auxiliary))


def sources(files: Sequence[Joined], picked: Picked) -> dict[str, tuple[str, ...]]:
    """For each covariate, its file's stem and its name there; nothing for the table's own."""
    joined = {name: (file.stem, own) for file in files for name, own in file.own_names.items()}
    return {column.name: joined.get(column.name, ()) for column in picked.x + picked.aux}


def of_model(chooser: Chooser, files: Sequence[Joined], encoding: Encoding) -> Picked:
    """The columns that a model was fitted to, each from where it then came."""
    owners = [{rule.owner: rule for rule in part} for part in encoding]
    require_room(sum(map(len, owners)), chooser.finder.frame.height)
    rules = [rule for part in owners for rule in part.values()]
    try:
        x, aux = (
            [_for_model(chooser, files, rule, rules).alias(name) for name, rule in part.items()]
            for part in owners
        )
    except InputError as error:
        raise InputError(f"the model needs a covariate, but {error}") from error
    return Picked(x, aux, [f"the model's covariates, {listing(c.name for c in x + aux) or 'none'}"])


def _for_model(
    chooser: Chooser, files: Sequence[Joined], rule: Column, rules: Sequence[Column]
) -> pl.Series:
    if rule.source == ():
        return _column(chooser, (), rule.owner)
    place = _by_source(files, rule.source, rules) if rule.source else _by_name(files, rule, rules)
    if place is None:
        try:
            return _column(chooser, (), rule.owner)
        except InputError as error:
            raise InputError(f"{error} (if it came from another file, {_again()})") from error
    file, name = place
    if file.sets and name == file.score:
        saved = dict(zip(rule.sets, rule.log_enrichment, strict=True))
        return pl.Series(file.sets.saved_scores(saved))
    return file.column(name)


def _again() -> str:
    return f"give that again with {option('annotate')}"


def _offers(files: Sequence[Joined], own_name: str) -> list[tuple[Joined, str]]:
    """The files that call a covariate so, each with the name that it has here."""
    return [(f, name) for f in files for name, own in f.own_names.items() if own == own_name]


def _by_source(
    files: Sequence[Joined], source: tuple[str, ...], rules: Sequence[Column]
) -> tuple[Joined, str]:
    """From the file of that name; or else from the only one that could be it, renamed."""
    stem, own_name = source
    offers = _offers(files, own_name)
    spoken_for = {rule.source for rule in rules}
    renamed = [offer for offer in offers if (offer[0].stem, own_name) not in spoken_for]
    offers = [offer for offer in offers if offer[0].stem == stem] or renamed
    if len(offers) != 1:
        raise InputError(f"{quote(own_name)} came from the file {quote(stem)}; {_again()}")
    return offers[0]


def _by_name(
    files: Sequence[Joined], rule: Column, rules: Sequence[Column]
) -> tuple[Joined, str] | None:
    """For a model that does not say where it came from. None if it is the table's own."""
    needed = {other.owner for other in rules}
    if any(name not in needed for _, name in _offers(files, rule.owner)):
        raise InputError(f"more than one column is named {quote(rule.owner)}; rename all but one")
    return next(((file, rule.owner) for file in files if rule.owner in file.own_names), None)


def groups_by_key(files: Sequence[Joined], tested: np.ndarray) -> pl.Series | None:
    """The rows that share a key, and so their covariates: by the coarsest key that repeats."""
    keys = [file.key.filter(tested) for file in files if file.key is not None]
    repeating = [key for key in keys if _MANY_KEYS <= key.n_unique() <= _REPEATING * len(key)]
    if not repeating:
        return None
    key = min(repeating, key=lambda key: key.n_unique())
    return inferred_groups(key.name, key.to_numpy(), tested)


def vouched(chooser: Chooser) -> tuple[str, ...]:
    """The covariates that the layout knows to be valid."""
    return (*present(chooser.layout.covariate, chooser.finder.names), MINOR_ALLELE_FREQUENCY)


def _of_layout(chooser: Chooser) -> list[pl.Series]:
    finder, layout = chooser.finder, chooser.layout
    if name := finder.first(layout.covariate):
        return [pl.Series(name, finder.numbers(name))]
    if not (name := finder.first(layout.frequency)):
        return []
    values = finder.numbers(name)
    if (outside := (values < 0) | (values > 1)).any():
        raise bad_rows(name, "should hold frequencies, from 0 to 1", outside, finder.column(name))
    return [pl.Series(MINOR_ALLELE_FREQUENCY, np.minimum(values, 1 - values))]


def _column(chooser: Chooser, files: Sequence[Joined], name: str) -> pl.Series:
    if name == MINOR_ALLELE_FREQUENCY and not chooser.finder.matches(name):
        for derived in _of_layout(chooser):
            return derived
    return next((file for file in files if name in file.names), chooser.finder).column(name)


def _named(chooser: Chooser, files: Sequence[Joined], lists: Sequence[str]) -> list[str]:
    """A pattern that fits none of the table's columns is tried on the files'."""
    joined = [name for file in files for name in file.names]
    return [
        name
        for item in chooser.finder.expand(lists, chooser.used)
        for name in ([] if item in joined else fnmatch.filter(joined, item)) or [item]
    ]


def _varies(column: pl.Series, tested: np.ndarray) -> bool:
    """Among the tests. The first few nearly always settle it."""
    heads = (column.head(rows).filter(tested[:rows]) for rows in (_FIRST_ROWS, len(tested)))
    return is_opaque(column) or any(tidy(part.unique()).n_unique() > 1 for part in heads)
