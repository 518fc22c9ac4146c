"""Compiled programs, kept in memory and, on request, on disk. A hit skips tracing too."""

import contextlib
import functools
import json
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from neurt_jax.procedures.config import Config
from neurt_jax.runtime import cache
from neurt_jax.runtime.compiling import GPU_OPTIONS, cpu_options
from neurt_jax.runtime.config_description import describe_config, is_built_in
from neurt_jax.steps.common import hardware
from neurt_jax.steps.common.contracts import values_trusted

_MAX_IN_MEMORY = 160
_FEW_VALUES = 60_000
_UNOPTIMISED: dict = {"xla_backend_optimization_level": 0}
# The settings that a `with` block can change, which it does for its own thread only.
_SCOPED = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
_Value = TypeVar("_Value")


class _Entry(NamedTuple):
    outputs: PyTree
    """Their shapes, which are known before the program is ready."""
    compiled: Future[jax.stages.Compiled]


_in_memory: dict[Hashable, _Entry] = {}
_from_disk = weakref.WeakKeyDictionary[jax.stages.Compiled, Path]()
_lock = threading.Lock()


class Call(Protocol):
    """``call``, or ``prepare``."""

    def __call__(
        self, function: Callable[..., PyTree], static: tuple[Hashable, ...], /, *arrays: PyTree
    ) -> PyTree: ...


@functools.cache
def light(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, for a program that runs so briefly that optimising it would not pay."""
    marked = functools.update_wrapper(functools.partial(function), function)
    vars(marked).update(light=True, __qualname__=f"light {function.__qualname__}")
    return marked


def light_if_small(function: Callable[..., PyTree], values: int) -> Callable[..., PyTree]:
    """``light(function)``, unless it is to work on many ``values``."""
    return light(function) if values <= _FEW_VALUES else function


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


def prepare(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], *arrays: PyTree
) -> PyTree:
    """The shapes that ``call`` would give. Its program compiles meanwhile, beside any others."""
    return _entry(function, static, arrays, afresh=False).outputs


def program(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    *arrays: PyTree,
    afresh: bool = False,
) -> jax.stages.Compiled:
    """For arrays of these shapes on the default device, a function of their leaves."""
    return _entry(function, static, arrays, afresh=afresh).compiled.result()


def for_threads(work: Callable[..., _Value]) -> Callable[..., _Value]:
    """``work``, which has this thread's JAX settings in any other, and so the same programs."""
    values = [setting.value for setting in _SCOPED]

    @functools.wraps(work)
    def there(*arguments: object) -> _Value:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SCOPED, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return work(*arguments)

    return there


def _settings() -> str:
    """All but those that cannot shape a program."""
    values = jax.config.values
    names = [name for name in values if "cache" not in name and "guard" not in name]
    return repr(sorted((name, str(values[name])) for name in names))


def _shape(leaf: Array) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _entry(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], arrays: PyTree, *, afresh: bool
) -> _Entry:
    leaves, tree = jax.tree.flatten(arrays)
    shapes = [*map(_shape, leaves)]
    identity = static, tree, tuple((leaf.shape, leaf.dtype.name) for leaf in shapes), _settings()
    with _lock:
        known = None if afresh else _in_memory.get((function, identity))
        if known and not (known.compiled.done() and known.compiled.exception()):
            return known
        device = jax.device_put(np.int32(0)).device
        path = _path(f"{function.__module__}.{function.__qualname__}", identity, device)
        stored = cache.read(path) if path and not afresh else None

        def traced(*flat: Array) -> PyTree:
            with values_trusted(), hardware.full_precision(), hardware.running_on(device.platform):
                return function(*jax.tree.unflatten(tree, flat), *static)

        # A new name misses JAX's own cache, whose programs lose their code if saved again.
        traced.__name__ = f"neurt_{uuid.uuid4().hex}" if path else "neurt"
        lowered = functools.cache(lambda: jax.jit(traced).lower(*shapes))
        outputs = stored.outputs if stored else lowered().out_info

        def make() -> jax.stages.Compiled:
            if path and stored and (loaded := cache.load(path, stored, device)):
                _from_disk[loaded] = path.parent
                return loaded
            made = _compile(lowered(), device, hasattr(function, "light"))
            if path:
                cache.store(path, made)
            return made

        if len(_in_memory) >= _MAX_IN_MEMORY:
            del _in_memory[next(iter(_in_memory))]
        entry = _in_memory[function, identity] = _Entry(outputs, _started(make))
        return entry


def _started(work: Callable[[], _Value]) -> Future[_Value]:
    """In a thread of its own. Any error is raised in whichever thread waits for it."""
    executor = ThreadPoolExecutor(1)
    started = executor.submit(for_threads(work))
    executor.shutdown(wait=False)
    return started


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


def _compile(lowered: jax.stages.Lowered, device: jax.Device, light: bool) -> jax.stages.Compiled:
    if device.platform == "gpu":
        return lowered.compile(GPU_OPTIONS)
    if device.platform != "cpu" or not (options := cpu_options()):
        return lowered.compile()
    return lowered.compile(options | _UNOPTIMISED if light else options)
