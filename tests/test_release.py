"""What has been released keeps working. A line of the list is `kind name: words`.

In a call, `*` starts the keyword-only arguments, and `?` marks one that has a default.
"""

import dataclasses
import inspect
import json
import operator
from pathlib import Path

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax.cli.commands import app

DATA = Path(__file__).with_name("data")


def released(kind):
    lines = (line.split() for line in (DATA / "release_0.1.0.txt").read_text().splitlines())
    return [(name.rstrip(":"), words) for own, name, *words in lines if own == kind]


def find(name):
    return operator.attrgetter(name)(nj)


@pytest.mark.parametrize(("name", "words"), released("call"))
def test_calls_keep_their_order_keywords_and_defaults(name, words):
    parameters = inspect.signature(find(name)).parameters
    named = {n: p for n, p in parameters.items() if p.kind != p.VAR_KEYWORD}
    star = words.index("*") if "*" in words else len(words)
    positional = [n for n, p in named.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert positional[:star] == [word.rstrip("?") for word in words[:star]]
    assert {word.rstrip("?") for word in words[star + 1 :]} <= {*named}
    assert {n for n, p in named.items() if p.default is p.empty} <= {*words}


@pytest.mark.parametrize(("name", "fields"), released("tuple"))
def test_named_tuples_neither_gain_nor_lose_a_field(name, fields):
    assert [*find(name)._fields] == fields


def test_other_names_remain():
    assert all(find(name) is not None for name, _ in released("name"))
    assert all({*keys} <= {*find(name)} for name, keys in released("keys"))
    codes = "OK NAN_STATISTIC NONFINITE_COVARIATE NULL_FAILED TRAINING_FAILED"
    assert [nj.Status[name] for name in codes.split()] == [*range(5)]


@pytest.mark.parametrize(("command", "flags"), released("flags"))
def test_flags_remain(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    assert {*flags} <= {option for parameter in parameters for option in parameter.opts}


RESULT_FIELDS = """qvalue posterior lfdr prior_mean z p note warnings alpha rule seed config model
status mirror_fdp training covariates fold index groups weight null_share gate held_back randomised
se total_tests min_effect conservative linked remarks reading floor why_no_effects
rows origin
omics sign_unknown controls corrected membership student null_correlations lacks_null"""
RESULT_MEMBERS = """rejected tested claim_p bh_qvalue error_rate headline facts summary columns
to_frame effects importance covariate_tests coefficients patterns report families"""


def test_a_result_keeps_its_fields_and_shows_nothing_by_accident():
    result = nj.discover(p=[0.001, 0.04, None, 0.8])
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    assert {*fields} == {*RESULT_FIELDS.split()}
    assert {name for name in dir(result) if name[0] != "_"} == {*fields, *RESULT_MEMBERS.split()}
    assert nj.Result(**fields).summary() == result.summary()
    stricter = dataclasses.replace(result, alpha=0.01)
    assert (type(stricter), result.rejected.sum(), stricter.rejected.sum()) == (nj.Result, 2, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.alpha = 0.2


def test_the_output_has_its_five_columns(neurt):
    Path("t.csv").write_text("p\n0.1\n0.9\n")
    header = neurt("run", "t.csv").out.splitlines()[0]
    assert header == "p,neurt_posterior,neurt_lfdr,neurt_qvalue,neurt_rejected,neurt_note"


def test_a_version_1_file_scores_as_it_did(tmp_path):
    saved = json.loads((DATA / "version_1.json").read_text())
    nj.save(tmp_path / "again", nj.load(DATA / "version_1.neurt"))
    for path in (DATA / "version_1.neurt", tmp_path / "again"):
        result = nj.discover(saved["z"], x=saved["x"], aux=saved["aux"], model=nj.load(path))
        assert_allclose(result.posterior, saved["posterior"], atol=1e-5)
        # No gate and no learnt null come between its posteriors and its q-values.
        lfdr = 1 - np.array(saved["posterior"])
        assert_allclose(result.qvalue, [lfdr[lfdr <= own].mean() for own in lfdr], atol=1e-4)


@pytest.mark.parametrize(("version", "has_them"), [(1, False), (2, True), (3, True)])
def test_a_file_has_the_settings_of_the_release_that_wrote_it(version, has_them):
    model = nj.load(DATA / f"version_{version}.neurt")
    assert (model.config.learn_null, model.config.gate, model.config.tilt) == (has_them,) * 3
    assert (model.weighting is not None) == (version == 3)
    assert not model.config.ceiling


def test_a_version_2_file_scores_as_it_did():
    saved, model = (
        json.loads((DATA / "version_2.json").read_text()),
        nj.load(DATA / "version_2.neurt"),
    )
    result = nj.discover(saved["z"], x=saved["x"], se=saved["se"], model=model)
    assert result.rule == "posterior"
    assert_allclose(result.posterior, saved["posterior"], atol=1e-4)
    assert_allclose(result.effects().mean, saved["effect"], atol=1e-4)


def test_a_version_3_file_scores_by_its_weights_as_it_did():
    saved = json.loads((DATA / "version_3.json").read_text())
    model = nj.load(DATA / "version_3.neurt")
    result = nj.discover(saved["z"], x=saved["x"], se=saved["se"], model=model)
    for name in ("weight", "qvalue"):
        assert_allclose(getattr(result, name), saved[name], rtol=1e-3, atol=1e-4)
    within_qvalue = np.minimum(saved["posterior"], 1 - np.array(saved["qvalue"]))
    assert_allclose(result.posterior, within_qvalue, rtol=1e-3, atol=1e-4)
    assert_allclose(result.effects().mean, saved["effect"], atol=1e-4)


def test_a_version_5_file_weights_each_side_as_it_did():
    saved = json.loads((DATA / "version_5.json").read_text())
    result = nj.discover(saved["z"], x=saved["x"], model=nj.load(DATA / "version_5.neurt"))
    assert_allclose(result.weight, saved["weight"], rtol=1e-3)
    assert result.weight[0] > 5 * result.weight[1]  # They differ in their signs alone.
