"""What a transformation has made of an argument, and errors for the cases that cannot be served."""

import functools
import gc
from collections.abc import Iterable, Mapping
from types import CellType, FunctionType, MethodType, ModuleType

import jax
from jaxtyping import PyTree

AUTO_MESH = "jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto,) * len(names))"


def is_traced(value: object) -> bool:
    """Whether it is a traced array or holds one, as ``optax.adam(rate)`` does in its closures."""
    waiting, visited = [value], {}
    while waiting:
        if isinstance(value := waiting.pop(), jax.core.Tracer):
            return True
        if id(value) not in visited:
            visited[id(value)] = value  # Kept, so that no other object can take its id.
            waiting += _parts(value)
    return False


def _parts(value: object) -> Iterable[object]:
    if isinstance(value, type | ModuleType | jax.Array):
        return ()
    if isinstance(value, FunctionType):
        return *(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__
    if isinstance(value, CellType):
        return gc.get_referents(value)  # An empty cell has no contents to ask for.
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, Mapping):
        return value.values()
    return value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()


def require_static(**settings: object) -> None:
    """Refuse, by name, a setting that is traced."""
    for name, value in settings.items():
        if is_traced(value):
            raise ValueError(
                f"{name} must be static, and is traced; loop over its values in Python. Only the "
                "numbers in the optimiser, the penalties and level may be traced"
            )


def explicit_mesh(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """The mesh of these arrays or of the context, if it has axes of the type ``Explicit``."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)


def require_auto_mesh(*arrays: PyTree) -> None:
    """Refuse arrays that may be split along explicit axes, on which JAX cannot pick out rows."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays)]
    has_context = bool(jax.sharding.get_abstract_mesh().explicit_axes)
    if any(s.mesh.explicit_axes and (any(s.spec) or not has_context) for s in shardings):
        raise ValueError(
            f"these arrays are sharded over a mesh with Explicit axes. Use Auto axes: {AUTO_MESH}"
        )
