"""A flax NNX module as a linen one, which is hashable and keeps its parameters apart."""

import inspect
import sys
from typing import TYPE_CHECKING, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from neurt_jax.steps.common.fingerprint import fingerprint

if TYPE_CHECKING:
    from flax import nnx

Network: TypeAlias = "nn.Module | nnx.Module"


class Snapshot:
    """A module's structure and values as they were. Equal ones share a compiled program."""

    def __init__(self, module: "nnx.Module") -> None:
        from flax import nnx  # Slow to import, and loaded already by whoever made the module.

        self.name = type(module).__name__
        self._graph, state = nnx.split(module)
        variables = nnx.to_flat_state(state)
        if running := [path for path, variable in variables if isinstance(variable, nnx.BatchStat)]:
            raise ValueError(
                f"network must have parameters and no other state; has {_joined(running[0])}"
            )
        leaves, self._tree = jax.tree.flatten(state)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise ValueError("network must be static; build it outside jit and vmap")
        owners = [
            (_joined(path), variable)
            for path, variable in variables
            for _ in jax.tree.leaves(variable)
        ]
        self._names = [
            name if isinstance(variable, nnx.Param) else None for name, variable in owners
        ]
        # A random stream gets a new key at each call, so only its shape counts.
        self._keys = {i: a.shape for i, a in enumerate(leaves) if _is_key(a)}
        self._leaves = [np.zeros(()) if _is_key(a) else np.array(a) for a in leaves]
        self.params = {n: a for n, a in zip(self._names, self._leaves, strict=True) if n}
        if not self.params:
            raise ValueError(f"network must have parameters; {self.name} has no nnx.Param")

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and fingerprint(other) == fingerprint(self)

    def __repr__(self) -> str:
        return self.name

    def __call__(self, params: dict[str, Array], x: Array, key: PRNGKeyArray | None) -> Array:
        """The module's output with these parameters. A ``key`` puts it in training mode."""
        from flax import nnx

        pairs = zip(self._names, self._leaves, strict=True)
        leaves = [params[name] if name else jnp.asarray(leaf) for name, leaf in pairs]
        source = jax.random.key(0) if key is None else key
        for place, shape in self._keys.items():
            leaves[place] = jax.random.split(jax.random.fold_in(source, place), shape)
        module = nnx.merge(self._graph, jax.tree.unflatten(self._tree, leaves))
        module.eval() if key is None else module.train()
        takes = inspect.signature(module.__call__).parameters
        keywords = {"train": key is not None} if "train" in takes else {}
        if "rngs" in takes:
            keywords["rngs"] = nnx.Rngs(jax.random.fold_in(source, len(leaves)))  # type: ignore[assignment]
        try:
            return module(x, **keywords)
        except TypeError as error:
            count = " by ".join(map(str, x.shape[1:]))
            raise ValueError(
                f"network {self.name} failed on {count} features. It must take one for each "
                f"column of x and aux, with categories and gaps encoded ({error})"
            ) from error


class FromNNX(nn.Module):
    """Every fold starts from the values that the module had."""

    source: Snapshot

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        params = {
            name: self.param(name, lambda _, value=value: jnp.asarray(value))
            for name, value in self.source.params.items()
        }
        return self.source(params, x, self.make_rng("dropout") if train else None)


def as_linen(network: Network) -> nn.Module:
    """An NNX module wrapped, and anything else as it is."""
    nnx = sys.modules.get("flax.nnx")
    is_nnx = nnx is not None and isinstance(network, nnx.Module)
    return FromNNX(Snapshot(network)) if is_nnx else network  # type: ignore[arg-type, return-value]


def _joined(path: tuple[object, ...]) -> str:
    return ".".join(map(str, path))


def _is_key(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
