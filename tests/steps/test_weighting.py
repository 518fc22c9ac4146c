import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax import steps
from neurt_jax.analysis.checks.corrections import adjusted
from neurt_jax.steps.selection.weighting import normalise_weights

weighted = jax.jit(steps.weighted_qvalues, static_argnums=2)


def holm_by_hand(p, weight):
    found, left, worst = np.ones(len(p)), weight.sum(), 0
    for i in np.argsort(p / weight):
        worst = found[i] = max(worst, p[i] / weight[i] * left)
        left -= weight[i]
    return found


@given(st.integers(0, 10**6), st.sampled_from(["bh", "by", "bonferroni", "holm", "adaptive"]))
def test_corrections_agree_with_scipy_and_a_loop(seed, correction):
    rng = np.random.default_rng(seed)
    p, weight, fold = rng.random(60) ** 6, rng.exponential(size=60) + 0.1, rng.integers(3, size=60)
    where = np.arange(60) % 6 > 0
    for own in (where & (fold == k) for k in range(3)):
        weight[own] /= weight[own].mean()
    wanted, u = np.ones(60), np.minimum(p / weight, 1)
    if correction == "holm":
        for own in (where & (fold == k) for k in range(3)):
            wanted[own] = holm_by_hand(p[own], weight[own]) * 50 / own.sum()
    elif correction == "bonferroni":
        wanted[where] = 50 * u[where]
    elif correction == "adaptive":
        share = (weight[where].max() + weight[where & (p > 0.1)].sum()) / (0.9 * 50)
        # SciPy takes nothing over 1, and BH scales with its input.
        halved = stats.false_discovery_control(np.minimum(p / weight, 2)[where] / 2)
        wanted[where] = 2 * halved * np.clip(share, 0.5, 1)
    else:
        wanted[where] = stats.false_discovery_control(u[where], method=correction)
    found = weighted(p, weight, correction, fold=jnp.asarray(fold), where=jnp.asarray(where))
    assert_allclose(found, np.minimum(wanted, 1), rtol=1e-4, atol=1e-30)
    in_float64 = steps.weighted_qvalues(
        p[where], weight[where], correction, fold=fold[where], xp=np
    )
    assert_allclose(in_float64, np.minimum(wanted, 1)[where], rtol=1e-12)


@pytest.mark.parametrize("correction", ["bh", "by", "holm"])
def test_absent_tests_count_as_p_of_one(correction):
    p = np.random.default_rng(0).random(40) ** 9
    whole = np.append(p, np.ones(460))
    if correction == "holm":
        wanted = np.minimum(holm_by_hand(whole, np.ones(500)), 1)
    else:
        wanted = stats.false_discovery_control(whole, method=correction)
    assert_allclose(adjusted(p, correction, 500), wanted[:40])


@pytest.mark.parametrize(("signals", "share"), [(0, 1), (300, 0.7), (900, 0.5)])
def test_the_adaptive_correction_finds_the_share_of_nulls_within_its_limits(signals, share):
    p = np.append(np.full(signals, 1e-6), np.linspace(1e-3, 1, 1000 - signals))
    adaptive = jax.vmap(weighted, (0, None, None))(p[None], np.ones(1000), "adaptive")[0]
    assert_allclose(adaptive, share * stats.false_discovery_control(p), rtol=0.005)


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni", "holm", "adaptive"])
def test_however_much_padding_there_is_it_lowers_no_q_value(correction):
    p, weight = np.linspace(0.01, 1, 1000), np.ones(1000)
    padded = weighted(p[::-1], weight, correction, where=jnp.arange(1000) < 60)
    assert_allclose(padded[:60], weighted(p[::-1][:60], weight[:60], correction), rtol=1e-5)


def test_an_unknown_correction_is_named():
    with pytest.raises(ValueError, match="correction must be one of"):
        steps.weighted_qvalues(jnp.ones(3), jnp.ones(3), "storey")


def test_weights_average_one_among_the_chosen_and_equal_ones_stay_exactly_one():
    among = jnp.arange(30) % 3 == 1
    weight = normalise_weights(jnp.exp(-jnp.arange(30.0)), among)
    assert weight[among].mean() == pytest.approx(1)
    assert weight.min() >= 0.01
    assert (normalise_weights(jnp.ones(30), among) == 1).all()
