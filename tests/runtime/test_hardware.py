"""An accelerator's programs. Without one they run on the CPU, and are compared with its own."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.runtime.arguments import as_arrays, as_tests
from neurt_jax.steps.common import hardware

KEY, N = jax.random.key(0), 600
PAPER = {"network": nj.steps.PaperNetwork((8,)), "epochs": 3, "batch_size": 50, "grid_points": 31}
RULES = {
    "posterior": nj.fit,
    "weighted": functools.partial(nj.fit_weighted, config=nj.Config(correction="adaptive")),
    "masked": functools.partial(nj.fit_masked, config=nj.Config(stages=2)),
    "neurt_fdr": lambda *arguments, where: nj.neurt_fdr(*arguments, **PAPER),
}


def replicates():
    """In the first, x sets the size of effects too, so the two take different branches."""
    rng = np.random.default_rng(0)
    x, aux = rng.normal(size=(2, N, 2)), rng.normal(size=(2, N, 1))
    signal = x[..., 0] + aux[..., 0] + rng.normal(size=(2, N)) > 0
    size = np.stack([3 * np.exp(x[0, :, 1] / 2), np.full(N, 3)])
    z = rng.normal(size=(2, N)) + size * signal
    return *(a.astype(np.float32) for a in (z, x, aux)), np.arange(N) < [[N], [400]]


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_a_batch_of_replicates_gets_what_a_cpu_gives_each(name):
    def fit(z, x, aux, where):
        return RULES[name](KEY, z, x, aux, where=where)

    with hardware.assuming("accelerator"):
        batch = jax.device_get(jax.jit(jax.vmap(fit))(*replicates()))
    with hardware.assuming("cpu"), jax.default_device("cpu"):
        each = jax.device_get([*map(jax.jit(fit), *replicates())])
    for number, wanted in enumerate(each):
        assert (wanted.qvalue <= 0.1).sum() > 100
        assert_allclose(batch.posterior[number], wanted.posterior, atol=1e-4)
        # Two tests that change places move a q-value by about 1 / n.
        assert_allclose(batch.qvalue[number], wanted.qvalue, atol=3 / N)
    if name == "posterior":
        assert [bool(fit.model.sizes_vary) for fit in each] == [True, False]


@pytest.mark.parametrize("only", [None, np.arange(5000) % 3 == 0], ids=["all", "some"])
def test_its_larger_chunks_reach_every_row(only):
    z = jnp.arange(5000.0)
    tests = as_tests(as_arrays(z, None, None)).replace(chunk_rows=64)
    with hardware.assuming("accelerator"):
        found = tests.map(lambda tests, column: tests.z + column, z, only=only)
    assert_array_equal(found, 2 * z * (True if only is None else only))


def test_sums_by_segment_are_accurate_in_any_order_and_have_a_gradient():
    rng = np.random.default_rng(0)
    segment = rng.integers(20, size=5000)
    values = (rng.random(5000) * 10.0 ** (2 * segment - 20)).astype(np.float32)

    @jax.jit
    def sums(values, segment):
        with hardware.assuming("accelerator"):
            return hardware.repeatable_sums(values, segment, 21)

    assert_allclose(sums(values, segment), np.bincount(segment, values, 21), rtol=3e-7)
    assert_array_equal(sums(values[::-1], segment[::-1]), sums(values, segment))
    assert_array_equal(jax.grad(lambda v: sums(v, segment)[3])(values), segment == 3)
    # A million equal values all round one way, and one large value must not make that coarse.
    uneven = np.append(np.full(10**6, 0.7), 1000).astype(np.float32)
    assert_allclose(sums(uneven, np.zeros(len(uneven), int))[0], 701_000, rtol=1e-3)


DIGEST = """
import hashlib, sys, jax, neurt_jax as nj, numpy as np
rng = np.random.default_rng(0)
x = rng.normal(size=(300_000, 6))
z = rng.normal(size=len(x)) + 3 * (x[:, 0] + rng.normal(size=len(x)) > 2)
if sys.argv[1] == "discover":
    order = np.random.default_rng().permutation(len(x))
    qvalue = nj.discover(z[order], x=x[order]).qvalue[np.argsort(order)]
elif sys.argv[1] == "neurt_fdr":
    qvalue = nj.neurt_fdr(jax.random.key(0), z[:2000], x[:2000], x[:2000, :2], epochs=5).qvalue
else:
    qvalue = getattr(nj, sys.argv[1])(jax.random.key(0), z, x).qvalue
assert (qvalue <= 0.1).sum() > 50
print(hashlib.sha256(np.asarray(qvalue).tobytes()).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "fit_weighted", "fit_masked", "neurt_fdr", "discover"])
def test_two_processes_on_a_gpu_give_the_same_bits_with_no_flags(name, users_environment):
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
    command = [sys.executable, "-c", DIGEST, name]
    runs = [subprocess.Popen(command, env=users_environment, stdout=subprocess.PIPE) for _ in "ab"]
    first, second = (run.communicate()[0] for run in runs)
    assert [run.returncode for run in runs] == [0, 0]
    assert first == second


def test_the_command_line_takes_a_gpus_memory_only_as_it_needs_it():
    program = """
import os, sys, neurt_jax.__main__ as script, neurt_jax.cli.commands as commands
commands.main = lambda: print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], "jax" in sys.modules)
script.script()
"""
    variables = {k: v for k, v in os.environ.items() if k != "XLA_PYTHON_CLIENT_PREALLOCATE"}
    said = subprocess.check_output([sys.executable, "-c", program], env=variables, text=True)
    assert said.split() == ["false", "False"]
