"""Imports go one way, and importing the package costs nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import neurt_jax as nj

LAYERS = {"steps": 0, "procedures": 1, "baselines": 2, "studies": 2, "host": 3, "datasets": 3}
LAYERS |= {"plots": 4, "app": 4, "__main__": 4, "__init__": 4, "__version__": 0}


def test_imports_go_down_the_layers():
    root, edges = Path(nj.__file__).parent, set()
    for path in root.rglob("*.py"):
        own = path.relative_to(root).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("neurt_jax"):
                edges |= {(own, f"{node.module}.{a.name}".split(".")[1]) for a in node.names}
    assert ("procedures", "steps") in edges
    assert {edge for edge in edges if LAYERS[edge[0]] < LAYERS[edge[1]]} == set()


def test_the_core_loads_no_host_library_and_changes_no_setting():
    program = """
import sys, neurt_jax.app.cli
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
