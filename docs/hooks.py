"""Writes layouts.md from the layouts, makes the README the home page, and sets formulas."""

import html
import re
from pathlib import Path
from typing import Any

from neurt_jax.tables.schema.layouts import MINOR_ALLELE_FREQUENCY, Layout
from neurt_jax.tables.schema.programs import LAYOUTS

DOCS = Path(__file__).parent
_HEAD = """\
<!-- Written by python docs/hooks.py. Do not edit. -->
# Known layouts

A *layout* is the set of columns that a program writes. These need no flags, and their values are
[checked](reading.md). Of several names, the first that a table has is used.

| program | p | sign | default covariate | groups | stacked by | to export every test |
|---|---|---|---|---|---|---|
"""
_NAMED_BY_CONTRAST = {
    "Perseus": ("the one `-Log ... p-value`", "its `Difference`"),
    "MAGeCK mle": ("the one condition's `p-value`", "its `beta`"),
}
_UNSIGNED = {
    "skewed": "; unsigned by default, as skewed",
    "joint": "; unsigned, as p is a joint test",
}


def _names(names: tuple[str, ...]) -> str:
    return ", ".join(
        f"<code>{name.replace('|', '&#124;')}</code>" if "|" in name else f"`{name}`"
        for name in names
    )


def _row(layout: Layout) -> str:
    p, sign = _names(layout.sides or layout.p), _names(layout.effect)
    if not layout.p:
        p, sign = _NAMED_BY_CONTRAST[layout.name]
    if layout.sign in _UNSIGNED:
        sign += _UNSIGNED[layout.sign]
    if layout.sides:
        sign = "the smaller side, doubled"
    if layout.side != "two-sided":
        sign = f"one-sided ({layout.side})"
    covariate = MINOR_ALLELE_FREQUENCY if layout.frequency else _names(layout.covariate)
    groups = _names(layout.groups or layout.chromosome[:1])
    cells = layout.name, p, sign, covariate, groups, _names(layout.parts), layout.export
    return f"| {' | '.join(cells)} |\n"


def layouts_page() -> str:
    """The text of layouts.md."""
    return _HEAD + "".join(map(_row, LAYOUTS))


def on_files(files: Any, config: Any) -> None:
    """Add the README as index.md. Links that leave the manual become plain text."""
    from mkdocs.structure.files import File

    text = (DOCS.parent / "README.md").read_text()
    text = re.sub(r"\[([^]]+)\]\((?!https?:|docs/|#)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to another folder of the repository becomes plain text."""
    return re.sub(r"\[([^]]+)\]\(\.\./(?:benchmarks|notebooks)[^)]*\)", r"\1", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn LaTeX into MathML, which a browser draws without scripts or a network."""
    from latex2mathml.converter import convert

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\.(.*?)\\.</\1>', as_mathml, content)


if __name__ == "__main__":
    (DOCS / "layouts.md").write_text(layouts_page())
