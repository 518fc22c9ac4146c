import base64
import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis.records import Origin
from neurt_jax.report.findings import listings
from neurt_jax.report.methods import paragraph
from neurt_jax.report.page import render

NAME = "<b>$\\bad{$</b>"


@pytest.mark.slow
def test_names_stay_text_and_nothing_is_fetched(example):
    result = nj.discover(example["stat"], x={NAME: example["baseMean"], "k": example["pathway"]})
    page = render([dataclasses.replace(result, origin=Origin(Path("<script>x"), NAME, (NAME,)))])
    assert "<script" not in page
    assert NAME not in page
    assert "&lt;b&gt;$" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    pictures = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in sources]
    assert sum(NAME in "".join(ElementTree.fromstring(p).itertext()) for p in pictures) == 5
    assert nj.__version__ in page


def test_a_report_without_a_model_shows_the_warning():
    page = render([nj.discover(p=np.linspace(0, 1, 20), x=np.arange(20) % 2)])
    assert "too few" in page
    assert page.count("<img") == 3


@pytest.mark.parametrize("name", sorted({*nj.plots.__all__} - {"manhattan", "controls"}))
def test_plots_take_and_return_axes(example_result, name):
    ax = Figure().subplots()
    assert getattr(nj.plots, name)(example_result, ax) is ax
    assert ax.has_data()


def test_the_curves_are_those_of_the_result(example_result):
    alphas, counts = nj.plots.discoveries(example_result, Figure().subplots()).lines[1].get_data()
    assert counts[50] == (example_result.qvalue <= alphas[50]).sum()
    z, density = nj.plots.densities(example_result, Figure().subplots()).lines[2].get_data()
    assert np.trapezoid(density, z) == pytest.approx(1, abs=0.02)


def test_the_report_lists_what_was_found_and_why(example, example_result):
    result = dataclasses.replace(example_result, origin=Origin(ids=(example["gene"],)))
    top, gained, lost = listings(result, 20, explained=True)
    by_bh, q = result.bh_qvalue <= 0.1, dict(zip(example["gene"], result.qvalue, strict=True))
    assert_allclose([q[row[0]] for row in top.rows], np.sort(result.qvalue)[:10])
    assert {row[0] for row in gained.rows} <= {*example["gene"].filter(result.rejected & ~by_bh)}
    lifts = [row[-1] for row in gained.rows if "none needed" not in row[-1]]
    assert sum("baseMean" in lift for lift in lifts) > 0.75 * len(lifts) > 5
    assert len(lost.rows) == min(np.sum(by_bh & ~result.rejected), 20)


def test_the_methods_paragraph_follows_the_run(example_result):
    text, references = paragraph(example_result, tested_covariates=False)
    assert f"This gave {example_result.rejected.sum()} discoveries" in text
    assert "from baseMean, pathway" in text
    cited = " ".join(reference.split()[0] for reference in references)
    assert cited == "Benjamini Blanchard Ignatiadis Qiu Simes Stephens"
    plain = nj.discover(p=[1e-9, 0.01], total_tests=900, correction="holm", alpha=0.05)
    text, references = paragraph(plain, tested_covariates=False)
    assert "900 two-sided tests" in text
    assert "family-wise error rate of 0.05" in text
    assert "neural" not in text
    assert [reference.split()[0] for reference in references] == ["Holm"]


def test_the_manhattan_plot_orders_chromosomes_as_people_do():
    result = nj.discover(p=[0.1, 0.01, 1e-3, 1e-4, 0.9, 0.8])
    places = {"chromosome": ["chr10", "X", "chr2"] * 2, "position": [5, 5, 5, 90, 90, 90]}
    ax = nj.plots.manhattan(result, Figure().subplots(), **places)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X"]
    points = np.vstack([drawn.get_offsets() for drawn in ax.collections])
    assert_allclose(10 ** -points[points[:, 0].argsort(), 1], [1e-3, 0.8, 0.1, 1e-4, 0.01, 0.9])


def test_the_page_and_the_notebook_open_with_the_answer_and_its_warnings(tmp_path):
    result = nj.discover(p=[0.001, 0.04, 0.9], correction="bonferroni")
    page = result.report(tmp_path / "r.html").read_text()
    for text in (page[: page.index("<h2>")], result._repr_html_()):
        assert "1 discovery among 3 tests at FWER 0.1" in text
        assert re.search(r"method</th><td[^>]*>Bonferroni", text)
        assert re.search(r"BH at FDR 0.1</th><td[^>]*>2 discoveries", text)
        assert "<b>Warning:</b> only 3 tests" in text


