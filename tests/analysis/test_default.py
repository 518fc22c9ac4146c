"""What rule="auto" stands for, and that a result under it can do all that any other can."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis import saving
from neurt_jax.analysis.request import make_request

COVARIATES = ["baseMean", "pathway"]
ADAPTIVE = nj.Config(correction="adaptive")


def adaptive_bh(p, weight):
    share = np.clip((weight.max() + weight[p > 0.1].sum()) / (0.9 * len(p)), 0.5, 1)
    by_bh = 2 * stats.false_discovery_control(np.minimum(p / weight, 2) / 2)
    return np.clip(share * by_bh, min(by_bh.min(), 1), 1)


@pytest.mark.parametrize(
    ("given", "rule", "correction"),
    [
        ({}, "weighted", "adaptive"),
        ({"config": nj.Config(folds=3, gate=False)}, "weighted", "adaptive"),
        ({"correction": "bh"}, "weighted", "bh"),
        ({"correction": "holm"}, "weighted", "holm"),
        ({"config": nj.Config(correction="by")}, "weighted", "by"),
        ({"rule": "weighted"}, "weighted", "bh"),
        ({"rule": "weighted", "correction": "adaptive"}, "weighted", "adaptive"),
        ({"rule": "posterior"}, "posterior", "bh"),
        ({"rule": "masked", "config": ADAPTIVE}, "masked", "bh"),
        ({"config": nj.Config.neurt_a()}, "posterior", "bh"),
        ({"config": nj.Config.bb_fdr(epochs=3, gate=True)}, "posterior", "bh"),
        ({"config": nj.Config.fdr_regression()}, "posterior", "bh"),
        ({"config": nj.Config.neurt_b(), "rule": "weighted"}, "weighted", "bh"),
        ({"config": nj.Config(learn_null=False, gate=False, tilt=False)}, "weighted", "adaptive"),
        ({"config": nj.Config(optimizer=nj.Config.neurt_b().optimizer)}, "weighted", "adaptive"),
        ({"config": nj.Config.fdr_regression(gate=True).replace(folds=3)}, "posterior", "bh"),
        ({"config": nj.Config.neurt_b(), "correction": "bh"}, "weighted", "bh"),
        ({"config": nj.Config(correction="by"), "correction": "bh"}, "weighted", "bh"),
    ],
)
def test_the_rule_and_correction_that_settings_stand_for(given, rule, correction):
    request = make_request(0.1, **given)
    assert (request.rule, request.config.correction) == (rule, correction)


@pytest.mark.parametrize("entry", [nj.discover, lambda z, **k: nj.discover_table({"z": z}, **k)])
def test_a_keyword_overrides_the_config_even_with_its_default_value(entry):
    z, config = np.array([-3.0, 0.5, 2.0]), nj.Config(alternative="greater", null=(0, 2))
    for given, p in [
        ({}, stats.norm.sf(z / 2)),
        ({"null": "theoretical"}, stats.norm.sf(z)),
        ({"alternative": "two-sided"}, 2 * stats.norm.sf(abs(z) / 2)),
    ]:
        assert_allclose(entry(z, config=config, **given).qvalue, stats.false_discovery_control(p))


def test_a_keyword_that_a_model_contradicts_is_refused():
    model = nj.load(Path(__file__).parents[1] / "data" / "version_3.neurt")

    def fitted_under(**settings):
        return model.replace(config=model.config.replace(**settings))

    for settings in ({"alternative": "less"}, {"null": "empirical"}):
        with pytest.raises(nj.InputError, match="fitted under"):
            make_request(0.1, "auto", "two-sided", "theoretical", model=fitted_under(**settings))
    unsigned = fitted_under(alternative="unsigned")
    assert make_request(0.1, "auto", "two-sided", "theoretical", model=unsigned).config.unsigned


@pytest.mark.parametrize(
    "config",
    [nj.Config.fdr_regression(), nj.Config.fdr_regression(is_preset=False), nj.Config.neurt_b()],
)
def test_a_saved_model_knows_whether_a_preset_was_asked_for(config, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "predict", lambda *_: None)  # The arrays are another network's.
    model = nj.load(Path(__file__).parents[1] / "data" / "version_3.neurt")
    nj.save(tmp_path / "new", model.replace(config=config))
    assert nj.load(tmp_path / "new").config == config
    assert not model.config.is_preset
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            old.writestr(name, re.sub(rb'"is_preset": \w+,', b"", new.read(name)))
    assert nj.load(tmp_path / "old").config == config.replace(is_preset=True)


@pytest.mark.parametrize("correction", [None, "adaptive"])
@pytest.mark.parametrize("total", [None, 60])
def test_few_tests_and_top_hits_get_plain_bh(total, correction):
    p = np.linspace(0.01, 1, 40) ** 5
    result = nj.discover(p=p, total_tests=total, correction=correction)
    assert (result.rule, result.config.correction) == ("BH", "bh")
    assert "adaptive" not in result.summary()
    assert_allclose(
        result.qvalue, stats.false_discovery_control([*p, *[1] * 20][: total or 40])[:40]
    )


def test_the_default_is_adaptive_weighted_bh_and_says_so(example_result):
    result = example_result
    assert_allclose(result.qvalue, adaptive_bh(result.p, result.weight), rtol=1e-3, atol=1e-30)
    assert result.rule == "weighted"
    assert result.facts()["method"] == "weighted rule, with adaptive Benjamini-Hochberg (BH)"
    assert "this rule assumes" not in result.facts()
    assert result.gate == result.qvalue.min()
    assert f"(pi0): {result.null_share:.2f}" in result.summary()


def test_its_posteriors_are_calibrated_and_its_training_is_on_record(example, example_result):
    truth, posterior = example["simulated_signal"].to_numpy(), example_result.posterior
    for own in (posterior < 0.2, posterior > 0.8):
        assert posterior[own].mean() == pytest.approx(truth[own].mean(), abs=0.04)
    loss = example_result.training.held_out_loss
    assert loss.shape[1] == example_result.config.folds
    assert (loss.min(0) < loss[0]).any(1).all()


def test_a_saved_model_scores_a_new_table_by_its_weights(example, example_result, tmp_path):
    nj.save(tmp_path / "model", example_result.model)
    model, z, x = nj.load(tmp_path / "model"), example["stat"], example[COVARIATES]
    result = nj.discover(z, x=x, model=model)
    assert result.rule == "weighted"
    assert result.weight.mean() == pytest.approx(1, abs=1e-4)
    assert np.corrcoef(result.weight, example_result.weight)[0, 1] > 0.9
    assert_allclose(result.qvalue, adaptive_bh(result.p, result.weight), rtol=1e-3, atol=1e-30)
    assert_array_equal(nj.discover(z.reverse(), x=x, model=model).weight, result.weight)

    large = nj.discover(z, x=x, model=model, min_effect=1)
    assert_allclose(large.qvalue, adaptive_bh(large.claim_p, large.weight), rtol=1e-3, atol=1e-30)

    named = nj.discover(z, x=x, model=model, rule="posterior")
    assert (named.rule, named.weight) == ("posterior", None)
    running = np.cumsum(np.sort(named.lfdr)) / np.arange(1, 3001)
    assert_allclose(np.sort(named.qvalue), running, atol=1e-3)


def test_what_a_model_cannot_do_is_said(example_result):
    z, model = np.zeros(3), example_result.model
    unweighted = model.replace(weighting=None, config=nj.Config())
    assert make_request(0.1, model=unweighted).rule == "posterior"
    assert make_request(0.1, model=model, correction="bh").model.config.correction == "bh"
    with pytest.raises(nj.InputError, match="has no weights"):
        nj.discover(z, model=unweighted, rule="weighted")
    for given in ({"rule": "masked"}, {"null": (0, 2)}, {"config": ADAPTIVE}, {"total_tests": 9}):
        with pytest.raises(nj.InputError, match="fitted under"):
            nj.discover(z, model=model, **given)


@pytest.mark.slow
def test_without_covariates_equal_z_get_equal_results(example):
    result = nj.discover(np.tile(example["stat"][:1500], 2))
    assert (result.weight == 1).all()
    for values in (result.qvalue, result.posterior):
        assert_allclose(*values.reshape(2, -1), rtol=1e-5)


@pytest.mark.slow
def test_no_probability_claims_more_than_the_qvalue(tailless):
    """Shared noise passes for many signals with the model, but not with the weighted rule."""
    rng = np.random.default_rng(0)
    result = nj.discover(tailless[:3000], x=rng.normal(size=(3000, 3)))
    assert (result.lfdr >= result.qvalue).all()
    assert np.mean(result.lfdr == result.qvalue) > 0.1
    assert np.allclose(result.posterior, 1 - result.lfdr)
    assert (result.effects().lfsr >= result.qvalue).all()


def signs_and_a_plateau():
    """Three covariates, which are padded to four. One sets the chance and another the sign."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=(3000, 3))
    signal = rng.random(3000) < np.where(x[:, 0] > 0, 0.5, 0.02)
    sign = np.where(rng.logistic(size=3000) < 3 * x[:, 2] + 1, 1, -1)
    return rng.normal(size=3000) + 3.2 * sign * signal, x


def test_the_model_keeps_the_sides_and_the_ceiling_of_its_fit():
    z, x = signs_and_a_plateau()
    fitted = nj.discover(z, x=x)
    scored = nj.discover(z, x=x, model=fitted.model)
    assert np.corrcoef(fitted.weight, scored.weight)[0, 1] > 0.95
    agrees = np.sign(z) * x[:, 2]
    assert scored.weight[agrees > 1].mean() > 5 * scored.weight[agrees < -1].mean()
    assert 0.4 < scored.prior_mean.max() < 0.7


def test_a_version_9_file_scores_as_it_did():
    z, x = signs_and_a_plateau()
    scored = nj.discover(z, x=x, model=nj.load(Path(__file__).parents[1] / "data/version_9.neurt"))
    assert_allclose(
        scored.weight[::500], [0.010602, 0.20351, 0.028519, 2.8372, 0.014912, 0.070875], rtol=2e-3
    )
    assert_allclose(
        scored.prior_mean[::500],
        [0.00095492, 0.045631, 0.0029902, 0.50356, 0.015335, 0.007221],
        rtol=2e-3,
    )
