import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from neurt_jax.steps.selection.tail_regression import regress_tail, strong_shift

N = 8000
ONES = np.ones(N, np.float32)
regress = jax.jit(regress_tail, static_argnums=(2, 6, 7))


def signals(proposal, x, z, counts, alternative):
    return regress(proposal, x, 3, z, counts, 3.5, alternative, False)


def draw(log_odds, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, 3)).clip(-3, 3)
    signal = rng.logistic(size=N) < log_odds(x)
    return rng, x, rng.normal(size=N) + signal * rng.choice([-3.5, 3.5], N)


def test_with_ample_evidence_it_finds_the_mixtures_maximum_likelihood():
    _, x, z = draw(lambda x: 1.5 * x[:, 0] - 0.4 * x[:, 0] ** 2 - 1.5)
    x[:, 1:] = 0
    z = z.clip(-5.9, 5.9)
    design = np.column_stack([ONES, x[:, 0], x[:, 0] ** 2 / 2**0.5])
    ratio = (stats.norm.pdf(z, 3.5) + stats.norm.pdf(z, -3.5)) / 2 / stats.norm.pdf(z)
    best = optimize.minimize(
        lambda b: -np.log1p(special.expit(design @ b) * (ratio - 1)).sum(), np.zeros(3)
    ).x
    signal, covariates, _ = signals(0 * z, x, z, 100 * ONES, "two-sided")
    np.testing.assert_allclose([signal[0], *covariates[:, 0]], best, rtol=0.02)


def test_a_noisy_model_counts_only_for_what_a_quadratic_misses():
    slopes = []
    for truth in (lambda x: x[:, 0] - 2, lambda x: x[:, 0] * x[:, 1] - 2):
        rng, x, z = draw(truth)
        proposal = truth(x) + 0.2 * rng.normal(size=N)
        slopes.append(signals(proposal, x, z, ONES, "two-sided")[0][1])
    assert slopes[0] == 0
    assert slopes[1] == pytest.approx(0.9, abs=0.15)


@pytest.mark.parametrize("counts", [ONES, 0 * ONES], ids=["useless covariates", "no tests"])
def test_without_evidence_the_weights_are_exactly_equal(counts):
    for seed in range(5):
        rng, x, z = draw(lambda x: -2.5, seed)
        proposal = rng.normal(size=N)
        assert (signals(proposal, x, z, counts, "two-sided").weight(proposal, x) == 1).all()


def test_tests_that_are_found_at_any_weight_attract_none():
    rng, x, z = draw(lambda x: -2.5)
    z = np.where((x[:, 0] > 1) & (rng.random(N) < 0.5), 9, z)
    assert not signals(0 * z, x, z, ONES, "two-sided")[1].any()


def test_a_row_that_counts_twice_is_two_rows():
    _, x, z = draw(lambda x: x[:, 0] - 2)
    rows = np.arange(N) % (N // 2)
    twice = signals(x[rows, 1], x[rows], z[rows], ONES, "two-sided")
    counted = signals(x[:, 1], x, z, 2 * ONES * (np.arange(N) < N // 2), "two-sided")
    np.testing.assert_allclose(counted[1], twice[1], atol=1e-3)


@pytest.mark.parametrize(
    ("correction", "divisor"), [("bh", 1), ("by", np.sum(1 / np.arange(1, 1001))), ("holm", 200)]
)
def test_a_stricter_correction_counts_stronger_signals(correction, divisor):
    z = np.repeat(np.float32([-5, 0, 1, 2, 3]), 100)
    shift = strong_shift(z, np.full(500, 2.0, np.float32), 0.05, correction)
    assert shift**2 == pytest.approx(3.5**2 + np.log(2 * divisor), rel=1e-5)


def test_only_the_last_columns_enter_but_any_may_set_the_sign():
    rng, x, z = draw(lambda x: x[:, 0] + x[:, 2] - 1)
    z = np.where(abs(z) > 2, abs(z) * np.sign(x[:, 0] + rng.normal(size=N)), z)
    regression = regress(0 * z, x, 1, z, ONES, 3.5, "two-sided", True)
    assert regression.covariates.shape == (2, 1)
    moved = regression.change(np.zeros(3), np.eye(3))
    assert moved[0] == moved[1] == 0 < moved[2]
    assert regression.mean_sign(np.eye(3))[0] > 0.2
