"""The record of how a statistic was read."""

from collections.abc import Iterable
from typing import Literal, NamedTuple


class Decision(NamedTuple):
    """One thing that was decided, and the evidence for it."""

    topic: str
    what: str
    why: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.what} ({self.why})"


class Doubtful(Decision):
    """A decision that the user should check: the evidence for it is weak, or it is a surprise."""

    __slots__ = ()


def is_in_doubt(reading: Iterable[Decision]) -> bool:
    """Whether any of these decisions should be checked."""
    return any(isinstance(decision, Doubtful) for decision in reading)


class Count(NamedTuple):
    """How many tests were run."""

    tests: int
    kind: Literal["exact", "bound", "estimate"] = "exact"
    """A bound says that there were at least this many."""


class Family(NamedTuple):
    """What is known of the tests that a table's rows were taken from."""

    finding: str = ""
    """Why the rows are only some of them; empty if nothing shows that."""
    total: Count | None = None
    by: str = ""
    """The value of ``--by`` that takes stacked analyses apart."""
    each: int | None = None
    """The count of tests in one of those analyses."""
    export: str = ""
    """How to get every test out of the program that wrote the table."""
