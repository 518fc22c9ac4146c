import jax
import pytest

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
