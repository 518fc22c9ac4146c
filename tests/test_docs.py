"""The examples in the README, the manual and the notebooks run, and their links lead somewhere."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import neurt_jax as nj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_examples(page):
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    return names


def test_the_readme_example(capsys):
    names = run_examples(PAGES[0])
    assert "discoveries among 3,000 tests at FDR 0.1" in capsys.readouterr().out
    assert names["fdp"] < 0.16
    assert names["power"] > 0.85


def test_the_scaling_examples(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "scaling.md")
    assert [cell.replicates for cell in names["cells"]] == [20] * 4
    assert len(names["store"]) == 1
    assert nj.select(names["fit"]).sum() > 400


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    public = {*nj.__all__, *nj.steps.__all__, *nj.studies.__all__, *nj.Config.__dataclass_fields__}
    assert public - words == set()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_their_pictures(path, request, monkeypatch, tmp_path):
    def has_picture():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    if "real_data" in path.name:
        request.getfixturevalue("real_data")
    monkeypatch.setenv("NEURT_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    assert has_picture()
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_picture()
