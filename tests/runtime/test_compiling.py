import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_array_equal

import neurt_jax as nj
from neurt_jax.runtime.arguments import as_arrays
from neurt_jax.runtime.compiling import run_rule
from neurt_jax.steps.common.hardware import serial_on_cpu


@serial_on_cpu
def scaled_sum(a, b, absent):
    return 2 * (a + b.sum())


def test_nested_and_partial_vmaps():
    a, b = jnp.arange(6.0).reshape(3, 2), jnp.arange(20.0).reshape(4, 5)
    inner = jax.vmap(lambda a, b: scaled_sum(a, b, None), in_axes=(0, None))
    found = jax.vmap(inner, in_axes=(None, 1))(a, b)
    assert_array_equal(found, 2 * (a + b.sum(0)[:, None, None]))


def test_only_a_cpu_gets_a_loop():
    batched = jax.jit(jax.vmap(lambda a: scaled_sum(a, a, None)))
    for platform in ("cpu", "cuda", "tpu"):
        module = jax.export.export(batched, platforms=[platform])(jnp.ones((3, 2))).mlir_module()
        assert ("stablehlo.while" in module) == (platform == "cpu")


def doubled(key, tests, config, progress):
    return 2 * tests.z


@pytest.mark.many_fits
def test_the_quick_options_never_reach_a_call_that_is_being_transformed():
    """JAX refuses options inside `jit`, even for arguments that it closes over."""
    key, z = jax.random.key(0), jnp.arange(3.0)

    def run(key=key, z=z):
        return run_rule(doubled, key, as_arrays(z, None, None), nj.Config(), None)

    for result in (run(), jax.jit(run)(), jax.vmap(run)(key[None])[0]):
        assert_array_equal(result, [0, 2, 4])
    assert_array_equal(jax.grad(lambda z: run(z=z).sum())(z), 0)
