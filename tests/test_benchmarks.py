"""The command that writes the manual's figures, on benchmarks that take no time."""

import importlib
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from matplotlib.figure import Figure

from neurt_jax.steps.common import hardware, loops

ROOT = Path(__file__).parents[1]
PAGE = "A <!--figure one-->old<!--end--> and <!--figure two-->old<!--end-->.\n"
SCRIPT = """
import pathlib, sys
print(file=open(pathlib.Path(__file__).with_suffix(".runs"), "a"))
print("<!--figure {name}-->{value}<!--end-->")
sys.exit({status})
"""


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    module = importlib.import_module("run")
    places = {"HERE": tmp_path, "ROOT": tmp_path, "RESULTS": tmp_path / "results"}
    for name, value in (places | {"UNTIMED": ("one",), "TIMED": ("two",)}).items():
        monkeypatch.setattr(module, name, value)
    return module


def test_it_resumes_and_a_failure_changes_no_figure(run, tmp_path):
    def script(name, value, status=0):
        (tmp_path / f"{name}.py").write_text(SCRIPT.format(name=name, value=value, status=status))

    def state():
        runs = [len((tmp_path / f"{name}.runs").read_text()) for name in ("one", "two")]
        return re.sub("<.*?>", "", readme.read_text()).strip(), runs

    (readme := tmp_path / "README.md").write_text(PAGE)
    script("one", "1"), script("two", "half", status=1)
    assert (run.main([]), *state()) == (1, "A 1 and old.", [1, 1])
    script("one", "3"), script("two", "2")
    assert (run.main([]), *state()) == (0, "A 1 and 2.", [1, 2])
    assert (run.main(["--only", "one", "--afresh"]), *state()) == (0, "A 3 and 2.", [2, 2])


def test_no_figure_is_empty_or_has_two_values_and_no_table_of_them_is_typed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    run, seen = importlib.import_module("run"), {}
    for page in run.pages():
        for name, text in run.figures.found_in(page.read_text()).items():
            assert text.strip(), name
            assert seen.setdefault(name, text) == text, name
        typed = run.figures._MARKED.sub("", page.read_text())
        assert re.findall(r"^\|.* 0\.\d{3}\b.*", typed, re.MULTILINE) == [], page.name
    assert {"real-noise-headline", "real-noise", "ablation-auto"} <= {*seen}


def test_the_papers_figure_has_every_method_and_goes_only_where_it_is_told(
    monkeypatch, tmp_path, capsys
):
    """BH stands in for the fits, which take minutes."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    paper, figures = importlib.import_module("paper"), []
    monkeypatch.setattr(paper, "methods", lambda epochs: dict.fromkeys(paper.PUBLISHED, "BH"))
    monkeypatch.setattr(
        paper.nj, "neurt_fdr", lambda key, z, *_, epochs: SimpleNamespace(qvalue=z), raising=False
    )
    monkeypatch.setattr(paper, "discoveries", lambda name, method, epochs: 1000 + epochs)
    monkeypatch.setattr(paper, "SCENARIOS", ("linear_ws",))
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, dpi: figures.append((figure, path)))
    monkeypatch.setattr("sys.argv", f"paper --replicates 2 --epochs 7 --out {tmp_path}".split())
    paper.main()
    ((figure, path),) = figures
    assert path.parent == tmp_path
    assert {text.get_text() for text in figure.legends[0].texts} == {"alpha", *paper.PUBLISHED}
    assert (
        "| NeurT-FDRb | 1,007 (212) | 1,007 (260) | 1,007 (8,820) | 0." in capsys.readouterr().out
    )


def test_loops_are_counted_as_an_accelerator_takes_them(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")

    def short(x):
        return loops.iterate(10 * hardware.SHORT_STEPS, jnp.sin, x)

    def program(x):
        x = jax.lax.fori_loop(0, 3, lambda _, x: short(x), x)
        return jax.lax.while_loop(lambda x: x > 0.1, jnp.sin, x)

    turns = importlib.import_module("loop_counts").turns(jax.make_jaxpr(program)(1.0).jaxpr)
    assert turns.tolist() == [31, 1]
