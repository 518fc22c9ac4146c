"""A scenario's replicates: vmapped if it is a pure function of its key, and otherwise in a loop."""

import functools
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax.runtime.compiling import Compiled
from neurt_jax.studies.scenarios import Data, Scenario


class Identified(NamedTuple):
    """A function, and what it now computes. ``jit`` alone would miss a change to a global."""

    function: Callable[..., PyTree]
    digest: str | None = None
    """Of its program, with the constants; None if that is not known."""

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Identified":
        """A library may fail on a traced array in any way. A real fault shows again without one."""
        try:
            # A new function each time, since JAX would not trace the same one twice.
            program = jax.jit(lambda *arrays: function(*arrays)).lower(*arguments)
        except Exception:
            return cls(function)
        return cls(function, hashlib.sha256(program.as_text().encode()).hexdigest())


def identified(scenario: Scenario) -> Identified:
    """It has a digest only if it is pure. What it draws from NumPy is a new constant each time."""
    key = jax.eval_shape(jax.random.key, 0)
    first = Identified.of(scenario, key)
    return first if first == Identified.of(scenario, key) else Identified(scenario)


def _keys(key: PRNGKeyArray, numbers: Array | np.ndarray) -> tuple[Array, Array]:
    keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(key, number)))(numbers)
    return keys[:, 0], keys[:, 1]


# Drawing is compiled apart from fitting, so scenarios of one shape share a method's program.
@functools.partial(Compiled, static_argnums=(0,))
def _vmapped(scenario: Identified, key: PRNGKeyArray, numbers: Array) -> tuple[Array, Data]:
    method_keys, data_keys = _keys(key, numbers)
    return method_keys, jax.vmap(scenario.function)(data_keys)


def draw(
    scenario: Identified, key: PRNGKeyArray, numbers: Array | np.ndarray
) -> tuple[Array, Data]:
    """For these replicates, the keys that the methods get, and the data."""
    if scenario.digest:
        return _vmapped(scenario, key, numbers)
    method_keys, data_keys = _keys(key, numbers)
    replicates = [scenario.function(data_key) for data_key in data_keys]
    return method_keys, jax.tree.map(lambda *leaves: jnp.stack(leaves), *replicates)


def draw_one(scenario: Identified, key: PRNGKeyArray, number: int) -> Data:
    """One replicate's data."""
    return jax.tree.map(lambda leaf: leaf[0], draw(scenario, key, np.array([number]))[1])


def digest_of_values(data: Data) -> str:
    """What a scenario that has no program is known by."""
    values = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(data))
    return hashlib.sha256(values).hexdigest()
