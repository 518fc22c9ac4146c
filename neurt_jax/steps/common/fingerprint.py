"""Tells whether two networks, adjustments or other such objects would compute the same thing."""

import contextlib
import hashlib
import io
import pickle
from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any

import flax.linen as nn

_PROTOCOL = 4
_FLAX_BOOKKEEPING = ("_id", "_state")  # These differ between modules that were built alike.


class _StatePickler(pickle.Pickler):
    """Writes out an object's state, and lists the code that it meets. Nothing is ever unpickled."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, _PROTOCOL)
        self.code: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, FunctionType | ModuleType | type):
            return None
        self.code.append(value)
        return len(self.code)

    def reducer_override(self, value: object) -> Any:  # noqa: ANN401
        if isinstance(value, nn.Module):
            state = {k: v for k, v in vars(value).items() if k not in _FLAX_BOOKKEEPING}
            return type(value), (), state
        with contextlib.suppress(Exception):
            if not isinstance(reduced := value.__reduce_ex__(_PROTOCOL), str):
                return reduced
        # A lock, a built-in function or the like has only its identity to go by.
        return type(value), (id(value),)


def fingerprint(value: object) -> Hashable:
    """Equal for objects of one class whose attributes now hold the same values, at any depth.

    An object's own ``==`` will not do: a dataclass's sees only its declared fields, and the default
    one misses a change to an attribute. Functions and classes count by identity, as in ``jit``.
    """
    pickler = _StatePickler(state := io.BytesIO())
    pickler.dump(value)
    return hashlib.sha256(state.getbuffer()).digest(), *pickler.code