def test_only_one_picture_and_one_short_table_are_unfolded(example_result):
    page = render([dataclasses.replace(example_result, warnings=["Look."])])
    unfolded = page[: page.index("<details")]
    order = re.findall(r'<h1|<img alt="[^"]*|class="warning"|class="data"', unfolded)
    picture = '<img alt="The discoveries, and what the covariates changed'
    assert order == ["<h1", picture, 'class="warning"', 'class="data"']
    assert unfolded.partition('class="data"')[2].count("<tr>") == 1 + 10
    assert "<details open" not in page
    in_doubt = nj.discover_table({"beta": [1, -2, 0.1], "se": [1, 0.5, 1]})
    assert "<details open>\n<summary>How the table was read" in render([in_doubt])


@pytest.mark.parametrize("covariate", ["baseMean", "pathway"])
def test_the_boundary_shows_what_the_covariates_gained_and_lost(example, example_result, covariate):
    p, rejected = example_result.p, example_result.rejected
    pi0 = (1 + np.sum(p >= 0.1)) / (0.9 * len(p))
    without = pi0 * stats.false_discovery_control(p) <= 0.1
    ax = nj.plots.boundary(example_result, Figure().subplots(), covariate=covariate)
    counts = [int(re.search(r"\d+", text.get_text())[0]) for text in ax.get_legend().texts[:3]]
    members = rejected & without, rejected & ~without, ~rejected & without
    assert counts == [rows.sum() for rows in members]
    x, height = ax.collections[2].get_offsets().T
    assert_allclose(10**-height.data, p[members[1]])
    values = example[covariate].filter(members[1])
    if covariate == "pathway":
        labels = [label.get_text() for label in ax.get_xticklabels()]
        assert [labels[round(place)] for place in x] == [*values]
    else:
        assert_allclose(x, values, rtol=1e-6)


def test_the_boundary_leaves_out_tests_without_the_covariate_and_says_so():
    x = np.where(np.arange(60) % 4, np.arange(60), np.nan)
    ax = nj.plots.boundary(nj.discover(p=np.linspace(0.2, 1, 60), x=x), Figure().subplots())
    assert_allclose(ax.collections[0].get_offsets()[:, 0], x[~np.isnan(x)])
    assert "15 tests" in ax.get_xlabel()


def test_the_training_plot_has_a_line_for_each_network_and_names_every_fold(example_result):
    ax = nj.plots.training(example_result, Figure().subplots())
    assert len({line.get_ydata().tobytes() for line in ax.lines}) == len(ax.lines) == 5
    assert sorted(re.findall(r"\d", "".join(line.get_label() for line in ax.lines))) == [*"12345"]


def test_several_analyses_share_a_page_and_their_labels_stay_text(tmp_path):
    results = nj.discover_table({"k": [NAME, "b", "b"], "p": [0.01, 0.02, 0.9]}, by="k")
    page = results.report(tmp_path / "r.html").read_text()
    for text in (page[: page.index('class="part"')], results._repr_html_()):
        assert "2 discoveries in 2 analyses, each at FDR 0.1" in text
        assert "<b>Warning:</b> b: only 2 tests" in text
    assert NAME not in page + results._repr_html_()
    assert "nj.discover_table(frame, by=" in page


def test_a_report_never_overwrites_its_table_nor_is_half_written(tmp_path):
    (table := tmp_path / "t.csv").write_text("p\n0.5\n")
    result = nj.discover_table(table)
    for path, cause in ((table, "it is an input"), (tmp_path / "no" / "r.html", "does not exist")):
        with pytest.raises(nj.InputError, match=cause):
            result.report(path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"t.csv": "p\n0.5\n"}


def test_the_volcanos_legend_lies_outside_its_axes(example_result):
    figure = Figure(layout="constrained")
    ax = nj.plots.volcano(example_result, figure.subplots())
    figure.draw_without_rendering()
    assert ax.bbox.y1 <= ax.get_legend().get_window_extent().y0 < figure.bbox.y1
