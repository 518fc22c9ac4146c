"""How programs differ between platforms, and what keeps their results alike.

A CPU is fastest on one small piece of work at a time, which stays in its cache. An accelerator pays
some microseconds for each kernel and each turn of a loop, and wants few of them, and wide ones. The
choice is made when a program is lowered, so one that is exported for another platform suits it.
"""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

assuming = jax.make_user_context(None)
"""Within ``assuming("cpu")`` or ``assuming("accelerator")``, only that program is traced."""

# Steps that an accelerator takes in one turn of a loop. The first is for steps of a few small
# kernels. Both were tried on an H100, on predictive recursion and on the paper's training.
SHORT_STEPS, TRAINING_STEPS = 16, 4
_CHUNK_FACTOR = 32  # How many times more rows it works on at once than a CPU.


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products keep every digit. By default a GPU's keep three, and a TPU's two."""
    with jax.default_matmul_precision("highest"):
        yield


def running_on(platform: str | None) -> contextlib.AbstractContextManager:
    """Spares tracing an accelerator's program where it is known that none can run it."""
    return assuming(assuming.value or (platform if platform == "cpu" else None))


def accelerator_memory() -> int | None:
    """The bytes that JAX may use on the default device; None for a CPU."""
    return (jax.device_put(0).device.memory_stats() or {}).get("bytes_limit")


def by_platform(cpu: Callable[[], PyTree], accelerator: Callable[[], PyTree]) -> PyTree:
    """The result of whichever function suits the platform. The two must agree."""
    if assuming.value is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if assuming.value == "cpu" else accelerator()


def unrolled(loop: Callable[[int], PyTree], steps: int) -> PyTree:
    """``loop(steps in one turn)``: these on an accelerator, and one on a CPU."""
    return loop(1) if steps == 1 else by_platform(lambda: loop(1), lambda: loop(steps))


def chunked(work: Callable[[int], PyTree], rows: int) -> PyTree:
    """``work(rows at once)``, given how many suit a CPU."""
    return by_platform(lambda: work(rows), lambda: work(rows * _CHUNK_FACTOR))


def map_leading(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """``function`` of each of a few ``inputs``: in turn on a CPU, and elsewhere at once."""
    function = jax.jit(function)  # So that it is traced once.
    return by_platform(lambda: jax.lax.map(function, inputs), lambda: jax.vmap(function)(inputs))


def serial_on_cpu(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, whose ``vmap`` takes one replicate at a time on a CPU."""
    function = jax.jit(function)  # So that it is traced once.
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def one(index: Array) -> PyTree:
            replicate = jax.tree.map(lambda b, a: a[index] if b else a, tuple(batched), arguments)
            return wrapped(*replicate)

        axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
        results = by_platform(
            lambda: jax.lax.map(one, jnp.arange(size)), lambda: jax.vmap(function, axes)(*arguments)
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def repeatable_sums(
    values: Float[Array, "*n"],
    segment: Int[Array, "*n"],
    count: int,
    bound: Float[Array, " count"] | None = None,
) -> Float[Array, " count"]:
    """The sum in each of ``count`` segments, of values that are not negative.

    An accelerator adds in whatever order its threads arrive, which changes a sum of floats. So it
    adds integers. A close ``bound`` on each sum spares it the work of finding their scale.
    """

    def as_integers() -> Array:
        limit = _bound_on_sums(values, segment, count) if bound is None else bound
        return _sums_as_integers(values, segment, limit)

    return by_platform(lambda: _sums(values, segment, count), as_integers)


def _sums(values: Array, segment: Array, count: int) -> Array:
    return jnp.zeros(count, values.dtype).at[segment].add(values)


def _bound_on_sums(values: Array, segment: Array, count: int) -> Array:
    """A rough sum, plus the most that its rounding can have lost."""
    sizes = _sums(jnp.ones(segment.shape, int), segment, count).astype(values.dtype)
    loose = sizes * jnp.zeros_like(sizes).at[segment].max(values)
    return _sums_as_integers(values, segment, loose) + sizes * _unit(loose)


def _unit(bound: Array) -> Array:
    limits = jnp.finfo(bound.dtype)
    return jnp.clip(bound / 2.0 ** (limits.bits - 2), limits.tiny, limits.max)


@jax.custom_jvp
def _sums_as_integers(values: Array, segment: Array, bound: Array) -> Array:
    units = jnp.round(values / _unit(bound)[segment]).astype(f"int{8 * values.dtype.itemsize}")
    return _sums(units, segment, len(bound)).astype(values.dtype) * _unit(bound)


@_sums_as_integers.defjvp
def _sums_with_tangents(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
    _, segment, bound = primals
    return _sums_as_integers(*primals), _sums(tangents[0], segment, len(bound))
