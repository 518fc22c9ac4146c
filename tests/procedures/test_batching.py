import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from neurt_jax.procedures.batching import run


def scaled_sum(a, b, absent, factor):
    return factor * (a + b.sum())


def test_nested_and_partial_vmaps():
    a, b = np.arange(6.0).reshape(3, 2), np.arange(20.0).reshape(4, 5)
    inner = jax.vmap(lambda a, b: run(scaled_sum, (2,), a, b, None), in_axes=(0, None))
    found = jax.vmap(inner, in_axes=(None, 1))(a, b)
    assert_array_equal(found, 2 * (a + b.sum(0)[:, None, None]))


def test_only_a_cpu_gets_a_loop():
    batched = jax.jit(jax.vmap(lambda a: run(scaled_sum, (2,), a, a, None)))
    for platform in ("cpu", "cuda", "tpu"):
        module = jax.export.export(batched, platforms=[platform])(jnp.ones((3, 2))).mlir_module()
        assert ("stablehlo.while" in module) == (platform == "cpu")
