"""Score held-out tests again, with one covariate's values taken from other tests."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neurt_jax import steps
from neurt_jax.analysis.records import Analysis
from neurt_jax.procedures.learning import Observed, log_likelihood_ratio
from neurt_jax.procedures.model import FoldParts, Model
from neurt_jax.runtime import programs

_PROMISING = 3.0  # A subsample favours tests with |z| beyond about this.


def _scale(model: Model, features: Array) -> Array:
    return model.scaler(features.astype(model.dtype))


def _log_likelihood(
    model: Model, z: Array, features: Array, pool: Array, donors: Array, swapped: Array
) -> Array:
    """Of tests laid out as (folds, rows), each by its own fold's network alone."""

    def one_fold(parts: FoldParts, z: Array, features: Array, donors: Array) -> Array:
        log_beta, tilt = model.prior_of_fold(
            parts, jnp.where(swapped[None], pool[donors], features)
        )
        ratio = log_likelihood_ratio(
            model, Observed(model.null.standardise(z.astype(features.dtype))), tilt
        )
        return steps.log_marginal_likelihood(log_beta, ratio)

    return jax.vmap(one_fold)(model.fold_parts, z, features, donors)


def subsample(
    result: Analysis, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About ``most`` of the tested rows, and how many each stands for.

    Likely signals carry the information, and are favoured by their z alone: a choice that looked
    at the covariates would bias every test of them.
    """
    p = result.p[result.tested]
    promise = 1 / (1 + p * np.exp(_PROMISING**2 / 2))
    interest = 1 + promise / promise.mean()
    chance = np.minimum(most * interest / interest.sum(), 1) if len(p) > most else np.ones(len(p))
    rows = np.flatnonzero(rng.random(len(p)) < chance)
    return rows, 1 / chance[rows]


class Rescorer:
    """The log likelihoods of some tested ``rows``, with values borrowed from those of ``pool``."""

    def __init__(self, result: Analysis, rows: np.ndarray, pool: np.ndarray) -> None:
        assert result.model is not None
        model, matrix = (
            result.model.replace(encoding=None, calibration=None),
            result.covariates.matrix,
        )
        folds = model.config.folds
        # A saved model has seen none of these tests, so any fold will do.
        fold = np.arange(len(rows)) % folds if result.fold is None else result.fold[rows]
        members = [np.flatnonzero(fold == number) for number in range(folds)]
        # Widths come in powers of two's halves, so that several callers share a program.
        longest = max(*map(len, members), 64)
        unit = 2 ** (longest.bit_length() - 3)
        width = -(-longest // unit) * unit
        self._layout = np.stack(
            [np.pad(member_rows, (0, width - len(member_rows))) for member_rows in members]
        )
        self._place = np.empty(len(rows), int)
        for number, member_rows in enumerate(members):
            self._place[member_rows] = number * width + np.arange(len(member_rows))
        both = matrix[np.concatenate([rows, pool])]
        scaled = np.asarray(programs.call(_scale, (), model, both))
        self.scaled, self.owners = scaled[: len(rows)], np.array(result.covariates.owners)
        z = result.z[result.tested][rows][self._layout]
        fixed = jax.device_put((model, z, self.scaled[self._layout], scaled[len(rows) :]))
        changing = self._layout, self.owners == ""
        self._program = programs.program(_log_likelihood, (), *fixed, *changing)
        self._fixed = jax.tree.leaves(fixed)
        self.whole = self(None, np.zeros(len(rows), int))

    def __call__(self, covariate: str | None, donors: np.ndarray) -> np.ndarray:
        """Each row's log likelihood, when its ``covariate`` is that of its donor in the pool."""
        log_likelihood = self._program(*self._fixed, donors[self._layout], self.owners == covariate)
        return np.asarray(log_likelihood, float).ravel()[self._place]
