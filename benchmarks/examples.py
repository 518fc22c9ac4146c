"""What the examples in the README and the manual print."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

from figures import print_value

ROOT = Path(__file__).resolve().parents[1]
_EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:<!--figure (output-[\w-]+)-->)?", re.DOTALL)


def run_page(page: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """Run its examples in order. Returns their variables, and the outputs that the page shows."""
    variables, outputs = {}, {}
    for code, figure in _EXAMPLE.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, variables)
        if figure:
            outputs[figure] = f"\n\n```text\n{printed.getvalue()}```\n\n"
    return variables, outputs


def main() -> None:
    """Print each output that a page shows."""
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))):
        if "<!--figure output-" in page.read_text():
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for figure, output in run_page(page)[1].items():
                    print_value(figure, output)


if __name__ == "__main__":
    main()
