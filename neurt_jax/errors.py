"""The error for input that the user can put right, and the wording that messages share."""

import difflib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

_EXAMPLES = 3
_QUOTE_LENGTH = 60


class InputError(ValueError):
    """The input cannot be analysed. The message names the cause."""


def quote(value: object) -> str:
    """A user's text, short and on one line."""
    text = str(value)
    return repr(text if len(text) <= _QUOTE_LENGTH else text[:_QUOTE_LENGTH] + "...")


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quoted names, the first few of them."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more


def counted(count: int, singular: str, plural: str = "") -> str:
    """A count and its noun, as in "1 test" and "2,000 tests"."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def discoveries(count: int) -> str:
    """A count of discoveries."""
    return counted(count, "discovery", "discoveries")


def bad_rows(
    name: str, problem: str, bad: "np.ndarray", values: "np.ndarray | pl.Series"
) -> InputError:
    """An error that names a column, and the first rows and values at fault."""
    rows = bad.ravel().nonzero()[0]
    shown = ", ".join(f"row {i + 1}: {quote(values[int(i)])}" for i in rows[:_EXAMPLES])
    more = f" and {len(rows) - _EXAMPLES:,} more" if len(rows) > _EXAMPLES else ""
    return InputError(f"column {quote(name)} {problem} ({shown}{more})")


def unknown_column(name: str, known: Sequence[str]) -> InputError:
    """An error that offers the nearest names."""
    by_lower = {column.lower(): column for column in known}
    near = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower)]
    hint = f"did you mean {listing(near)}?" if near else f"the columns are {listing(known)}"
    return InputError(f"no column matches {quote(name)}; {hint}")
