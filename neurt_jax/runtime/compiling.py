"""A rule as one compiled program: XLA's options, and what JAX's transformations make of it."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax.blocks import cores
from neurt_jax.procedures.config import Config
from neurt_jax.runtime import sweeps
from neurt_jax.runtime.arguments import Arguments, as_tests
from neurt_jax.steps.common import hardware, loops
from neurt_jax.steps.common.contracts import values_trusted
from neurt_jax.steps.common.tracing import explicit_mesh, is_traced

ProgressCallback = Callable[[float], None]
Rule = Callable[..., PyTree]

# Not `xla_gpu_exclude_nondeterministic_ops`: it makes some scatters wrong, as `placed` explains,
# and a user's own might be one.
GPU_OPTIONS: dict = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
"""``compiler_options`` under which a GPU gives the same bits in every process.

XLA otherwise picks among kernels by timing them, and each adds up in an order of its own. A direct
call has these already. Give them to any ``jax.jit`` of your own that encloses one.
"""

_SMALL_FIT = 20_000  # Tests. On a CPU, such a fit compiles for fifty times as long as it runs.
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


class Compiled:
    """``jax.jit``, in full precision and with XLA's options for the platform."""

    def __init__(
        self, function: Callable[..., PyTree], static_argnums: tuple[int, ...] = ()
    ) -> None:
        functools.update_wrapper(self, function)
        self._with_options = functools.cache(
            lambda *options: jax.jit(
                function, static_argnums=static_argnums, compiler_options=dict(options)
            )
        )

    def __call__(self, *arguments: PyTree, is_quick: bool = False) -> PyTree:
        """If it ``is_quick``, a CPU's program compiles faster and runs slower."""
        with self._jitted(is_quick) as function:
            return function(*arguments)

    def trace(self, *arguments: PyTree) -> None:
        """Do no more than trace it, which a later call is then spared."""
        with self._jitted(is_quick=False) as function:
            function.trace(*arguments)

    @contextlib.contextmanager
    def _jitted(self, is_quick: bool) -> Iterator[jax.stages.Wrapped]:
        # Only the outermost `jit` knows its platform and may have options. Any operation shows
        # whether another encloses this one.
        platform = None if is_traced(jax.device_put(0)) else jax.default_backend()
        options = GPU_OPTIONS if platform == "gpu" else {}
        has_users_options = jax.config.values.get("jax_disable_most_optimizations")
        if platform == "cpu" and is_quick and not has_users_options:
            options = cpu_options()
        with hardware.full_precision(), hardware.running_on(platform):
            yield self._with_options(*options.items())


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
    arrays, is_quick = (numbers, key, arguments), arguments.z.size <= _SMALL_FIT
    if is_traced(config.optimizer):
        result = _with_traced_optimizer(rule, static, progress, arrays, is_quick)
    else:
        # A `vmap` over replicates is run many times, and so is worth optimising.
        is_quick &= is_traced(numbers) or not is_traced((key, arguments))
        result = _fit(rule, static, progress, *arrays, is_quick=is_quick)
    return sweeps.with_config(result, config.without_traced())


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


def _transformable(one_fit: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    # Training is a long loop with discrete choices, so to `grad` the result is a constant.
    arrays = loops.varying_alike(jax.lax.stop_gradient(arrays))
    return on_any_mesh(hardware.serial_on_cpu(one_fit))(*arrays)


@functools.partial(Compiled, static_argnums=(0, 1, 2))
def _fit(rule: Rule, config: Config, progress: ProgressCallback | None, *arrays: PyTree) -> PyTree:
    return _transformable(functools.partial(_one_fit, rule, config, progress), *arrays)


def _with_traced_optimizer(
    rule: Rule, config: Config, progress: ProgressCallback | None, arrays: PyTree, is_quick: bool
) -> PyTree:
    """An optimiser keeps its numbers in closures. Here they become arguments, as `vmap` needs."""
    one_fit = functools.partial(_one_fit, rule, config, progress)

    def fit(*arrays: PyTree) -> PyTree:
        function, closed_over = sweeps.without_closure(one_fit, *arrays)
        return _transformable(function, closed_over, *arrays)

    return Compiled(fit)(*arrays, is_quick=is_quick)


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
