"""The mirror estimate of a rule's FDP, which counts large p; and whether they can be trusted."""

import dataclasses

import numpy as np
from scipy import special

from neurt_jax import steps
from neurt_jax.analysis.checks.limits import CHANCE, use_weighted
from neurt_jax.blocks import by_blocks
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.mirror import Mirror

_EXCESS = 1.25  # The estimate counts some signals as nulls; allow it this multiple of alpha.
_SIGMAS = 3.0
_SHRINK = 0.9
_STEPS_IN_THRESHOLD = 4  # The p that are counted must span this many steps of any rounding.
_LEAST_WIDTH = 0.02  # Of the range of p in which ties are sought.
# Under a null and its signals, p are about as dense in the first range as in the second.
_LARGEST, _MIDDLE, _LEAST_DENSITY = (0.95, 1.0), (0.4, 0.8), 0.5


def mirror_fdp(mirror: Mirror, lfdr: np.ndarray, rejected: np.ndarray, stretch: float) -> float:
    """Estimate the false discovery proportion of ``rejected`` without trusting f1 or the prior.

    A null p is as likely to be large as small. So the tests with a large p that would have
    been rejected had it been its small mirror image number as many as the rejected nulls.
    Rejected tests with a large p count as false outright.
    """
    if not rejected.any():
        return 0.0
    partners = np.sum(mirror.partner_lfdr <= lfdr[rejected].max())
    return _estimate(partners / stretch, np.asarray(mirror.small)[rejected])


def weighted_mirror_fdp(
    p: np.ndarray, weight: np.ndarray, rejected: np.ndarray, mask: steps.Mask
) -> float:
    """The same for the weighted rule, which ranks by p / weight in place of the lfdr."""
    if not rejected.any():
        return 0.0
    level = (p[rejected] / weight[rejected]).max()

    def is_partner(p: np.ndarray, weight: np.ndarray) -> np.ndarray:
        blue = (p > mask.blue_start) & (p <= mask.blue_end)
        return blue & ((mask.blue_end - p) / mask.stretch / weight <= level)

    return _estimate(
        by_blocks(is_partner, p, weight).sum() / mask.stretch, p[rejected] <= mask.red_end
    )


def _estimate(nulls: float, small: np.ndarray) -> float:
    """Of discoveries, given which have a small p and how many of those are thought null."""
    return min(float((nulls + np.sum(~small)) / len(small)), 1.0)


def has_fine_large_p(p: np.ndarray, threshold: float) -> bool:
    """Whether p within about ``threshold`` of 1 are as many as the nulls that are as near to 0.

    Rounding and discrete tests move them to 1 itself, or to values too far from it to be counted.
    """
    width = max(2 * threshold, _LEAST_WIDTH)
    large = p[p > 1 - width]
    ties = np.unique(large, return_counts=True)[1].max(initial=0)
    # A pair may be a row that is listed twice. Larger ties tell the step of the rounding.
    step = width * ties / len(large) if ties > 2 else 0
    return _STEPS_IN_THRESHOLD * step <= threshold and not _lacks_largest_p(p)


def _lacks_largest_p(p: np.ndarray) -> bool:
    (largest, width), (middle, middle_width) = (
        (int(np.sum((p > low) & (p <= high))), high - low) for low, high in (_LARGEST, _MIDDLE)
    )
    share = _LEAST_DENSITY * width / (_LEAST_DENSITY * width + middle_width)
    return bool(special.bdtr(largest, largest + middle, share) < CHANCE)


def check_large_p(p: np.ndarray) -> list[str]:
    """Warn the masked rule's user if p near 1 are too few to stand for the nulls near 0."""
    if not _lacks_largest_p(p):
        return []
    return [
        "p-values near 1 are far fewer than those in the middle, as when each p is the mean of "
        "several. The masked rule counts false discoveries by the p near 1, so its guarantee does "
        f"not hold and its FDR can be far above alpha; {use_weighted()}"
    ]


def clear_of_wrong_side(config: Config, p: np.ndarray) -> Config:
    """Shrink the default mask of a one-sided test if there are effects on the other side.

    They have p near 1, and would count as false discoveries. The guarantee holds, since the
    choice rests only on tests beyond the end of either mask, which are never hidden.
    """
    if config.mask is not None or config.alternative not in ("less", "greater"):
        return config
    mask = config.mask_for(len(p))
    # A point mass at exactly 1 comes of discreteness, and is outside the mask already.
    beyond = int(np.sum((p > mask.blue_end + 1e-7) & (p < 1 - 1e-12)))
    if special.bdtrc(beyond - 1, len(p), 1 - mask.blue_end) > CHANCE:
        return config
    return config.replace(mask=steps.Mask(*(_SHRINK * end for end in dataclasses.astuple(mask))))


def check_mirror(estimate: float, discoveries: int, alpha: float) -> list[str]:
    """Warn if the posterior rule's mirror estimate is clearly above alpha."""
    expected = _EXCESS * alpha * discoveries
    if estimate * discoveries <= expected + _SIGMAS * expected**0.5 + 1:
        return []
    return [
        f"the mirror estimate of the false discovery proportion is {estimate:.2f}, clearly above "
        f"alpha = {alpha:g}, so the model does not fit; {use_weighted()}"
    ]
