"""Masking (Lei and Fithian 2018; Chao and Fithian 2021): hide which of a pair a p-value is."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfinv, ndtri
from jaxtyping import Array, Bool, Float, Int

from neurt_jax.steps.common.arrays import placed
from neurt_jax.steps.common.contracts import Booleans, Integers, Positive, Reals, checked
from neurt_jax.steps.common.tracing import require_static
from neurt_jax.steps.densities.null import Alternative, tail_areas

# The model sees only the cell that a pair falls in, so rounding cannot tell the two
# members apart. Cells are 1.6% wide. The last holds everything under the floor, which is
# the least distance from the end of the blue region that float32 resolves: _FLOOR, or
# _RESOLUTION times the region's gap to 1.
_CELLS_PER_LOG = 64
_FLOOR, _RESOLUTION = 1e-8, 5e-6


@dataclasses.dataclass(frozen=True)
class Mask:
    """A p up to ``red_end`` is red. One in [``blue_start``, ``blue_end``] is blue.

    ``blue_end`` is just under 1, so that a point mass at p = 1 does not mirror onto p = 0.
    """

    red_end: float = 0.5
    blue_start: float = 0.5
    blue_end: float = 0.999

    def __post_init__(self) -> None:
        require_static(mask=self)
        if not 0 < self.red_end <= self.blue_start < self.blue_end <= 1:
            raise ValueError(f"mask needs 0 < red_end <= blue_start < blue_end <= 1; got {self}")

    @property
    def stretch(self) -> float:
        """How many times likelier a null is to be blue than red: zeta."""
        return (self.blue_end - self.blue_start) / self.red_end

    @property
    def shares(self) -> tuple[float, float]:
        """The null probabilities of red and of blue, given the pair."""
        return 1 / (1 + self.stretch), self.stretch / (1 + self.stretch)


class Regions(Mask):
    """A ``Mask`` whose ``red_end`` may be traced, as when it follows the true count of tests."""

    def __post_init__(self) -> None:
        """Traced values cannot be checked."""


class View(NamedTuple):
    """All that a model may know of the statistics."""

    candidates: Float[Array, "n 2"]
    """The z of the red and the blue member; for an unmasked test, its own z twice."""
    masked: Bool[Array, " n"]


@checked(pools=False, z=Reals("n"), alternative=Alternative)
def mask_tests(
    z: Float[Array, " n"], mask: Mask, alternative: Alternative = "two-sided"
) -> tuple[View, Bool[Array, " n"]]:
    """Split standardised z into the first view and the secret: which tests are red.

    A blue p is paired with the red value (blue_end - p) / zeta. Rounded or discrete statistics
    must go through `spread_ties` first.

    Args:
        z: Standardised statistics.
        mask: The red and blue regions of p.
        alternative: The side on which signals lie.

    Returns:
        The `View`, and whether each test is red.

    Examples:
        >>> view, red = mask_tests(jnp.array([3.0, 0.1]), Mask())
        >>> view.masked.tolist(), red.tolist()
        ([True, True], [True, False])
    """
    p, complement = tail_areas(z, alternative)
    gap = 1 - mask.blue_end
    red = p <= mask.red_end
    # Rounded p-values fall on the very end of the region, which must count as inside.
    blue = ~red & (p >= mask.blue_start) & (complement >= gap * (1 - 1e-5))
    folded = jnp.where(red, p, (complement - gap) / mask.stretch)
    floor = jnp.maximum(_FLOOR, _RESOLUTION * gap / mask.stretch)
    depth = jnp.log(mask.red_end / jnp.clip(folded, floor, mask.red_end))
    folded = mask.red_end * jnp.exp(-(jnp.floor(depth * _CELLS_PER_LOG) + 0.5) / _CELLS_PER_LOG)
    blue_complement = gap + mask.stretch * folded
    if alternative in ("less", "greater"):
        pair = jnp.stack([-ndtri(folded), ndtri(blue_complement)], axis=1)
        pair = pair if alternative == "greater" else -pair
    else:
        pair = jnp.stack([-ndtri(folded / 2), 2**0.5 * erfinv(blue_complement)], axis=1)
        if alternative == "two-sided":
            pair = jnp.where(z[:, None] < 0, -pair, pair)
    masked = red | blue
    return View(jnp.where(masked[:, None], pair, z[:, None]), masked), red


@checked(pools=False, view=(Reals("n 2"), Booleans("n")), z=Reals("n"), tests=Booleans("n"))
def reveal(view: View, z: Float[Array, " n"], tests: Bool[Array, " n"]) -> View:
    """Unmask ``tests``. This is the only way in which z reaches a model.

    Args:
        view: What is seen so far.
        z: The standardised statistics that were masked.
        tests: Which to unmask.

    Returns:
        The new `View`.

    Examples:
        >>> z = jnp.array([3.0, 0.5])
        >>> reveal(mask_tests(z, Mask())[0], z, z < 1).candidates[1].tolist()
        [0.5, 0.5]
    """
    masked = view.masked & ~tests
    return View(jnp.where(masked[:, None], view.candidates, z[:, None]), masked)


@checked(
    pools=True,
    stage=Integers("n"),
    score=Reals("n"),
    masked=Booleans("n"),
    red=Booleans("n"),
    stretch=Positive(),
)
def masked_qvalues(
    stage: Int[Array, " n"],
    score: Float[Array, " n"],
    masked: Bool[Array, " n"],
    red: Bool[Array, " n"],
    stretch: float | Array,
) -> Float[Array, " n"]:
    """The least estimate (1 + blue) / (zeta red) seen while each red test was still masked.

    Tests leave by ascending ``stage``, then ascending ``score``. Tied tests leave together,
    so the order of the rows plays no part. Other tests have q-value 1.

    Args:
        stage: When each test was unmasked.
        score: Its place within that stage.
        masked: Whether it was masked at the start.
        red: Whether it is red.
        stretch: zeta, the mask's ``stretch``.

    Returns:
        The least alpha at which each test is a discovery.

    Examples:
        >>> red = jnp.ones(4, bool)
        >>> masked_qvalues(jnp.zeros(4, int), jnp.arange(4.0), red, red, 1.0).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    stage, score, order = jax.lax.sort(
        (stage, score, jnp.arange(len(score))), num_keys=2, is_stable=False
    )
    red, blue = (masked & red)[order], (masked & ~red)[order]
    reds, blues = (
        jax.lax.cumsum(colour.astype(int), reverse=True).astype(score.dtype)
        for colour in (red, blue)
    )
    opens_tie = jnp.append(True, (stage[1:] != stage[:-1]) | (score[1:] != score[:-1]))
    estimate = jnp.where(opens_tie, (1 + blues) / (stretch * reds), jnp.inf)
    qvalue = jnp.where(red, jnp.minimum(jax.lax.cummin(estimate), 1), 1)
    return placed(jnp.zeros_like(qvalue), order, qvalue)
