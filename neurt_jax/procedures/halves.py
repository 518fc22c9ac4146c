"""Which tests each of the weighted rule's networks learns from.

A fold's weights need two networks, one for each half of the other folds: each half then shows how
well the other's network predicts. With the folds on a circle, a half is an arc. If their number is
odd, the arc that follows one fold is the arc that precedes another, so one network serves both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Halves(NamedTuple):
    """The arcs for this many folds. Each fold has two places on the circle, and a test has one."""

    folds: int

    @property
    def _is_shared(self) -> bool:
        # With three folds, a network that served two would have none left to be checked on.
        return self.folds % 2 == 1 and self.folds > 3

    @property
    def networks(self) -> int:
        """How many there are. The first ``folds`` of them learn from the arc after each fold."""
        return self.folds if self._is_shared else 2 * self.folds

    def serving(self, fold: Int[Array, ""]) -> Int[Array, " 2"]:
        """The networks of the arcs after and before a fold."""
        before = (fold + self.folds // 2) % self.folds if self._is_shared else fold + self.folds
        return jnp.stack([fold, before])

    def is_training(self, network: Int[Array, ""], place: Int[Array, " n"]) -> Bool[Array, " n"]:
        """The tests of a network's arc."""
        length = self.folds - 1
        start = 2 * network + 2 + length * (network // self.folds)
        return (place - start) % (2 * self.folds) < length

    def is_served(self, network: Int[Array, ""], place: Int[Array, " n"]) -> Bool[Array, " n"]:
        """The tests that a network weights, and so must learn nothing from."""
        return (self.serving(place // 2) == network).any(0)
