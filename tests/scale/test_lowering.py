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


def lowered(procedure, platforms, n=1000, batch=()):
    def qvalue(z, x, aux):
        fit = procedure(jax.random.key(0), z, x, aux)
        return fit.qvalue, nj.predict(fit.model, z, x, aux).qvalue

    shapes = [jax.ShapeDtypeStruct((*batch, n, *d), np.float32) for d in ((), (10,), (2,))]
    function = jax.jit(jax.vmap(qvalue) if batch else qvalue)
    return jax.export.export(function, platforms=platforms)(*shapes)


@pytest.mark.parametrize(
    "procedure",
    [nj.fit, nj.fit_masked, ADAPTIVE, functools.partial(nj.fit, config=nj.Config.neurt_b())],
)
def test_it_lowers_for_cuda_and_tpu_without_a_host_callback(procedure):
    exported = lowered(procedure, ["cuda", "tpu"], batch=(3,))
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"custom_call @\w*callback|is_host_transfer", exported.mlir_module())


@pytest.mark.parametrize("procedure", [nj.fit, nj.fit_masked, nj.fit_weighted])
def test_no_array_is_much_larger_than_the_input(procedure):
    module = lowered(procedure, ["cpu"], n=10**7).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", module))
    assert 10**8 <= max(math.prod(map(int, s.split("x")[:-1])) for s in shapes) < 1.3 * 10**8
