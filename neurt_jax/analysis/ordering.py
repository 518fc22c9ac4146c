"""An order of the tests that their values decide, so that a table's own order changes nothing.

A fold must say nothing of z, yet should stay put when other rows come or go. So the folds are drawn
from a hash of each test's covariates. Tests that share their covariates with many others have to be
spread over the folds, and are told apart by their z and by a count among those of equal z.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from neurt_jax.analysis.records import FOUND_FOR_EACH_ROW, Analysis, Asked, fields_of
from neurt_jax.blocks import by_blocks, only, side_by_side, spans

# So few tests teach a model little about each other. Kept in one fold, they get one weight, and a
# row that is listed twice does not vouch for itself.
_MOST_TOGETHER = 4
_MULTIPLIERS = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)  # Of SplitMix64.


class Ties(NamedTuple):
    """The tests that are identical to the one before them, in group, covariates and z."""

    places: np.ndarray
    firsts: np.ndarray
    """For each, the first of its kind. Its fold is as random as any other's."""

    def with_first(self, values: np.ndarray) -> np.ndarray:
        """The values, with identical tests all given that of the first."""
        if len(self.places):
            values = values.copy()
            values[self.places] = values[self.firsts]
        return values

    def with_largest(self, values: np.ndarray) -> np.ndarray:
        """Or all given the largest of theirs."""
        values = values.copy()
        np.maximum.at(values, self.firsts, values[self.places])
        return self.with_first(values)


class Ordering(NamedTuple):
    """The tested rows, in order."""

    rows: np.ndarray
    """Their positions among the tested rows."""
    units: np.ndarray
    """The numbers from which folds are drawn. Tests with one number get one fold."""
    ties: Ties


def order_tests(asked: Asked) -> Ordering:
    """By a hash of the covariates and the group, then by z, then by the standard error."""
    z, pattern = only(asked.tested, _known_z(asked)), hash_rows(asked.covariates.matrix)
    if asked.groups is not None:
        group_units = _group_units(asked.groups.numbers, pattern, z)
        pattern = by_blocks(lambda h, g: _mix(h, group_units[g]), pattern, asked.groups.numbers)
    rows: np.ndarray = np.argsort(pattern).astype(_index_type(z))
    pattern = _take(pattern, rows)
    same_pattern = _as_the_last(pattern)
    same_z = _sort_runs(rows, same_pattern, z)
    if asked.sign_unknown is not None:
        same_z = _sort_runs(rows, same_z, only(asked.tested, asked.sign_unknown))
    if asked.se is not None:
        _sort_runs(rows, same_z, only(asked.tested, asked.se))
    ties = _ties(same_z)
    if asked.groups is not None:
        units = _take(group_units, _take(asked.groups.numbers, rows))
    else:
        units, common = pattern, _in_long_runs(pattern)
        for block in _blocks_of(common):
            units[block] = _mix(units[block], _bits(z[rows[block]]))
        apart = Ties(*(places[common[ties.places]] for places in ties))
        units[apart.places] = _mix(units[apart.places], apart.places - apart.firsts)
    return Ordering(rows, units.astype(np.int32), ties)


def order_by_values(*matrices: np.ndarray) -> np.ndarray:
    """A random order of some rows, which their values alone decide."""
    return np.argsort(functools.reduce(_mix, map(hash_rows, matrices)), kind="stable")


def _known_z(asked: Asked) -> np.ndarray:
    """Without the signs that are not used, or that were drawn in the table's own order."""
    if asked.config.unsigned:
        return np.abs(asked.z)
    unknown = asked.sign_unknown
    return asked.z if unknown is None else np.where(unknown, np.abs(asked.z), asked.z)


def with_random_signs(asked: Asked) -> np.ndarray:
    """The z of tests that are in order, with a sign drawn for each that has none."""
    if asked.sign_unknown is None:
        return asked.z
    signs = np.random.default_rng(asked.seed).choice([-1, 1], len(asked.z))
    return np.where(asked.sign_unknown, np.abs(asked.z) * signs, asked.z)


