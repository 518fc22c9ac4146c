"""The numbers of a `Config` that are arguments of a compiled fit, and so may be traced."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from neurt_jax import steps
from neurt_jax.procedures.config import DEFAULT, Config
from neurt_jax.procedures.model import Model
from neurt_jax.steps.common.tracing import is_traced
from neurt_jax.steps.training.objective import has_output_term


class Numbers(NamedTuple):
    """A pytree, so that other values need no other program."""

    level: float | Array
    penalties: tuple[dict[str, float | Array], ...] | None


def split(config: Config) -> tuple[Config, Numbers]:
    """The settings with defaults in place of their numbers, and those numbers."""

    def strengths(penalty: steps.Penalty) -> dict[str, float | Array]:
        fields = penalty._asdict()
        return {k: v for k, v in fields.items() if k != "output" or has_output_term(penalty)}

    penalties = None if config.penalties is None else tuple(map(strengths, config.penalties))
    return config.replace(level=DEFAULT.level, penalties=None), Numbers(config.level, penalties)


def joined(config: Config, numbers: Numbers, dtype: jax.typing.DTypeLike) -> Config:
    """The reverse of ``split``, in the precision of a fit."""
    level, penalties = jax.tree.map(lambda number: jnp.asarray(number, dtype), numbers)
    penalties = penalties and tuple(steps.Penalty(**strengths) for strengths in penalties)
    return config.replace(level=level, penalties=penalties)


def with_config(result: PyTree, config: Config) -> PyTree:
    """The result, with these settings in its model."""

    def is_model(part: object) -> bool:
        return isinstance(part, Model)

    return jax.tree.map(
        lambda part: part.replace(config=config) if is_model(part) else part,
        result,
        is_leaf=is_model,
    )


def without_closure(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Callable[..., PyTree], list[Array]]:
    """A function whose first argument is what ``function`` closes over; and those arrays.

    ``jax.closure_convert`` does this only for arrays that are being differentiated.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    closed_over = [constant for constant in program.consts if is_traced(constant)]
    # JAX's caches keep the new function, so it must not hold the traced arrays.
    fixed = [None if is_traced(constant) else constant for constant in program.consts]
    jaxpr = program.replace(jaxpr=program.jaxpr, consts=fixed).jaxpr
    result_tree = jax.tree.structure(shapes)

    def converted(closed_over: list[Array], *arguments: PyTree) -> PyTree:
        traced = iter(closed_over)
        constants = [next(traced) if constant is None else constant for constant in fixed]
        leaves = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(result_tree, leaves)

    return converted, closed_over
