"""Marked figures: a benchmark prints them, and the manual holds them between the same marks."""

import re
from collections.abc import Iterable, Mapping, Sequence

_MARKED = re.compile(r"<!--figure ([\w-]+)-->(.*?)<!--end-->", re.DOTALL)


def _marked(name: str, text: str) -> str:
    return f"<!--figure {name}-->{text}<!--end-->"


def print_value(name: str, value: object) -> None:
    """A figure for a sentence."""
    print(f"\n{_marked(name, str(value))}", flush=True)


def print_table(name: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table."""
    top, *body = (f"| {' | '.join(map(str, row))} |" for row in (header, *rows))
    print_value(name, "\n".join(["", "", top, "|" + "---|" * len(header), *body, "", ""]))


def found_in(text: str) -> dict[str, str]:
    """The figures of a page, or of a benchmark's output, by name."""
    return dict(_MARKED.findall(text))


def filled(page: str, figures: Mapping[str, str]) -> str:
    """The page with these figures in place of its own. Any others stay."""
    return _MARKED.sub(lambda own: _marked(own[1], figures.get(own[1], own[2])), page)
