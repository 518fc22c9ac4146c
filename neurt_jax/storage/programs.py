"""Compiled programs, kept in memory and, on request, on disk. A hit skips tracing too."""

import contextlib
import json
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.procedures.config import Config
from neurt_jax.storage import cache
from neurt_jax.storage.saving import describe_config, is_built_in

_MAX_IN_MEMORY = 32
# These save a third of the compile time on a CPU, and cost nothing at run time. They are XLA's
# internals, so each set is used only if the installed one takes it.
_CPU_OPTIONS: tuple[dict, ...] = (
    {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1},
)

_in_memory: dict[Hashable, jax.stages.Compiled] = {}
_from_disk = weakref.WeakKeyDictionary[jax.stages.Compiled, Path]()
_lock = threading.Lock()


def call(function: Callable[..., PyTree], static: tuple[Hashable, ...], *arrays: PyTree) -> PyTree:
    """``function(*arrays, *static)``, compiled. It must be a module's own, and no closure."""
    leaves, compiled = jax.tree.leaves(arrays), program(function, static, *arrays)
    try:
        return jax.block_until_ready(compiled(*leaves))
    except jax.errors.JaxRuntimeError as error:
        if compiled not in _from_disk:
            raise
        cache.warn(_from_disk[compiled], f"an entry was loaded, but did not run ({error})")
    return program(function, static, *arrays, afresh=True)(*leaves)


def program(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    *arrays: PyTree,
    afresh: bool = False,
) -> jax.stages.Compiled:
    """For arrays of these shapes on the default device, a function of their leaves."""
    leaves, tree = jax.tree.flatten(arrays)
    shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype).name) for leaf in leaves)
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    identity = static, tree, shapes, repr(settings)
    with _lock:
        if not afresh and (function, identity) in _in_memory:
            return _in_memory[function, identity]
        device = jax.device_put(np.int32(0)).device
        path = _path(f"{function.__module__}.{function.__qualname__}", identity, device)
        if path and not afresh and (compiled := cache.load(path, device)):
            _from_disk[compiled] = path.parent
        else:

            def traced(*flat: Array) -> PyTree:
                return function(*jax.tree.unflatten(tree, flat), *static)

            # A new name misses JAX's own cache, whose programs lose their code if saved again.
            traced.__name__ = f"neurt_{uuid.uuid4().hex}" if path else "neurt"
            lowered = jax.jit(traced).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
            compiled = _compile(lowered, device)
            if path:
                cache.store(path, compiled)
        if len(_in_memory) >= _MAX_IN_MEMORY:
            del _in_memory[next(iter(_in_memory))]
        _in_memory[function, identity] = compiled
        return compiled


def _path(name: str, identity: Hashable, device: jax.Device) -> Path | None:
    try:
        description = json.dumps([name, identity], default=_as_plain_values)
    except TypeError as error:
        cache.log.info("%s is not kept on disk: %s", name, error)
        return None
    return cache.path_for(description, device)


def _as_plain_values(value: object) -> object:
    """What is the same in every process, as a ``repr`` need not be. Code has no such form."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, fixed = value.node_data() or (None, None)
        return kind and kind.__name__, fixed, value.children()
    if isinstance(value, Config) and is_built_in(value):
        return describe_config(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"it depends on code in a {type(value).__name__}")


def _compile(lowered: jax.stages.Lowered, device: jax.Device) -> jax.stages.Compiled:
    for options in _CPU_OPTIONS if device.platform == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()
