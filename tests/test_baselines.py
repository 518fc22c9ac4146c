import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import neurt_jax as nj
from neurt_jax.studies import fdp_and_power, replicate

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.many_fits
def test_neural_fdr_learns_a_threshold_under_jit_and_vmap():
    data = replicate(KEY, "step", 0)
    p = nj.steps.tail_areas(data.z)[0]
    batched = jax.jit(jax.vmap(lambda p: nj.baselines.neural_fdr(KEY, p, data.x, steps=100)))
    qvalue, spoilt = batched(jax.numpy.stack([p, p.at[0].set(2)]))
    fdp, power = fdp_and_power(qvalue <= 0.1, data.signal)
    assert fdp < 0.16
    assert power > fdp_and_power(nj.baselines.bh(p) <= 0.1, data.signal)[1]
    assert (spoilt == 1).all()


def test_padding_changes_nothing_for_bh_and_storey():
    rng = np.random.default_rng(0)
    where = rng.random((3, 200)) < np.array([[0.3], [1], [0]])
    p = np.where(where, rng.random((3, 200)) ** 3, np.resize([np.nan, 0, 7], 200))
    for method in (nj.baselines.bh, nj.baselines.storey_bh):
        found = jax.jit(jax.vmap(lambda p, where, own=method: own(p, where=where)))(p, where)
        assert (found[~where] == 1).all()
        for own, qvalue, real in zip(p[:2], found, where, strict=False):
            share = (
                1 if method is nj.baselines.bh else (1 + np.sum(own[real] > 0.5)) * 2 / sum(real)
            )
            assert_allclose(qvalue[real], share * false_discovery_control(own[real]), rtol=1e-5)
        with pytest.raises(ValueError, match="where must hold booleans"):
            method(p[0], where=np.arange(200))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_groups", "neural_fdr"])
def test_padding_teaches_the_learners_nothing(name):
    def qvalues(z, where):
        if name == "two_groups":
            return nj.baselines.two_groups(KEY, z, where=where).qvalue
        return nj.baselines.neural_fdr(
            KEY, nj.steps.tail_areas(z)[0], x + 0 * z, steps=4, where=where
        )

    rng, where = np.random.default_rng(0), np.arange(6000) % 4 == 0
    x = rng.random(6000)
    z = rng.normal(size=6000) + 4 * (x > 0.8)
    padded = np.stack([np.where(where, z, filler) for filler in (np.nan, 9, 0)])
    found, *others = jax.jit(jax.vmap(qvalues))(padded, np.tile(where, (3, 1)))
    assert found.dtype == np.float32
    assert all((found == other).all() for other in others)
    assert (found[~where] == 1).all()
    fdp, power = fdp_and_power(found[where] <= 0.1, x[where] > 0.8)
    assert fdp < 0.2
    assert power > 0.9
