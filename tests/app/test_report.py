import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import neurt_jax as nj
from neurt_jax.app.report import render

NAME = "<b>$\\bad{$</b>"


def test_names_stay_text_and_nothing_is_fetched(example):
    result = nj.discover(example["stat"], x={NAME: example["baseMean"], "k": example["pathway"]})
    page = render(result, "<script>x</script>", command=NAME, remarks=[NAME])
    assert "<script" not in page
    assert NAME not in page
    assert "&lt;b&gt;$" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    pictures = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in sources]
    assert sum(NAME in "".join(ElementTree.fromstring(p).itertext()) for p in pictures) == 3
    assert nj.__version__ in page


def test_a_report_without_a_model_shows_the_warning():
    page = render(nj.discover(p=np.linspace(0, 1, 20), x=np.arange(20) % 2), "few")
    assert "too few" in page
    assert page.count("<img") == 3


@pytest.mark.parametrize(
    "name", ["discoveries", "densities", "strata", "boundary", "importance", "training"]
)
def test_plots_take_and_return_axes(example_result, name):
    ax = Figure().subplots()
    assert getattr(nj.plots, name)(example_result, ax) is ax
    assert ax.has_data()


def test_the_curves_are_those_of_the_result(example_result):
    alphas, counts = nj.plots.discoveries(example_result, Figure().subplots()).lines[1].get_data()
    assert counts[50] == (example_result.qvalue <= alphas[50]).sum()
    z, density = nj.plots.densities(example_result, Figure().subplots()).lines[2].get_data()
    assert np.trapezoid(density, z) == pytest.approx(1, abs=0.02)
