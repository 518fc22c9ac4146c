"""A method's FDP and power on some replicates: vmapped if it can be traced, and else in a loop."""

import functools
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.runtime.compiling import Compiled
from neurt_jax.steps.common.arrays import Values
from neurt_jax.steps.common.contracts import Booleans, checked
from neurt_jax.studies.drawing import Identified, draw
from neurt_jax.studies.nested import DataInFamilies
from neurt_jax.studies.scenarios import Data, Method


@checked(pools=False, rejected=Booleans("... n"), signal=Booleans("... n"))
def fdp_and_power(
    rejected: Bool[Array, "*a n"], signal: Bool[Array, "*b n"]
) -> tuple[Array, Array]:
    """The false discovery proportion and the share of signals found; 0 where undefined.

    Args:
        rejected: Decisions, with the tests in the last axis.
        signal: The truth: one for all the rows of ``rejected``, or one for each.

    Returns:
        False discoveries over discoveries, and true discoveries over signals.

    Examples:
        >>> found = fdp_and_power(jnp.array([True, True, False]), jnp.array([True, False, False]))
        >>> [float(value) for value in found]
        [0.5, 1.0]
    """
    rejected, signal = jnp.broadcast_arrays(rejected, signal)
    true_discoveries = (rejected & signal).sum(-1)
    count = rejected.sum(-1)
    fdp = (count - true_discoveries) / jnp.maximum(count, 1)
    return fdp, true_discoveries / jnp.maximum(signal.sum(-1), 1)


def _outcome(qvalue: ArrayLike, data: Data, alphas: Array) -> Array:
    """FDP, power and the oracle's power, of shape (3, alphas); NaN after a failure."""
    if not hasattr(qvalue, "shape") or qvalue.shape != data.z.shape:
        given = getattr(qvalue, "shape", f"a {type(qvalue).__name__}")
        raise ValueError(f"a method must return an array with a q-value for each z; got {given}")
    if (qvalue := jnp.asarray(qvalue)).dtype == bool:
        raise ValueError(
            "a method must return q-values, and this one returned booleans. For decisions "
            "at one alpha, return jnp.where(rejected, 0.0, 1.0) and study that alpha alone"
        )

    def score(qvalue: Array) -> tuple[Array, Array]:
        signal = data.signal.astype(bool)
        if isinstance(data, DataInFamilies):
            qvalue = jax.ops.segment_min(qvalue.astype(float), data.family, len(signal))
            signal = jnp.zeros_like(signal).at[data.family].max(signal)
        return fdp_and_power(qvalue[None] <= alphas[:, None], signal)

    fdp, power = score(qvalue)
    oracle = jnp.full_like(power, jnp.nan)
    if data.oracle_lfdr is not None:
        _, oracle = score(steps.qvalues(data.oracle_lfdr))
    return jnp.where(jnp.isnan(qvalue).any(), jnp.nan, jnp.stack([fdp, power, oracle]))


@functools.partial(Compiled, static_argnums=(0, 1))
def _measure(
    method: Identified, mesh: Mesh | None, keys: Array, data: Data, alphas: Array
) -> Array:
    """The outcome of each replicate."""
    each = jax.vmap(lambda key, data: _outcome(method.function(key, data), data, alphas))
    if mesh is None:
        return each(keys, data)
    split = PartitionSpec(mesh.axis_names)
    # The checks would refuse a loop of the user's own whose state starts as a constant.
    local = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(local(keys, data), NamedSharding(mesh, PartitionSpec()))


def _measure_in_turn(method: Method, keys: Array, data: Data, alphas: Values) -> list[Array]:
    """``_measure``, for a method that needs the values themselves."""
    outcomes = []
    for number, key in enumerate(keys):
        one = jax.tree.map(operator.itemgetter(number), data)
        qvalue = method(key, one)
        is_column = isinstance(qvalue, list) or hasattr(qvalue, "__array__")
        outcomes.append(_outcome(np.asarray(qvalue) if is_column else qvalue, one, alphas))
    return outcomes


def _can_be_traced(method: Identified, *arguments: PyTree) -> bool:
    try:
        _measure.trace(method, *arguments)
    except Exception:
        return False
    return True


class Measurer:
    """Gives each method the same replicates of one scenario."""

    def __init__(
        self, key: PRNGKeyArray, scenario: Identified, alphas: list[float], mesh: Mesh | None
    ) -> None:
        self._key = key
        self._scenario = scenario
        self._alphas = np.array(alphas)
        self._mesh = mesh if scenario.digest else None
        self._is_traceable: dict[str, bool] = {}

    def outcomes(
        self, methods: dict[str, Identified], numbers: np.ndarray, end: int
    ) -> Iterator[tuple[str, list]]:
        """Each method's, for these replicates. Those from ``end`` on only fill out the chunk."""
        mesh = self._mesh
        placed: np.ndarray | Array = numbers
        if mesh is not None:
            sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
            placed = jax.make_array_from_callback(numbers.shape, sharding, numbers.__getitem__)
        drawn = draw(self._scenario, self._key, placed)
        for name, method in methods.items():
            arguments: PyTree = method, mesh, *drawn, self._alphas
            if name not in self._is_traceable:
                self._is_traceable[name] = _can_be_traced(*arguments)
            if self._is_traceable[name]:
                yield name, np.asarray(_measure(*arguments)).tolist()
                continue
            keys, data = drawn if mesh is None else draw(self._scenario, self._key, numbers)
            outcomes = _measure_in_turn(
                method.function, keys[: end - numbers[0]], data, self._alphas
            )
            yield name, np.array(outcomes).tolist()
