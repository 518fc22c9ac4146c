import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import neurt_jax as nj
from neurt_jax.steps.training.schedule import plan_training

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("name", "sees_aux", "adjustment"),
    [
        ("neurt_a", False, "paper"),
        ("neurt_b", True, "paper"),
        ("bb_fdr", False, "none"),
        ("mbb_fdr", True, "none"),
    ],
)
def test_presets_have_the_papers_settings(linear, name, sees_aux, adjustment):
    config = getattr(nj.Config, name)()
    assert hash(config) == hash(getattr(nj.Config, name)())
    assert (config.adjustment, config.posterior) == (adjustment, "averaged")
    budget = nj.steps.Budget(*(getattr(config, name) for name in nj.steps.Budget._fields[:4]))
    assert plan_training(budget, 1000, 5) == (100, 72, 10, 80)
    assert plan_training(budget, 5000, 5).batch_size == 60
    params = jax.eval_shape(lambda: nj.fit(KEY, *linear[:3], config)).model.params
    shapes = [layer["kernel"].shape for layer in params.values()]
    assert shapes == [(5, 100 + 5 * sees_aux, 200), (5, 200, 200), (5, 200, 2)]


def unexplained(prior_mean, columns):
    design, odds = np.column_stack([np.ones(len(columns)), columns]), logit(np.array(prior_mean))
    return (odds - design @ np.linalg.lstsq(design, odds)[0]).std() / odds.std()


def test_the_papers_adjustment_leaves_a_prior_linear_in_aux(linear, tmp_path):
    config = nj.Config.neurt_b(epochs=2, integration="grid", grid_points=101)
    fit = nj.fit(KEY, *linear[:3], config)
    assert unexplained(fit.prior_mean, linear.aux) < 1e-3
    assert fit.model.regression.residual_covariance.shape == (2, 2)
    nj.save(tmp_path / "model", fit.model)
    loaded = nj.load(tmp_path / "model")
    assert loaded.config == config
    assert_allclose(nj.predict(loaded, *linear[:3]).posterior, fit.posterior, atol=1e-5)


def test_fdr_regression_is_linear_within_a_fold(linear):
    fit = nj.fit(KEY, linear.z, linear.aux, None, nj.Config.fdr_regression(calibrate=False))
    own = fit.fold == 0
    assert unexplained(fit.prior_mean[own], linear.aux[own]) < 1e-3


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("folds", 1),
        ("epochs", 2.5),
        ("adjustment", "both"),
        ("null", (0, -1)),
        ("null", "estimated"),
        ("min_shift", 11),
        ("network", "mlp"),
        ("optimizer", "adam"),
        ("penalties", ()),
        ("mask", (0.5, 0.5, 1)),
    ],
)
def test_impossible_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        nj.Config(**{name: value})
