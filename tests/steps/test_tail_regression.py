import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from neurt_jax.steps.selection.tail_regression import TailRegression, regress_sides, regress_signals

N = 8000
ONES = np.ones(N, np.float32)
signals = jax.jit(regress_signals, static_argnums=4)
sides = jax.jit(regress_sides)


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
    signal, covariates = signals(0 * z, x, z, 100 * ONES, "two-sided")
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
        regression = TailRegression(*signals(proposal, x, z, counts, "two-sided"), np.zeros(2))
        assert not jax.jit(TailRegression.log_chance)(regression, proposal, x).any()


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


def directed(rng, tilt, share=0.2):
    positive = rng.logistic(size=N) < tilt
    return rng.normal(size=N) + (rng.random(N) < share) * np.where(positive, 3.5, -3.5)


def test_sides_follow_the_signs_of_large_z_and_average_one():
    rng = np.random.default_rng(0)
    tilt = rng.normal(size=N)
    # The signs of small z take some of the slope away, by chance.
    side = np.median([sides(tilt, directed(rng, 2 * tilt), ONES) for _ in range(9)], 0)
    assert 1.5 < side[1] < 3.3
    weight = jax.jit(TailRegression(None, None, side).side_weight)
    np.testing.assert_allclose(weight(tilt, ONES) + weight(tilt, -ONES), 2, rtol=1e-6)
    assert weight(tilt, ONES).min() > 0.039


def skewed(rng, tilt):
    """Every two-sided p is valid, but where the tilt is positive, so is every large z."""
    size = abs(rng.normal(size=N)) + 3.5 * (rng.random(N) < 0.05)
    return size * np.sign(tilt) * np.where(size > 1.2, 1, np.where(rng.random(N) < 0.35, 1, -1))


@pytest.mark.parametrize(
    "statistics",
    [
        lambda rng, tilt: directed(rng, 0 * tilt),
        lambda rng, tilt: directed(rng, 0 * tilt + 4),
        lambda rng, tilt: 1.3 * rng.normal(size=N) + 0.7 * tilt,
        skewed,
    ],
    ids=["no direction", "one direction everywhere", "a shifted null", "a skewed null"],
)
def test_the_sides_stay_equal_for(statistics):
    rng = np.random.default_rng(0)
    tilt = rng.normal(size=N)
    assert not sides(tilt, statistics(rng, tilt), ONES).any()
