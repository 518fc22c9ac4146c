"""Writes layouts.md from the layouts, and makes the README the home page of mkdocs."""

import re
from pathlib import Path
from typing import Any

from neurt_jax.meaning.layouts import MINOR_ALLELE_FREQUENCY, Layout
from neurt_jax.meaning.programs import LAYOUTS

DOCS = Path(__file__).parent
_HEAD = """\
<!-- Written by python docs/hooks.py. Do not edit. -->
# Known layouts

These need no flags. Of several names, the first that a table has is used. See
[tables](tables.md#what-a-table-means) for how the values are checked.

| program | p | sign | default covariate | groups | to export every test |
|---|---|---|---|---|---|
"""


def _names(names: tuple[str, ...]) -> str:
    return ", ".join(
        f"<code>{name.replace('|', '&#124;')}</code>" if "|" in name else f"`{name}`"
        for name in names
    )


def _row(layout: Layout) -> str:
    p, sign = _names(layout.sides or layout.p), _names(layout.effect)
    if layout.p == ("*",):
        p, sign = "the one `-Log ... p-value`", "its `Difference`"
    if layout.sides:
        sign = "the smaller side, doubled"
    if layout.side != "two-sided":
        sign = f"one-sided ({layout.side})"
    covariate = MINOR_ALLELE_FREQUENCY if layout.frequency else _names(layout.covariate)
    groups = _names(layout.groups or layout.chromosome[:1])
    return f"| {' | '.join((layout.name, p, sign, covariate, groups, layout.export))} |\n"


def layouts_page() -> str:
    """The text of layouts.md."""
    return _HEAD + "".join(map(_row, LAYOUTS))


def on_files(files: Any, config: Any) -> None:
    """Add the README as index.md. Links that leave the manual become plain text."""
    from mkdocs.structure.files import File

    text = (DOCS.parent / "README.md").read_text()
    text = re.sub(r"\[([^]]+)\]\((?!https?:|docs/|#)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


if __name__ == "__main__":
    (DOCS / "layouts.md").write_text(layouts_page())
