"""The tests that learning is given: all of a small table, and a fixed count of a large one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Design
from neurt_jax.procedures.parts import light
from neurt_jax.steps.common import importance
from neurt_jax.steps.common.sampling import Count, drawn_ranks, first_rows, salted_folds
from neurt_jax.steps.prior.scaling import Scaler, fit_scaler

_SCALER_ROWS = 2048


class Pool(NamedTuple):
    """All that a rule learns from. Its shape does not depend on the height of a large table."""

    key: PRNGKeyArray
    z: Float[Array, " m"]
    design: Design
    status: Int[Array, ""]
    scaler: Scaler | None = None
    """One for all folds, from covariates alone."""
    sizes: Int[Array, " folds"] | None = None
    """How many of the table's tests each fold holds."""


class Draws(NamedTuple):
    """What the key decides before any z is seen."""

    fold_salt: Array
    lot_salt: Array
    scaler_ranks: Int[Array, " rows"]
    learning_key: PRNGKeyArray


def draws(key: PRNGKeyArray, tests: Count) -> Draws:
    """For a table of so many tests."""
    salt_key, scaler_key, learning_key = jax.random.split(key, 3)
    fold_salt, lot_salt = jax.random.bits(salt_key, (2,), jnp.uint32)
    ranks = drawn_ranks(scaler_key, tests, jnp.arange(_SCALER_ROWS))
    return Draws(fold_salt, lot_salt, ranks, learning_key)


@light
def shared_scaler(sample: Array, low: Array, high: Array, config: Config) -> Scaler:
    """From some rows of [x, aux], and each column's ends."""
    return fit_scaler(jnp.vstack([sample, low, high]), ranks=config.scaling == "ranks")


def _bins(z: Array, config: Config) -> Array:
    # A wrong null makes the draw less thrifty, and no less valid.
    mean, sd = config.stated_null
    return importance.size_bins(steps.Null(mean, sd).standardise(z), config.alternative)  # type: ignore[arg-type]


def tally(z: Array, fold: Array, where: Array, config: Config) -> Int[Array, "folds bins"]:
    """What the draw needs to know of these rows."""
    return importance.tally(_bins(z, config), fold, where, config.folds)


def drawn(
    salt: Array, tallies: Array, z: Array, fold: Array, numbers: Array, room: int, config: Config
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """How many tests each row stands for, 0 if not drawn; and if it would be whatever its z."""
    chances, even = importance.chances(tallies, room, config.alternative)
    lot, chance = importance.lots(numbers, salt), chances[fold, _bins(z, config)]
    return jnp.where(lot < chance, 1 / chance, 0).astype(z.dtype), lot < even


def pooled(
    key: PRNGKeyArray, z: Array, design: Design, status: Array, config: Config
) -> tuple[Pool, Int[Array, " n"]]:
    """At most ``max_tests`` of the tests, in their order; and the fold of every test."""
    real, room = design.real, config.max_tests
    own, numbers = draws(key, real.sum()), jnp.cumsum(real)
    groups = numbers if design.groups is None else design.groups
    fold = salted_folds(own.fold_salt, groups, real, config.folds)
    rows = first_rows(real, len(z))[own.scaler_ranks]
    parts = [design.fill(part, part[rows[:1]]) for part in (design.x, design.aux)]
    low, high = (jnp.hstack([end(part, 0) for part in parts]) for end in (jnp.min, jnp.max))
    scaler = shared_scaler(jnp.hstack([part[rows] for part in parts]), low, high, config)
    sizes = jnp.zeros(config.folds, jnp.int32).at[fold].add(real.astype(jnp.int32))
    design = design._replace(groups=groups, where=real, fold=fold)
    if room is not None and len(z) > room:
        tallies = tally(z, fold, real, config)
        counts, plain = drawn(own.lot_salt, tallies, z, fold, numbers, room, config)
        kept = real & (counts > 0)
        whole = z, design._replace(counts=counts, plain=plain)
        rows = first_rows(kept, room)
        z, design = jax.tree.map(lambda column: column[rows], whole)
        design = design._replace(where=jnp.arange(room) < kept.sum())
    return Pool(own.learning_key, z, design, status, scaler, sizes), fold
