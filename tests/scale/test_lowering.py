"""What can be learnt about large fits and accelerators without running either."""

import functools
import math
import re

import jax
import numpy as np
import pytest

import neurt_jax as nj

pytestmark = pytest.mark.slow
ADAPTIVE = functools.partial(nj.fit_weighted, config=nj.Config(correction="adaptive"))


def lowered(procedure, n):
    """The text of two replicates' program for CUDA and TPU."""

    def qvalue(z, x, aux):
        fit = procedure(jax.random.key(0), z, x, aux)
        return fit.qvalue, nj.predict(fit.model, z, x, aux).qvalue

    shapes = [jax.ShapeDtypeStruct((2, n, *d), np.float32) for d in ((), (10,), (2,))]
    with jax.default_matmul_precision("bfloat16"):
        exported = jax.export.export(jax.jit(jax.vmap(qvalue)), platforms=["cuda", "tpu"])(*shapes)
    assert exported.platforms == ("cuda", "tpu")
    return exported.mlir_module()


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked, ADAPTIVE])
def test_it_lowers_to_suit_them_with_no_array_much_larger_than_the_input(
    procedure, faults_on_accelerators
):
    module = lowered(procedure, 10**7)
    assert faults_on_accelerators(module) == []
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", module))
    assert 2e8 <= max(math.prod(map(int, s.split("x")[:-1])) for s in shapes) < 2.6e8


def test_a_preset_lowers_too(faults_on_accelerators):
    preset = functools.partial(nj.fit, config=nj.Config.neurt_b())
    assert faults_on_accelerators(lowered(preset, 1000)) == []
