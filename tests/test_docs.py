"""The examples in the README, the manual and the notebooks run, and the reference is whole."""

import importlib
import inspect
import operator
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
import typer
from nbclient import NotebookClient
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax.cli.commands import app

ROOT = Path(__file__).parents[1]
PUBLIC = [name for name in nj.__all__ if not inspect.ismodule(getattr(nj, name))]
PUBLIC += [
    f"{m}.{n}" for m in ("steps", "studies", "baselines", "compat") for n in getattr(nj, m).__all__
]


NUMBER = re.compile(r"\d[\d,.]*\d|\d")


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


def run_examples(page):
    """And check the outputs that the page shows. Another processor may move a few discoveries."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        names, outputs = importlib.import_module("examples").run_page(page)
        shown = importlib.import_module("figures").found_in(page.read_text())
    for figure, printed in outputs.items():
        assert NUMBER.sub("0", printed) == NUMBER.sub("0", shown[figure])
        assert_allclose(numbers(printed), numbers(shown[figure]), rtol=0.15, atol=0.02)
    return names


@pytest.mark.slow
def test_the_readme_example():
    names = run_examples(ROOT / "README.md")
    assert names["fdp"].mean() < 0.12
    assert names["power"].mean() > 0.9


@pytest.mark.slow
def test_the_first_analysis_and_the_example_of_reading(example, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rejected = run_examples(ROOT / "docs" / "getting-started.md")["new_columns"]["neurt_rejected"]
    assert example["simulated_signal"].filter(rejected).mean() > 0.87
    assert "<h1>" in Path("report.html").read_text()
    assert run_examples(ROOT / "docs" / "reading.md")["decision"].topic == "sign"


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_the_example_of_side_information():
    names = run_examples(ROOT / "docs" / "side-information.md")
    result, signal = names["result"], names["effect"] > 0
    assert (result.rejected & signal).sum() > 1.3 * np.sum((result.bh_qvalue <= 0.1) & signal)
    assert nj.studies.fdp_and_power(result.rejected, signal)[0] < 0.15


@pytest.mark.slow
def test_the_scaling_examples(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = run_examples(ROOT / "docs" / "scaling.md")
    assert [cell.replicates for cell in names["cells"]] == [20] * 4
    assert len(names["store"]) == 1
    assert nj.select(names["fit"]).sum() > 400


@pytest.mark.slow
def test_the_research_examples():
    names = run_examples(ROOT / "docs" / "research.md")
    assert names["changed"].posterior != nj.Config.neurt_a().posterior
    storey, mine, by_scipy = names["cells"]
    assert mine.power > storey.power > by_scipy.power
    assert max(mine.fdr, names["fdp"], *names["fdps"]) < 0.16
    assert min(names["powers"]) > 0.75
    assert names["qvalue"].shape == (300,)
    params, step = names["model"].params, 0.05
    up, down = (
        names["expected_signals"](params | {"bias": params["bias"] + s}) for s in (step, -step)
    )
    assert_allclose(names["gradient"]["bias"].sum(), (up - down) / (2 * step), rtol=0.05)


@pytest.mark.many_fits
def test_the_examples_of_controls_and_families():
    names = run_examples(ROOT / "docs" / "controls.md")
    assert names["z"][~names["data"].signal].std() < 1.2
    assert names["cell"].fdr < 0.1
    assert (run_examples(ROOT / "docs" / "families.md")["qvalue"] <= 0.1).sum() > 40


@pytest.mark.parametrize("folder", [ROOT, ROOT / "benchmarks"])
def test_the_readmes_links_lead_to_files(folder):
    prose = "".join((folder / "README.md").read_text().split("```")[::2])
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert links
    assert [link for link in links if not (folder / link).exists()] == []


def test_the_api_page_lists_everything_public_and_the_manual_every_flag():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    assert {name.split(".")[-1] for name in (*PUBLIC, *nj.plots.__all__)} - words == set()
    commands = typer.main.get_command(app).commands.values()
    flags = {o for command in commands for p in command.params for o in p.opts if o[0] == "-"}
    assert flags - set(re.findall(r"-[-\w]+", (ROOT / "docs" / "tables.md").read_text())) == set()


def test_the_page_of_equations_names_every_step_that_the_papers_function_calls():
    page = (ROOT / "docs" / "equations.md").read_text()
    source = (ROOT / "neurt_jax" / "procedures" / "paper.py").read_text()
    bookkeeping = {"sweep_order", "assign_folds", "Budget"}
    names = {*re.findall(r"`([\w.]+)`", page)}
    assert {*re.findall(r"steps\.(\w+)\(", source)} - names == bookkeeping
    for name in names - {"x", "aux", "fit"}:
        path = name.removeprefix("nj.") if "." in name else f"steps.{name}"
        assert operator.attrgetter(path)(nj)


def test_each_public_function_documents_its_arguments_and_has_an_example():
    for name in PUBLIC:
        if inspect.isfunction(function := operator.attrgetter(name)(nj)):
            text = inspect.getdoc(function)
            assert ">>>" in text, name
            assert "Returns:" in text or name == "save", name
            assert re.findall(r"^    (\w+): ", text.split("\n\nReturns:")[0], re.MULTILINE) == [
                *inspect.signature(function).parameters
            ], name


def test_the_list_of_layouts_is_up_to_date():
    hooks = {"__file__": str(ROOT / "docs" / "hooks.py")}
    exec((ROOT / "docs" / "hooks.py").read_text(), hooks)
    wanted = hooks["layouts_page"]()
    assert (ROOT / "docs" / "layouts.md").read_text() == wanted, "run python docs/hooks.py"


@pytest.mark.slow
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
    # Programs that other tests have compiled are loaded, and the rest are run once.
    setup = "from neurt_jax.runtime import cache, programs\n"
    setup += (
        "import gc; gc.set_threshold(1_000_000); cache.use_cache(); programs.cpu_options = dict"
    )
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_picture()
