"""Imports go one way, and importing the package costs nothing."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import neurt_jax as nj

ORDER = [
    "blocks errors files options version",
    "steps",
    "procedures",
    "runtime",
    "baselines datasets",
    "studies",
    "analysis",
    "tables report",
    "side_information",
    "api plots",
    "compat",
    "cli __main__ __init__",
]
LAYERS = {name: level for level, names in enumerate(ORDER) for name in names.split()}
ROOT = Path(nj.__file__).parent


def imports(root):
    """Each module's parts, and those of the modules that it imports anywhere, even for typing."""
    paths = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}

    def module(name):
        parts = tuple(name.split(".")[1:])
        homes = parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__")
        return next(home for home in homes if home in paths)

    def names(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            return [f"{node.module}.{alias.name}" for alias in node.names]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    return {
        own: {
            module(name)
            for node in ast.walk(ast.parse(path.read_text()))
            for name in names(node)
            if name.split(".")[0] == "neurt_jax"
        }
        for own, path in paths.items()
    }


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_imports_go_down_the_layers():
    edges = {(own[0], other[0]) for own, others in imports(ROOT).items() for other in others}
    assert ("procedures", "steps") in edges
    assert {edge for edge in edges if LAYERS[edge[0]] < LAYERS[edge[1]]} == set()


@pytest.mark.parametrize("depth", [1, 2, 3], ids=["folders", "within folders", "within steps"])
def test_no_imports_go_round_in_a_circle(depth):
    graph = {}
    for own, others in imports(ROOT).items():
        graph.setdefault(own[:depth], set()).update({o[:depth] for o in others} - {own[:depth]})
    assert circle(graph) is None


@pytest.mark.parametrize(
    "back",
    [
        "if TYPE_CHECKING:\n    from neurt_jax.a import A",
        "def late():\n    import neurt_jax.a",
        "from neurt_jax import a",
    ],
)
def test_a_circle_is_seen_however_it_is_written(tmp_path, back):
    (tmp_path / "a.py").write_text("from neurt_jax.b import B")
    (tmp_path / "b.py").write_text(back)
    assert {*circle(imports(tmp_path))} == {("a",), ("b",)}


def test_no_folder_of_steps_hides_a_step():
    """A folder of steps/ with a public step's name would take its place in nj.steps."""
    assert {path.stem for path in (ROOT / "steps").iterdir()} & {*nj.steps.__all__} == set()


def test_the_procedures_say_nothing_of_how_they_are_run():
    words = r"\b(jit|compil\w*|chunk\w*|padd\w*|cache\w*|runtime|ShapeDtypeStruct|callback)\b"
    paths = [path for path in (ROOT / "procedures").glob("*.py") if path.name != "config.py"]
    assert len(paths) > 3
    assert {p.name: said for p in paths if (said := re.findall(words, p.read_text()))} == {}


@pytest.mark.slow
def test_the_core_loads_no_host_library_and_changes_no_setting():
    program = """
import sys, neurt_jax.cli.commands
assert "jax" not in sys.modules
import jax, neurt_jax as nj
before = dict(jax.config.values)
nj.fit, nj.fit_masked, nj.studies
assert not {"polars", "pandas", "matplotlib", "jinja2", "pooch"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
assert all(getattr(nj, name) for name in nj.__all__)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
