"""A rule as one compiled program: XLA's options for it, and what `vmap` and `grad` make of it."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from neurt_jax.blocks import cores
from neurt_jax.procedures.config import Config
from neurt_jax.runtime.arguments import Arguments, as_tests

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
    run = _quickly_compiled() if _is_one_small_fit(key, arguments) else _transformable
    return run(rule, config.snapshot(), progress, key, arguments)


def _is_one_small_fit(key: PRNGKeyArray, arguments: Arguments) -> bool:
    """On a CPU, such a fit compiles for fifty times as long as it runs."""
    # Only the outermost `jit` may have options, and any operation shows whether one encloses this.
    is_traced = any(isinstance(v, jax.core.Tracer) for v in (key, *arguments, jax.device_put(0)))
    has_users_options = jax.config.values.get("jax_disable_most_optimizations")
    is_small = arguments.z.size <= _SMALL_FIT and jax.default_backend() == "cpu"
    return is_small and not (is_traced or has_users_options)


def _one_fit(
    rule: Rule,
    config: Config,
    progress: ProgressCallback | None,
    key: PRNGKeyArray,
    arguments: Arguments,
) -> PyTree:
    def tell_host(share: Array) -> None:
        if progress is not None:
            jax.debug.callback(lambda share: progress(float(share)), share)

    return rule(key, as_tests(arguments), config, tell_host)


@functools.cache
def _quickly_compiled() -> Callable[..., PyTree]:
    return jax.jit(_one_fit, static_argnums=(0, 1, 2), compiler_options=cpu_options())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _transformable(
    rule: Rule, config: Config, progress: ProgressCallback | None, *arrays: PyTree
) -> PyTree:
    # Training is a long loop with discrete choices, so to `grad` the result is a constant.
    one_fit = functools.partial(_one_fit, rule, config, progress)
    return serial_on_cpu(one_fit)(*jax.lax.stop_gradient(arrays))


def serial_on_cpu(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, whose ``vmap`` takes one replicate at a time on a CPU.

    One fit's working set stays in a CPU's cache, and a batch of them does not. Accelerators
    need the width, and get the ordinary ``vmap``.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def one(index: jax.Array) -> PyTree:
            replicate = jax.tree.map(lambda b, a: a[index] if b else a, tuple(batched), arguments)
            return wrapped(*replicate)

        axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(one, jnp.arange(size)),
            default=lambda: jax.vmap(function, in_axes=axes)(*arguments),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
