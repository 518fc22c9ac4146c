"""A rule as one compiled program: XLA's options, and what JAX's transformations make of it."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax.blocks import cores
from neurt_jax.procedures.config import Config
from neurt_jax.runtime import sweeps
from neurt_jax.runtime.arguments import Arguments, as_tests
from neurt_jax.steps.common import loops
from neurt_jax.steps.common.contracts import values_trusted
from neurt_jax.steps.common.tracing import explicit_mesh, is_traced

ProgressCallback = Callable[[float], None]
Rule = Callable[..., PyTree]

_SMALL_FIT = 20_000  # Tests.
# These halve the time that a CPU compiles for, and add about a fifth to a run. They are XLA's
# internals, and differ between its releases, so the first set that it takes is used.
_CPU_OPTIONS: tuple[dict, ...] = (
    {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
    {"xla_backend_optimization_level": 1},
)


@functools.cache
def cpu_options() -> dict:
    """XLA's options for a quick compile on a CPU."""
    for options in _CPU_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device("cpu"):
            # Each piece of the generated code has a cost of its own, and XLA would make 32.
            options = options | {"xla_cpu_parallel_codegen_split_count": 2 * cores()}
            jax.jit(lambda: None).lower().compile(options)
            return options
    return {}


def run_rule(
    rule: Rule,
    key: PRNGKeyArray,
    arguments: Arguments,
    config: Config,
    progress: ProgressCallback | None,
) -> PyTree:
    """The rule's result, from one program for each shape and ``config``."""
    if not isinstance(config, Config):
        raise TypeError(f"config must be a Config, such as Config.neurt_b(); got {config!r}")
    config = config.snapshot()
    static, numbers = sweeps.split(config)
    arrays, is_quick = (numbers, key, arguments), _compiles_longer_than_it_runs(arguments)
    if is_traced(config.optimizer):
        result = _with_traced_optimizer(rule, static, progress, arrays, is_quick)
    else:
        # A `vmap` over replicates is run many times, and so is worth optimising.
        is_quick &= is_traced(numbers) or not is_traced((key, arguments))
        result = _compiled(is_quick)(rule, static, progress, *arrays)
    return sweeps.with_config(result, config.without_traced())


def _compiles_longer_than_it_runs(arguments: Arguments) -> bool:
    """On a CPU, a small fit compiles for fifty times as long as it runs."""
    # Only the outermost `jit` may have options, and any operation shows whether one encloses this.
    is_enclosed = is_traced(jax.device_put(0))
    has_users_options = jax.config.values.get("jax_disable_most_optimizations")
    is_small = arguments.z.size <= _SMALL_FIT and jax.default_backend() == "cpu"
    return is_small and not (is_enclosed or has_users_options)


def _one_fit(
    rule: Rule,
    config: Config,
    progress: ProgressCallback | None,
    numbers: sweeps.Numbers,
    key: PRNGKeyArray,
    arguments: Arguments,
) -> PyTree:
    def tell_host(share: Array) -> None:
        if progress is not None:
            jax.debug.callback(lambda share: progress(float(share)), share)

    # A fit works in the precision of z, whatever the caller's rules of promotion.
    with jax.numpy_dtype_promotion("standard"), values_trusted():
        tests = as_tests(arguments)
        return rule(key, tests, sweeps.joined(config, numbers, tests.z.dtype), tell_host)


def _transformable(one_fit: Callable[..., PyTree], is_on_cpu: bool, *arrays: PyTree) -> PyTree:
    # Training is a long loop with discrete choices, so to `grad` the result is a constant.
    arrays = loops.varying_alike(jax.lax.stop_gradient(arrays))
    return on_any_mesh(serial_on_cpu(one_fit, is_on_cpu))(*arrays)


@functools.cache
def _compiled(is_quick: bool) -> Callable[..., PyTree]:
    def fit(
        rule: Rule, config: Config, progress: ProgressCallback | None, *arrays: PyTree
    ) -> PyTree:
        return _transformable(
            functools.partial(_one_fit, rule, config, progress), is_quick, *arrays
        )

    options = cpu_options() if is_quick else None
    return jax.jit(fit, static_argnums=(0, 1, 2), compiler_options=options)


def _with_traced_optimizer(
    rule: Rule, config: Config, progress: ProgressCallback | None, arrays: PyTree, is_quick: bool
) -> PyTree:
    """An optimiser keeps its numbers in closures. Here they become arguments, as `vmap` needs."""
    one_fit = functools.partial(_one_fit, rule, config, progress)
    function, closed_over = sweeps.without_closure(one_fit, *arrays)
    options = cpu_options() if is_quick else None

    def fit(*arrays: PyTree) -> PyTree:
        return _transformable(function, is_quick, *arrays)

    return jax.jit(fit, compiler_options=options)(closed_over, *arrays)


def on_any_mesh(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, for arrays on a mesh with explicit axes too. Its result is then replicated."""

    @functools.wraps(function)
    def on_auto_axes(*arrays: PyTree) -> PyTree:
        if (mesh := explicit_mesh(arrays)) is None:
            return function(*arrays)
        whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        run = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
        with jax.sharding.use_abstract_mesh(mesh):
            return run(*arrays)

    return on_auto_axes


def serial_on_cpu(
    function: Callable[..., PyTree], is_on_cpu: bool = False
) -> Callable[..., PyTree]:
    """``function``, whose ``vmap`` takes one replicate at a time on a CPU.

    One fit's working set stays in a CPU's cache, and a batch of them does not. Accelerators
    need the width, and get the ordinary ``vmap``, which is not even traced if ``is_on_cpu``.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def one(index: jax.Array) -> PyTree:
            replicate = jax.tree.map(lambda b, a: a[index] if b else a, tuple(batched), arguments)
            return wrapped(*replicate)

        axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))

        def in_turn() -> PyTree:
            return jax.lax.map(one, jnp.arange(size))

        def at_once() -> PyTree:
            return jax.vmap(function, in_axes=axes)(*arguments)

        results = (
            in_turn() if is_on_cpu else jax.lax.platform_dependent(cpu=in_turn, default=at_once)
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
