import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.studies import BLOCKS, fdp_and_power, replicate

pytestmark = [pytest.mark.slow, pytest.mark.many_fits]
KEY = jax.random.key(0)
ADAPTIVE = nj.Config(correction="adaptive")
EMPIRICAL = nj.Config(null="empirical", folds=4, tilt=False, learn_null=False)


@functools.partial(jax.jit, static_argnums=0)
def _batched(config, *arrays):
    def one(z, x, groups, where):
        return nj.fit_weighted(KEY, z, x, None, config, groups=groups, where=where)

    return jax.vmap(one)(*arrays)


def fit_weighted(z, x, groups=BLOCKS, where=BLOCKS >= 0, config=ADAPTIVE):
    arrays = (jax.numpy.asarray(np.asarray(array)[None]) for array in (z, x, groups, where))
    return jax.tree.map(lambda leaf: np.asarray(leaf[0]), _batched(config, *arrays))


@pytest.fixture(scope="module")
def data():
    return jax.device_get(replicate(KEY, "crossed", 0))


@pytest.fixture(scope="module")
def weighted(data):
    return fit_weighted(data.z, data.x)


def test_weights_average_one_in_folds_of_whole_groups_and_beat_bh(data, weighted):
    assert weighted.qvalue.dtype == np.float32
    assert (np.ptp(weighted.fold.reshape(100, 50), axis=1) == 0).all()
    assert_allclose([weighted.weight[weighted.fold == k].mean() for k in range(5)], 1, rtol=1e-4)
    by_bh = stats.false_discovery_control(2 * stats.norm.sf(abs(data.z))) <= 0.1
    fdp, power = fdp_and_power(nj.select(weighted), data.signal)
    assert fdp < 0.12
    assert power > fdp_and_power(by_bh, data.signal)[1] + 0.03


def test_no_local_fdr_is_under_its_q_value(weighted):
    assert (weighted.lfdr >= weighted.qvalue).all()
    assert (weighted.lfdr == weighted.qvalue)[weighted.qvalue < 0.1].any()
    assert_allclose(weighted.posterior, 1 - weighted.lfdr, atol=1e-6)


def test_adaptive_q_values_are_weighted_bh_times_the_share_of_nulls(data, weighted):
    p, weight = 2 * stats.norm.sf(abs(data.z)), weighted.weight
    by_bh = stats.false_discovery_control(np.minimum(p / weight, 1))
    share = (weight.max() + weight[p > 0.1].sum()) / (0.9 * 5000)
    assert 0.5 < share < 0.9
    clear = (by_bh > 1e-6) & (by_bh < 0.9)
    assert_allclose(weighted.qvalue[clear], share * by_bh[clear], rtol=1e-3)


def test_the_share_of_nulls_alone_starts_no_list(data):
    p = np.append(np.linspace(0.04, 0.06, 2000), np.linspace(0.2, 1, 3000))
    fit = fit_weighted(np.random.default_rng(0).permutation(stats.norm.isf(p / 2)), data.x)
    # BH's least q is 0.15, and the share of nulls is two thirds.
    assert fit.qvalue.min() == pytest.approx(0.15, abs=0.01)


@pytest.mark.parametrize(("fold", "config"), [*((k, ADAPTIVE) for k in range(5)), (1, EMPIRICAL)])
def test_a_folds_weights_do_not_depend_on_its_own_z(fold, config):
    """Only a network can find this interaction, so the weights rest on the networks."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 4))
    signal = rng.logistic(size=5000) < 2 * x[:, 0] * x[:, 1] - 2.5
    z = rng.normal(size=5000) + signal * rng.choice([-3.5, 3.5], 5000)
    first = fit_weighted(z, x, config=config)
    own = first.fold == fold
    changed = fit_weighted(np.where(own, np.sign(z) * (1 + 4 * x[:, 2] ** 2), z), x, config=config)
    assert_array_equal(changed.fold, first.fold)
    assert np.corrcoef(first.weight, x[:, 0] * x[:, 1])[0, 1] > 0.6
    assert_array_equal(changed.weight[own], first.weight[own])
    assert (changed.weight[~own] != first.weight[~own]).any()


def test_useless_covariates_leave_the_weights_flat_and_cost_nothing(data):
    for seed in range(4):
        fit = fit_weighted(data.z, np.random.default_rng(seed).normal(size=(5000, 4)))
        by_bh = stats.false_discovery_control(2 * stats.norm.sf(abs(data.z))) <= 0.1
        assert fit.weight.std() < 0.05
        assert nj.select(fit)[by_bh].all()


def test_weights_do_not_follow_shared_noise():
    """One part of the tests has a null that is too wide, and another has the signals."""
    rng, noisy = np.random.default_rng(0), []
    for _ in range(6):
        x = rng.normal(size=(5000, 4))
        z = rng.normal(size=5000) * np.where(x[:, 0] > 0.5, 1.4, 1)
        z += rng.normal(0, 4, 5000) * (rng.random(5000) < 0.2 * (x[:, 0] < -0.5))
        noisy.append(fit_weighted(z, x).weight[x[:, 0] > 0.5].mean())
    assert np.mean(noisy) < 1.05


def test_a_table_sorted_by_p_gives_what_a_shuffled_one_does(data):
    groups, order = np.arange(5000), np.argsort(-abs(data.z))
    # Other labels give other folds. One pair of counts differs by 2.4% in sd, by chance alone.
    first, second = (
        [fit_weighted(data.z[o], data.x[o], groups + 5000 * draw) for draw in range(4)]
        for o in (groups, order)
    )
    assert np.corrcoef(first[0].weight[order], second[0].weight)[0, 1] > 0.8
    assert_allclose(*(sum(nj.select(fit).sum() for fit in fits) for fits in (first, second)), 0.05)


def test_the_model_weights_new_tests(weighted):
    new = jax.device_get(replicate(KEY, "crossed", 1))
    batched = jax.jit(jax.vmap(nj.predict, (None, 0, None)))
    qvalue = batched(weighted.model, new.z[None], new.x).qvalue[0]
    assert_allclose(qvalue, nj.discover(new.z, x=new.x, model=weighted.model).qvalue, 0.005, 1e-4)
    by_bh = stats.false_discovery_control(2 * stats.norm.sf(abs(new.z))) <= 0.1
    fdp, power = fdp_and_power(qvalue <= 0.1, new.signal)
    assert fdp < 0.13
    assert power > fdp_and_power(by_bh, new.signal)[1] + 0.03


def test_no_network_of_the_model_trained_on_the_fold_that_it_scores(data):
    """The first covariate matters in one fold alone, so that fold's network cannot know of it."""
    own = fit_weighted(data.z, data.x).fold == 2
    rng = np.random.default_rng(0)
    signal = rng.logistic(size=5000) < 2 * data.x[:, 1] + 3 * own * data.x[:, 0] - 1
    model = fit_weighted(rng.normal(size=5000) + 5 * signal, data.x).model
    x, folds = np.tile([[1.0, 0, 0, 0], [-1, 0, 0, 0]], (5, 1)), np.arange(10) // 2
    log_a, log_b = jax.jit(nj.Model.network_output)(model, x, folds).T
    slopes = abs(np.diff(log_a - log_b)[::2])
    assert slopes[2] < 0.3 * slopes.max()


