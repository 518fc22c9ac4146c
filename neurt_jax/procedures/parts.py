"""A rule is a few parts. The pure fits trace them as one program; `discover` compiles each."""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar

from jaxtyping import PyTree

_Part = TypeVar("_Part", bound=Callable[..., PyTree])


class Call(Protocol):
    """Gives ``part(*arrays, *static)``, or the shapes of that."""

    def __call__(
        self, part: Callable[..., PyTree], static: tuple[Hashable, ...], /, *arrays: PyTree
    ) -> PyTree: ...


def light(part: _Part) -> _Part:
    """Mark a part that runs so briefly that optimising it would cost more than it saves."""
    vars(part)["light"] = True
    return part


def inline(part: Callable[..., PyTree], static: tuple[Hashable, ...], *arrays: PyTree) -> PyTree:
    """The `Call` of the pure fits."""
    return part(*arrays, *static)
