"""The folds and the training sample, as the pure fits make them, of a table that is on the host.

A large table goes through in chunks of one shape, so the same programs serve every height.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax import steps
from neurt_jax.blocks import side_by_side, spans
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.learning import Keys, split_keys
from neurt_jax.procedures.sample import Sample
from neurt_jax.runtime import padding, programs, sampling
from neurt_jax.runtime.arguments import Arguments, as_tests
from neurt_jax.runtime.padding import HostTests, padded
from neurt_jax.steps.common.folds import bucket_folds, bucket_sizes, buckets

_CHUNK_ROWS = 2**18


def folds_and_sample(
    call: programs.Call, tests: HostTests, height: int, seed: Array, config: Config
) -> tuple[Keys, PyTree, Sample]:
    """The fit's keys, every test's fold, and the sample. Under ``prepare``, only their shapes."""
    most = config.max_tests or 2**31
    if height > most:
        # One row has the shapes of them all.
        return _of_large(
            call, tests.first_row() if call is programs.prepare else tests, seed, config
        )
    rows = min(padding.padded_rows(height), most) if padding.is_padded(config) else None
    function = programs.light_if_small(
        _of_small, (rows or height) * (tests.columns + tests.aux.shape[1])
    )
    return call(function, (config,), seed, tests.take(slice(None), rows))


def _keys(seed: Array) -> Keys:
    return split_keys(jax.random.key(seed))


def _of_small(seed: Array, arguments: Arguments, config: Config) -> tuple[Keys, Array, Sample]:
    keys, tests = _keys(seed), as_tests(arguments)
    fold = steps.assign_folds(keys.folds, tests.groups, config.folds, tests.where)
    return keys, fold, tests.training_sample(keys.sample, fold, config)


def _tally(
    key: PRNGKeyArray, sizes: Array, z: Array, groups: Array, where: Array, config: Config
) -> tuple[Array, Array]:
    fold = bucket_folds(sizes, config.folds)[buckets(key, groups)]
    return fold, sampling.tally(z, fold, where, config)


def _of_drawn(
    key: PRNGKeyArray, arguments: Arguments, fold: Array, fields: PyTree, config: Config
) -> Sample:
    sample = as_tests(arguments).as_sample(fold, config).replace(**fields)
    return sample.shuffle_and_scale(key, sample.row + 1, config)


def _of_large(
    call: programs.Call, tests: HostTests, seed: Array, config: Config
) -> tuple[Keys, np.ndarray, Sample]:
    keys, size = call(programs.light(_keys), (), seed), config.max_tests or 0
    chunks, fold = spans(len(tests.z), _CHUNK_ROWS), np.empty(len(tests.z), np.int32)

    def chunk(rows: slice) -> tuple[np.ndarray, ...]:
        numbers = np.arange(rows.start + 1, rows.stop + 1, dtype=np.int32)
        z, groups = np.abs(tests.z[rows]) if tests.unsigned else tests.z[rows], tests.groups[rows]
        return tuple(padded(v, _CHUNK_ROWS) for v in (z, groups, np.ones(len(z), bool), numbers))

    def over_chunks(work: Callable[[slice], PyTree]) -> PyTree:
        return side_by_side(programs.for_threads(work), chunks)

    def sizes_of(rows: slice) -> np.ndarray:
        return _on_host(call(bucket_sizes, (), keys.folds, *chunk(rows)[1:3]))

    def tally_of(rows: slice) -> np.ndarray:
        folds, tally = _on_host(call(_tally, (config,), keys.folds, sizes, *chunk(rows)[:3]))
        fold[rows] = folds[: rows.stop - rows.start]
        return tally

    def drawn_of(rows: slice) -> tuple[np.ndarray, ...]:
        z, _, where, numbers = chunk(rows)
        arrays = keys.sample, tallies, z, padded(fold[rows], _CHUNK_ROWS), numbers
        weight, is_uniform = _on_host(call(sampling.draw, (config,), *arrays))
        drawn = np.flatnonzero(where & (weight > 0))
        return (rows.start + drawn).astype(np.int32), weight[drawn], is_uniform[drawn]

    sizes = sum(over_chunks(sizes_of))
    tallies: PyTree = sum(over_chunks(tally_of))
    parts = zip(*over_chunks(drawn_of), strict=True)
    rows, weight, is_uniform = (np.concatenate(part)[:size] for part in parts)
    fields = {"row": rows, "sampling_weight": weight, "is_uniform": is_uniform}
    fields = {name: padded(values, size) for name, values in fields.items()}
    fields["fold_sizes"] = tallies.sum(1, dtype=np.int32)
    arrays = keys.sample, tests.take(rows, size), padded(fold[rows], size), fields
    return keys, fold, call(_of_drawn, (config,), *arrays)


def _on_host(tree: PyTree) -> PyTree:
    """Zeros stand in where only the shape is known."""

    def values(leaf: Array | jax.ShapeDtypeStruct) -> np.ndarray:
        blank = isinstance(leaf, jax.ShapeDtypeStruct)
        return np.zeros(leaf.shape, leaf.dtype) if blank else np.asarray(leaf)

    return jax.tree.map(values, tree)
