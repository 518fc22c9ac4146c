"""Row-wise work on long columns: in blocks, so that little is held, and on several cores."""

import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_BLOCK_ROWS = 2**17
_MAX_THREADS = 6


def spans(rows: int, size: int | None = None) -> list[slice]:
    """Runs of neighbours that cover the rows."""
    size = size or _BLOCK_ROWS
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(work: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """``map``, in threads. NumPy, SciPy, polars and XLA all let go of Python's lock."""
    items = [*items]
    if (threads := min(len(items), cores(), _MAX_THREADS)) < 2:
        yield from map(work, items)
        return
    context = contextvars.copy_context()  # It holds np.errstate.
    with ThreadPoolExecutor(threads) as executor:
        yield from executor.map(lambda item: context.copy().run(work, item), items)


def by_blocks(function: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    """``function(*columns)``, for one that treats each row by itself."""
    if np.ndim(columns[0]) != 1 or len(columns[0]) <= _BLOCK_ROWS:
        return function(*columns)
    result = np.empty(len(columns[0]), function(*(column[:1] for column in columns)).dtype)

    def fill(rows: slice) -> None:
        result[rows] = function(*(column[rows] for column in columns))

    list(side_by_side(fill, spans(len(result))))
    return result


def only(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``values[kept]``, for reading: it is no copy if every row is kept."""
    return values.reshape(-1) if kept.all() else values[kept]
