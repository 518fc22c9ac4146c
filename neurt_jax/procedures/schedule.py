"""How long training runs, for a count of tests that may be traced."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurt_jax.procedures.config import Config
from neurt_jax.steps.common.sampling import Count
from neurt_jax.steps.training.loop import Schedule

_LEARNING_RATE = 0.03  # Tuned on `SCENARIOS`.
_MIN_STEPS = 100  # Few tests make few batches, but Adam needs this many steps to settle.
_BUDGETED_EPOCHS = 10  # Under a step budget, how often the held-out loss is checked.


def plan_training(config: Config, slots: Count, features: int, effort: float = 1.0) -> Schedule:
    """Epochs, steps and batches for a sample of this size; static if ``slots`` is."""
    xp: ModuleType = jnp if isinstance(slots, jax.Array) else np
    part = slots - slots // config.folds
    validation = xp.round(config.validation_fraction * part).astype(int)
    validation = xp.maximum(validation, int(config.validation_fraction > 0))
    batch_size = config.batch_size or xp.where(slots <= 1000, 10, 60)
    if features == 1 and config.batch_size == Config.batch_size:
        batch_size //= 2  # A curve takes fewer tests to pin down. Tuned on bumps, steps and waves.
    batch_size = xp.maximum(xp.minimum(batch_size, part - validation), 1)
    epochs, per_epoch = config.epochs, xp.maximum(-(-(part - validation) // batch_size), 1)
    if config.max_steps is not None:
        steps = xp.clip(epochs * per_epoch, min(_MIN_STEPS, config.max_steps), config.max_steps)
        epochs = min(epochs, _BUDGETED_EPOCHS, config.max_steps)
        per_epoch = steps // epochs
    sizes = per_epoch, batch_size, validation
    return Schedule(max(round(effort * epochs), 1), *(sizes if xp is jnp else map(int, sizes)))


def default_optimizer(schedule: Schedule) -> optax.GradientTransformation:
    """Adam with a cosine decay. Optax's own schedule needs a static count of steps."""
    steps = schedule.epochs * schedule.steps_per_epoch
    return optax.adam(lambda step: _LEARNING_RATE * (1 + jnp.cos(jnp.pi * step / steps)) / 2)
