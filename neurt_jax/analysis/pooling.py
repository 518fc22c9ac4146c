"""``procedures.pool.pooled`` for the host. A large table goes through it in chunks of one shape."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.analysis.padding import Tests, padded
from neurt_jax.inputs.blocks import side_by_side, spans
from neurt_jax.procedures import pool
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Arguments, Design, prepare
from neurt_jax.procedures.parts import Call, light
from neurt_jax.procedures.pool import Pool
from neurt_jax.steps.common.sampling import bucket_folds, bucket_sizes, buckets
from neurt_jax.storage import programs

_CHUNK_ROWS = 2**18


@light
def whole(seed: Array, arguments: Arguments, config: Config, with_folds: bool) -> Pool:
    """A small table as its own pool."""
    key, prepared = jax.random.key(seed), prepare(arguments)
    return pool.pooled(key, *prepared, config)[0] if with_folds else Pool(key, *prepared)


@light
def _draws(seed: Array, tests: Array) -> pool.Draws:
    return pool.draws(jax.random.key(seed), tests)


def _tally(
    salt: Array, sizes: Array, z: Array, groups: Array, where: Array, config: Config
) -> tuple[Array, Array]:
    fold = bucket_folds(sizes, config.folds)[buckets(groups, salt)]
    return fold, pool.tally(z, fold, where, config)


def sampled(
    call: Call, tests: Tests, seed: int, room: int, config: Config
) -> tuple[Pool, np.ndarray]:
    """The pool of a large table, and every test's fold. Under a ``call`` for shapes, a blank."""
    count = len(tests.z)
    own = call(_draws, (), np.uint32(seed), np.int32(count))
    chunks, fold = spans(count, _CHUNK_ROWS), np.empty(count, np.int32)

    def chunk(rows: slice) -> tuple[np.ndarray, ...]:
        numbers = np.arange(rows.start + 1, rows.stop + 1, dtype=np.int32)
        groups = numbers if tests.groups is None else tests.groups[rows]
        z = np.abs(tests.z[rows]) if tests.unsigned else tests.z[rows]
        columns = z, groups, np.ones(len(z), bool), numbers
        return tuple(padded(column, _CHUNK_ROWS) for column in columns)

    def over_chunks(work: Callable[[slice], PyTree]) -> PyTree:
        return side_by_side(programs.for_threads(work), chunks)

    def sizes_of(rows: slice) -> np.ndarray:
        return _known(call(bucket_sizes, (), own.fold_salt, *chunk(rows)[1:3]))

    def tally_of(rows: slice) -> np.ndarray:
        found, tally = _known(call(_tally, (config,), own.fold_salt, sizes, *chunk(rows)[:3]))
        fold[rows] = found[: rows.stop - rows.start]
        return tally

    def drawn_of(rows: slice) -> tuple[np.ndarray, ...]:
        z, _, where, numbers = chunk(rows)
        given = own.lot_salt, tallies, z, padded(fold[rows], _CHUNK_ROWS), numbers
        counts, plain = _known(call(pool.drawn, (room, config), *given))
        kept = np.flatnonzero(where & (counts > 0))
        return rows.start + kept, counts[kept], plain[kept]

    sizes = sum(over_chunks(sizes_of))
    tallies: PyTree = sum(over_chunks(tally_of))
    parts = zip(*over_chunks(drawn_of), strict=True)
    rows, counts, plain = (np.concatenate(part)[:room] for part in parts)
    z, x, aux, groups, where = tests.take(rows, room)
    assert x is not None
    assert aux is not None
    labels: PyTree = padded(rows.astype(np.int32) + 1, room) if groups is None else groups
    more: PyTree = [padded(column, room) for column in (fold[rows], counts, plain)]
    design = Design(x, aux, labels, where, *more)
    scaler = call(pool.shared_scaler, (config,), *_for_scaler(tests, _known(own.scaler_ranks)))
    status, sizes = np.int32(0), tallies.sum(1, dtype=np.int32)
    return Pool._make((own.learning_key, z, design, status, scaler, sizes)), fold


def _for_scaler(tests: Tests, rows: np.ndarray) -> list[np.ndarray]:
    """Some rows of [x, aux], and the ends of its columns."""
    parts = [(part[rows], part.min(0)[None], part.max(0)[None]) for part in (tests.x, tests.aux)]
    return [
        np.hstack([padded(x, len(x), tests.columns), padded(aux, len(aux))])
        for x, aux in zip(*parts, strict=True)
    ]


def _known(tree: PyTree) -> PyTree:
    """On the host; zeros where only the shape is known."""

    def values(leaf: Array | jax.ShapeDtypeStruct) -> np.ndarray:
        blank = isinstance(leaf, jax.ShapeDtypeStruct)
        return np.zeros(leaf.shape, leaf.dtype) if blank else np.asarray(leaf)

    return jax.tree.map(values, tree)
