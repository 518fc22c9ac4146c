"""How long training runs: a budget, and the sizes that it gives for a count of tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neurt_jax.steps.common.folds import Count

_MIN_STEPS = 100  # Few tests make few batches, but Adam needs this many steps to settle.
_BUDGETED_EPOCHS = 10  # Under a limit on steps, how often the held-out loss is checked.
_FEW_TESTS = 1000  # Up to here the paper's batches are small.


class Budget(NamedTuple):
    """How long training runs.

    Attributes:
        epochs: Passes over the training tests.
        batch_size: Tests in a step; None for the paper's 10, or 60 above 1,000 tests.
        max_steps: Most steps; None for no limit. Under a limit, at least 100 if it allows.
        validation_fraction: The share of the training tests that picks the best epoch and penalty.
        epoch_share: Of the epochs that the fields above give, the share that is run.
        step_share: Likewise, of the steps in each epoch. This field alone may be traced.
        batch_share: The largest share of the training tests in a batch. It does not change the
            count of steps.
    """

    epochs: int = 60
    batch_size: int | None = 512
    max_steps: int | None = 700
    validation_fraction: float = 0.0
    epoch_share: float = 1.0
    step_share: float | Array = 1.0
    batch_share: float = 1.0


class Schedule(NamedTuple):
    """The sizes of a training run."""

    epochs: int
    steps_per_epoch: Count
    batch_size: Count
    validation: Count
    """Tests set aside from each training part."""


def steps_in_epoch(budget: Budget, tests: Count, folds: int) -> Count:
    """The budget's share of the schedule's; static if that share and the count of tests are."""
    factors = budget.step_share, plan_training(budget, tests, folds).steps_per_epoch
    xp = jnp if any(isinstance(factor, jax.Array) for factor in factors) else np
    share, steps = (xp.asarray(factor, np.float32) for factor in factors)
    return xp.ceil(share * steps).astype(int)


def most_steps_in_epoch(budget: Budget, rows: int, folds: int) -> int | None:
    """Whichever of these rows are tests; None if the budget's share of steps is traced."""
    if isinstance(budget.step_share, jax.Array):
        return None
    return max(int(steps_in_epoch(budget, n, folds)) for n in (rows, min(rows, _FEW_TESTS)))


def plan_training(budget: Budget, tests: Count, folds: int) -> Schedule:
    """The schedule for this many tests; static if their count is. One fold holds nothing out."""
    xp = jnp if isinstance(tests, jax.Array) else np

    def share_of(count: Count, share: float) -> Count:
        return xp.maximum(xp.round(share * xp.asarray(count, float)).astype(int), int(share > 0))

    part = tests - tests // folds if folds > 1 else tests
    validation = share_of(part, budget.validation_fraction)
    batch_size = budget.batch_size or xp.where(tests <= _FEW_TESTS, 10, 60)
    batch_size = xp.maximum(xp.minimum(batch_size, part - validation), 1)
    epochs, per_epoch = budget.epochs, xp.maximum(-(-(part - validation) // batch_size), 1)
    if budget.max_steps is not None:
        steps = xp.clip(epochs * per_epoch, min(_MIN_STEPS, budget.max_steps), budget.max_steps)
        epochs = min(epochs, _BUDGETED_EPOCHS, budget.max_steps)
        per_epoch = steps // epochs
    batch_size = xp.minimum(batch_size, share_of(part - validation, budget.batch_share))
    return Schedule(max(round(budget.epoch_share * epochs), 1), per_epoch, batch_size, validation)
