import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from neurt_jax.steps.selection import sides

N = 8000
ONES = np.ones(N, np.float32)


@jax.jit
def regress(x, z, counts=ONES):
    def chance(z):
        return jax.nn.sigmoid(jnp.logaddexp(3.5 * z, -3.5 * z) - 3.5**2 / 2 - np.log(2 * 4))

    return sides.regress_sides(x, z, chance, counts)


def draws(noise, positive, count=9):
    """A fifth of the tests are signals, of which a share is positive."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(N, 3))
        signs = np.where(rng.random(N) < positive(x), 1, -1)
        yield x, noise(rng, x) + 3.5 * signs * (rng.random(N) < 0.2)


def exact(rng, x):
    return rng.normal(size=N)


def lopsided(rng, x):
    """Every two-sided p is valid, but every large z is positive."""
    size = abs(rng.normal(size=N))
    return size * np.where(size > 1.2, 1, np.where(rng.random(N) < 0.35, 1, -1))


def test_the_normal_constants_are_scipys():
    assert_allclose(
        stats.truncnorm(-sides._FAR_END, 0).stats(), [sides._FAR_MEAN, sides._FAR_VARIANCE], 1e-3
    )
    below = stats.truncnorm(-sides._CENTRE - 0.01, sides._CENTRE - 0.01, loc=0.01).cdf(0)
    assert_allclose((1 - 2 * below) / 0.01, sides._SIGN_PER_SHIFT, 1e-3)


@pytest.mark.parametrize("share", [0, 0.2, 0.7, 1])
@pytest.mark.parametrize("sd", [1, 0.85])
def test_the_lean_follows_the_share_of_positive_effects(share, sd):
    found = [regress(*data) for data in draws(lambda *a: sd * exact(*a), lambda x: share)]
    side = np.median(found, 0)
    assert side[0] == pytest.approx(sides._STEEPNESS * (2 * share - 1), abs=0.12)
    assert not side[1:].any()


def test_the_slope_is_on_the_covariate_that_sets_the_sign_even_among_constant_ones():
    found = [
        regress(np.column_stack([x, 0.1 * ONES]), z)
        for x, z in draws(exact, lambda x: 0.5 + 0.15 * x[:, 1].clip(-3, 3))
    ]
    assert_allclose(np.median(found, 0), [0, 0, 0, 0.3 * sides._STEEPNESS, 0, 0], atol=0.05)


@pytest.mark.parametrize(
    ("noise", "positive"),
    [
        (exact, 0.5),
        (lambda rng, x: 0.3 + exact(rng, x), 0.5),
        (lambda rng, x: 0.2 + exact(rng, x), 1),
        (lambda rng, x: 0.7 * x[:, 0] + 1.3 * exact(rng, x), 0.5),
        (lambda rng, x: (rng.gamma(3, size=N) - 3) / 3**0.5, 1),
        (lopsided, 0.5),
        (lopsided, 1),
    ],
    ids=[
        "balanced signs",
        "a shifted null",
        "a null shifted to the signals' side",
        "a null that a covariate shifts",
        "a skewed null",
        "a lopsided null",
        "a null lopsided to the signals' side",
    ],
)
def test_the_sides_stay_equal_for(noise, positive):
    sizes = [abs(regress(*data)).max() for data in draws(noise, lambda x: positive)]
    assert np.median(sizes) == 0
    assert max(sizes) < 0.05


def test_no_tests_give_no_lean():
    ((x, z),) = draws(exact, lambda x: 0.8, 1)
    assert not regress(x, z, 0 * ONES).any()


def test_a_test_that_stands_for_many_is_no_more_evidence_than_one():
    for x, z in draws(exact, lambda x: 0.5):
        assert_allclose(regress(x, z, 100 * ONES), regress(x, z), atol=1e-4)
    ((x, z),) = draws(exact, lambda x: 0.5 + 0.4 * np.sign(x[:, 0]), 1)
    assert regress(x, z, np.where(x[:, 0] > 0, 9 * ONES, ONES))[0] > 0.5
