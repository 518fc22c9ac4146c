import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from neurt_jax import steps

MASKS = [steps.Mask(), steps.Mask(0.2, 0.3, 0.9), steps.Mask(0.5, 0.5, 1.0)]


def z_of(p, alternative):
    return {"less": stats.norm.ppf(p), "greater": stats.norm.isf(p)}.get(
        alternative, stats.norm.isf(p / 2)
    )


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("alternative", ["two-sided", "unsigned", "less", "greater"])
def test_both_members_of_a_pair_give_the_same_view(mask, alternative):
    red = np.append(np.random.default_rng(0).uniform(0, mask.red_end, 2000), 0)
    blue = mask.blue_end - mask.stretch * red
    (first, is_red), (second, also_red) = (
        steps.mask_tests(jnp.clip(z_of(p, alternative), -40, 40), mask, alternative)
        for p in (red, blue)
    )
    assert is_red.all()
    assert not also_red.any()
    assert first.masked.all()
    assert second.masked.all()
    same = (first.candidates == second.candidates).all(1)
    # A pair within rounding of a cell's edge may straddle it. p = 0 and its partner do not.
    assert same.mean() > 0.998
    assert same[-1]
    assert np.isfinite(first.candidates).all()


def test_reveal_gives_only_the_chosen_z():
    z = jnp.array([3.0, 0.1, -2.0])
    view, _ = steps.mask_tests(z, steps.Mask())
    after = steps.reveal(view, z, jnp.array([False, True, False]))
    assert_array_equal(after.candidates[1], [z[1], z[1]])
    assert_array_equal(after.candidates[::2], view.candidates[::2])
    assert after.masked.tolist() == [True, False, True]


@given(st.integers(0, 10**6), st.sampled_from([1.0, 3.0]))
def test_qvalues_equal_unmasking_step_by_step(seed, stretch):
    rng = np.random.default_rng(seed)
    stage, score = rng.integers(3, size=60), rng.integers(6, size=60).astype(float)
    masked, red = rng.random((2, 60)) < [[0.9], [0.8]]
    red &= masked
    wanted, left, least = np.ones(60), masked.copy(), 1.0
    for place in sorted({*zip(stage, score, strict=True)}):
        if (left & red).any():
            least = min(least, (1 + (left & ~red).sum()) / (stretch * (left & red).sum()))
        wanted[left & red] = least
        left &= (stage != place[0]) | (score != place[1])
    found = steps.masked_qvalues(*map(jnp.asarray, (stage, score, masked, red)), stretch)
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("ends", [(0, 0.5, 1), (0.6, 0.5, 1), (0.3, 0.9, 0.9), (0.3, 0.5, 1.1)])
def test_an_impossible_mask_is_refused(ends):
    with pytest.raises(ValueError, match="mask needs"):
        steps.Mask(*ends)