def in_order(asked: Asked, ordering: Ordering) -> Asked:
    """The tested rows alone, in this order."""
    rows = ordering.rows

    def taken(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else _take(only(asked.tested, values), rows)

    covariates, groups = asked.covariates, asked.groups
    families, tested = asked.membership, asked.tested
    ordered = dataclasses.replace(
        asked,
        z=_take(only(asked.tested, asked.z), rows),
        se=taken(asked.se),
        student=jax.tree.map(taken, asked.student),
        corrected=jax.tree.map(taken, asked.corrected),
        floor=taken(asked.floor),
        sign_unknown=taken(asked.sign_unknown),
        covariates=covariates._replace(matrix=_take(covariates.matrix, rows)),
        groups=groups and groups._replace(numbers=_take(groups.numbers, rows)),
        membership=families and families._replace(numbers=_take(families.numbers[tested], rows)),
    )
    if ordered.sign_unknown is None:
        return ordered
    return dataclasses.replace(ordered, z=ordering.ties.with_first(with_random_signs(ordered)))


def in_table_order(fields: dict[str, Any], asked: Asked, rows: np.ndarray) -> Analysis:
    """From the ``fields`` of an analysis of the tests ``in_order``, which are replaced in turn."""
    drawn = () if asked.sign_unknown is None else ("z",)
    fields |= {name: value for name, value in fields_of(asked).items() if name not in drawn}
    if fields["fold"] is not None:
        fields["fold"] = _put(fields["fold"], rows, np.empty_like(fields["fold"]))
    rows = rows if asked.tested.all() else np.flatnonzero(asked.tested)[rows]
    for name in (*FOUND_FOR_EACH_ROW, *drawn):
        if fields[name] is not None:
            fields[name] = _put(fields[name], rows, np.full(len(asked.z), np.nan))
    return Analysis(**fields)


def _index_type(values: np.ndarray) -> type:
    return np.int32 if len(values) < 2**31 else np.int64


def _take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    taken = np.empty((len(rows), *values.shape[1:]), values.dtype)
    list(side_by_side(lambda b: np.take(values, rows[b], 0, taken[b], "clip"), spans(len(rows))))
    return taken


def _put(values: np.ndarray, rows: np.ndarray, into: np.ndarray) -> np.ndarray:
    list(side_by_side(lambda block: into.put(rows[block], values[block]), spans(len(rows))))
    return into


def _bits(values: np.ndarray) -> np.ndarray:
    """Of the values as a fit sees them, with -0 as 0."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) + np.float32(0)).view(np.uint32)


def _mix(hashes: np.ndarray, values: np.ndarray) -> np.ndarray:
    mixed = (hashes ^ values.astype(np.uint64)) + _MULTIPLIERS[0]
    for multiplier in _MULTIPLIERS:
        mixed = (mixed ^ (mixed >> 30)) * multiplier
    return mixed ^ (mixed >> 31)


def hash_rows(matrix: np.ndarray) -> np.ndarray:
    """64 bits for each row."""
    salts, hashes = np.arange(matrix.shape[1], dtype=np.uint64) << 32, np.empty(len(matrix), "u8")

    def fill(block: slice) -> None:
        hashes[block] = _mix(salts, _bits(matrix[block])).sum(1)

    list(side_by_side(fill, spans(len(matrix), 2**16 // max(len(salts), 1) + 1)))
    return hashes


def _group_units(groups: np.ndarray, pattern: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A distinct number for each group, from its covariates. Its z, then its label, break ties."""
    units, by_z = np.zeros((2, groups.max() + 1), np.uint64)
    for block in spans(len(z)):
        np.add.at(units, groups[block], pattern[block])
        np.add.at(by_z, groups[block], _mix(pattern[block], _bits(z[block])))
    units = _mix(units, np.zeros(1))  # Or that of a group of one would cancel its test's hash.
    order = np.lexsort((by_z, units))
    places, firsts = _ties(_as_the_last(units[order]))
    units[order[places]] = _mix(units[order[places]], places - firsts)
    return units


def _as_the_last(values: np.ndarray) -> np.ndarray:
    """Whether each value repeats the one before it. Such values make a run with that one."""
    return np.append(False, values[1:] == values[:-1])


def _ties(repeats: np.ndarray) -> Ties:
    places: np.ndarray = np.flatnonzero(repeats).astype(_index_type(repeats))
    return Ties(places, np.maximum.accumulate(np.where(repeats[places - 1], 0, places - 1)))


def _sort_runs(rows: np.ndarray, repeats: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Order ``rows`` by their values within each run, in place; and say where those repeat too."""
    places = np.flatnonzero(repeats | np.append(repeats[1:], False))
    members, key = rows[places], np.cumsum(~repeats[places], dtype=np.uint64) << 32
    key |= _bits(_take(values, members))
    order, still_repeats = np.argsort(key), np.zeros_like(repeats)
    rows[places] = _take(members, order)
    still_repeats[places] = _as_the_last(_take(key, order))[: len(places)]
    return still_repeats


def _in_long_runs(values: np.ndarray) -> np.ndarray:
    """Of sorted values, those that occur more than ``_MOST_TOGETHER`` times."""
    starts, long = values[_MOST_TOGETHER:] == values[:-_MOST_TOGETHER], np.zeros(len(values), bool)
    for offset in range(_MOST_TOGETHER + 1):
        long[offset : offset + len(starts)] |= starts
    return long


def _blocks_of(chosen: np.ndarray) -> Iterator[np.ndarray]:
    return (block.start + np.flatnonzero(chosen[block]) for block in spans(len(chosen)))