def test_the_side_that_most_effects_lie_on_gets_the_weight(data):
    rng = np.random.default_rng(0)
    signal = rng.random(5000) < 0.15
    size = rng.normal(size=5000) + 2.8 * signal
    fit = fit_weighted(-size, data.x)
    assert fit.weight[size > 0].mean() > 10 * fit.weight[size < 0].mean()
    balanced = fit_weighted(rng.choice([-1, 1], 5000) * size, data.x)
    assert (balanced.weight == 1).all()
    (fdp, power), (_, less) = (fdp_and_power(nj.select(f), signal) for f in (fit, balanced))
    assert fdp < 0.125
    assert power > less + 0.06
    assert fit_weighted(size + 0.3, data.x).weight.std() < 0.05


def test_the_q_values_alone_do_not_compile_the_whole_model(data):
    def kernels(part):
        program = jax.jit(lambda z: part(nj.fit_weighted(KEY, z, None, None, ADAPTIVE)))
        return program.lower(data.z).compile().as_text().count(" fusion(")

    assert kernels(lambda fit: (fit.qvalue, fit.status)) < 0.7 * kernels(lambda fit: fit.lfdr)


def test_each_side_gets_its_own_weight_where_covariates_tell_the_direction():
    data = jax.device_get(replicate(KEY, "direction", 0))
    fit, agrees = fit_weighted(data.z, data.x), data.z * data.x[:, 0]
    assert fit.weight[agrees > 1].mean() > 5 * fit.weight[agrees < -1].mean()
    assert_allclose([fit.weight[fit.fold == k].mean() for k in range(5)], 1, rtol=1e-4)
    # The same sizes, with signs that say nothing.
    unsigned = fit_weighted(np.random.default_rng(0).choice([-1, 1], 5000) * data.z, data.x)
    (fdp, power), (_, less) = (fdp_and_power(nj.select(f), data.signal) for f in (fit, unsigned))
    assert fdp < 0.13
    assert power > less + 0.04
    # Of its own z, a fold's weights use the signs alone.
    own = fit.fold == 1
    changed = fit_weighted(np.where(own, 5 * np.sign(data.z), data.z), data.x)
    assert_array_equal(changed.weight[own], fit.weight[own])


def test_five_clear_signals_are_found():
    data = replicate(KEY, "few5", 0)
    assert nj.select(fit_weighted(data.z.at[:5].set(5.5), data.x))[:5].all()


def test_padding_affects_nothing_and_is_never_rejected(data):
    where = np.arange(5000) % 3 > 0
    first = fit_weighted(np.where(where, data.z, 9), data.x, where=where)
    x = np.where(where[:, None], data.x, np.nan)
    second = fit_weighted(np.where(where, data.z, np.nan), x, where=where)
    assert_array_equal(first.qvalue, second.qvalue)
    assert (first.qvalue[~where] == 1).all()
    assert nj.select(first).sum() > 100


def test_nan_sets_the_status(data):
    fit = fit_weighted(np.where(np.arange(5000) == 7, np.nan, data.z), data.x)
    assert fit.status == nj.Status.NAN_STATISTIC
    assert (fit.qvalue == 1).all()
