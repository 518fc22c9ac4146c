"""What a point mass of p-values means. Arrays and tables share this."""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.decisions import Decision, Doubtful
from neurt_jax.analysis.inputs.pvalues import PValues
from neurt_jax.analysis.inputs.statistics import ONE_SIDED, Statistic
from neurt_jax.analysis.inputs.zeros import FINEST, Zeros
from neurt_jax.options import Blank, options

_FEWEST, _FEWEST_TESTS = 5, 20
_HALF, _HALF_SHARE = (0.499, 0.5 + 1e-9), 0.1
_FLOORS = FINEST, 0.1
# A floor's width as a ratio, its fewest tests, and how many times fuller it is than the next such
# stretch. The wide one is for programs that permute some tests more often than others.
_FLOOR_SHAPES = (1 + 1e-9, _FEWEST, 2), (1.9, 15, 3)
_CHANCE = 1e-4
_NEAR_ZERO, _FOLDED_SHARE = 0.5, 0.08


class PointMasses(NamedTuple):
    """p-values with their point masses read."""

    p: PValues
    floor: np.ndarray | None
    decisions: tuple[Decision, ...]
    no_tests: np.ndarray | None
    """The zeros that nothing explains."""

    def onto(self, statistic: Statistic, *, sized: bool = False) -> Statistic:
        """A statistic that was made from these p, with what is known of them.

        It is ``sized`` if an effect and its standard error make up for what a floor hides.
        """
        sizeless = (
            "the strongest tests are tied at the least p that the program can give, which does "
            "not tell how large their effects are"
        )
        if self.no_tests is not None:
            statistic = statistic.without("p = 0 looks like a placeholder", self.no_tests)
            statistic = statistic._replace(
                warnings=(*statistic.warnings, self._about_zeros(self.no_tests))
            )
        return statistic._replace(
            remarks=(*statistic.remarks, *self.p.remarks),
            noted=(*statistic.noted, *self.p.notes),
            floor=self.floor,
            reading=(*statistic.reading, *self.decisions),
            why_no_effects=statistic.why_no_effects
            or ("" if self.floor is None or sized else sizeless),
        )

    def _about_zeros(self, rows: np.ndarray) -> str:
        least = np.exp(np.nanmin(self.p.log, initial=0))
        next_p = f" (the least is {least:.2g})" * bool(least < 1)
        return (
            f"p is 0 in {rows.sum():,} of the rows, but the other p-values do "
            f"not run down towards 0{next_p}, so those rows were left untested. "
            "Write NA where no test was run. If they are tests, say what 0 stands for with "
            + options(zeros_under=Blank("P"))
        )


def read_point_masses(zeros: Zeros) -> PointMasses:
    """Read those at 0.5 and at the least p, once the unexplained zeros are out of the way."""
    read, decisions = zeros.p, []
    if zeros.unexplained is not None:
        read = read._replace(log=np.where(zeros.unexplained, np.nan, read.log))
    if (tied := at_boundary(np.exp(read.log))) is not None:
        note = "at the boundary, so p = 0.5 was read as 1"
        read = read._replace(log=np.where(tied, 0, read.log), notes=(*read.notes, (note, tied)))
        why = f"{tied.sum():,} tests are there and none is above, as a test at a boundary gives"
        what = "p = 0.5 means no evidence, and was read as 1"
        decisions.append(Doubtful("point mass", what, why))
    if (floor := at_floor(p := np.exp(read.log))) is not None:
        what = f"p = {p[floor].max():.3g} means at most that"
        why = f"{floor.sum():,} tests are at this floor, as permutations or rounding give"
        decisions.append(Doubtful("point mass", what, why))
    return PointMasses(read, floor, tuple(decisions), zeros.unexplained)


def at_boundary(p: np.ndarray) -> np.ndarray | None:
    """The rows at 0.5, if p ends there in a point mass, as in a test of a variance against 0."""
    tied = (p >= _HALF[0]) & (p <= _HALF[1])
    # The nearer of two tails also ends at 0.5, and rounding alone may tie a tenth of them there.
    least = max(_FEWEST, _HALF_SHARE * np.sum(p >= 0), 2 * np.sum((p > 0.35) & (p < _HALF[0])))
    return tied if tied.sum() >= least and not (p > _HALF[1]).any() else None


def at_floor(p: np.ndarray) -> np.ndarray | None:
    """The rows at the least p, if more are there than the p just above it and chance explain."""
    known = p[~np.isnan(p)]
    if len(known) < _FEWEST_TESTS or not _FLOORS[0] <= (least := known.min()) <= _FLOORS[1]:
        return None
    for width, fewest, times in _FLOOR_SHAPES[::-1]:
        tied = p <= least * width
        count, above = tied.sum(), np.sum((p > least * width) & (p <= 2.01 * least * width))
        by_chance = special.pdtrc(count - 1, len(known) * least * width)
        if count >= fewest and count > times * above and by_chance < _CHANCE:
            return tied
    return None


def unfolded(statistic: Statistic, *, top_hits: bool = False) -> Statistic:
    """z with one sign only, read as unsigned. A null would give both signs near zero."""
    z, side = statistic.z[~np.isnan(statistic.z)], statistic.alternative
    if side == "unsigned" or len(z) < _FEWEST_TESTS or ((z < 0).any() and (z > 0).any()):
        return statistic
    near = np.sum((np.abs(z) < _NEAR_ZERO) & (z != 0))
    # A one-sided z may be cut at zero, or its rows kept for pointing the right way.
    cut = side in ONE_SIDED and (top_hits or np.mean(z == 0) > 0.25)
    if cut or near < max(3, _FOLDED_SHARE * np.sum(z != 0)):
        return statistic
    why = f"no z is {'negative' if z.max() > 0 else 'positive'}, so they are absolute values"
    reading = (*statistic.reading, Doubtful("sign", "unsigned, with two-sided p", why))
    return statistic._replace(alternative="unsigned", reading=reading)
