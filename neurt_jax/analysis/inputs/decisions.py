"""The record of how a statistic was read."""

from typing import Literal, NamedTuple


class Decision(NamedTuple):
    """One thing that was decided, and the evidence for it."""

    topic: str
    what: str
    why: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.what} ({self.why})"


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
