"""What a table's other columns say of its p-values."""

import numpy as np

from neurt_jax.checks import counting
from neurt_jax.checks.relation import Relation, falls_both_ways, relate, side_by_sign
from neurt_jax.inputs.thinning import thinned
from neurt_jax.meaning import names
from neurt_jax.meaning.finding import Finder
from neurt_jax.meaning.layouts import Layout

_SAMPLE = 4000


class Witnesses:
    """Finds the columns that go with a p, and compares them on a sample of the ``kept`` rows."""

    def __init__(self, finder: Finder, layout: Layout, kept: np.ndarray) -> None:
        self.finder, self.layout, self.kept = finder, layout, kept
        self.sample = thinned(np.flatnonzero(kept), _SAMPLE)

    def p_candidates(self) -> list[str]:
        """The columns that may hold raw p-values."""
        columns = self.finder.names
        if own := names.present(self.layout.p, columns):
            # Harmonised GWAS files carry every optional column, some with nothing in them.
            return [min(own, key=lambda n: np.isnan(self.finder.glance(n, self.sample)).sum())]
        return names.present(names.P_NAMES, columns) or [
            name
            for name in names.with_role("p", columns)
            if not np.isnan(self.finder.glance(name, self.sample)).all()
        ]

    def beside(self, p_name: str, role: str, own: tuple[str, ...]) -> str | None:
        """The column of this role that goes with a p, and has values."""
        columns = self.finder.names
        found = [names.sibling(p_name, role, columns)]
        if names.present(self.layout.p, [p_name]):
            found = [*names.present(own, columns)]
        elif found == [None] and len(names.with_role("p", columns)) == 1:
            found = [*only] if len(only := names.with_role(role, columns)) == 1 else []
        shares = [(np.isnan(self.finder.glance(n, self.sample)).mean(), n) for n in found if n]
        return min(shares, key=lambda pair: round(pair[0], 2))[1] if shares else None

    def signs(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """A column of effects, with ratios as their logs."""
        values = self.finder.numbers(name) if rows is None else self.finder.glance(name, rows)
        if names.present(names.RATIO_NAMES, [name]) and not (values < 0).any():
            with np.errstate(divide="ignore"):
                return np.log(values)
        return values

    def relation(
        self, p_name: str, log_p: np.ndarray, effect: str | None, se: str | None
    ) -> tuple[Relation | None, str | None]:
        """How p relates to the other columns, and the column that showed it."""
        p, rows, found = np.exp(log_p[self.sample]), self.sample, []
        effect = effect or self.beside(p_name, "effect", self.layout.effect)
        se = se or self.beside(p_name, "se", self.layout.se)
        # With several p, a lone statistic may belong to any of them.
        if names.present(self.layout.p, [p_name]) or len(self.p_candidates()) == 1:
            own = self.layout.stat if self.layout.name else names.Z_NAMES + names.T_NAMES
            stats = names.present(own, self.finder.names)[:1]
            found = [(relate(p, self.finder.glance(name, rows)), name) for name in stats]
        if effect and se:
            with np.errstate(divide="ignore", invalid="ignore"):
                t = self.signs(effect, rows) / self.finder.glance(se, rows)
            found.append((relate(p, t), effect))
        if effect and (side := side_by_sign(p, self.signs(effect, rows))):
            found.append((side, effect))
        vague = {"loose": 1, "unrelated": 2, None: 3}
        return min(found, key=lambda pair: vague.get(pair[0], 0), default=(None, None))

    def effect_of_two_sided(self, p_name: str, log_p: np.ndarray) -> str | None:
        """The effect that goes with a p, if it shows that p to be two-sided."""
        effect, p = self.beside(p_name, "effect", self.layout.effect), np.exp(log_p[self.sample])
        return effect if effect and falls_both_ways(p, self.signs(effect, self.sample)) else None

    def adjusted(self, p_name: str) -> str | None:
        """The adjusted column that goes with a p."""
        found = names.with_role("adjusted", self.finder.names)
        alone = len(found) == 1 and len(names.with_role("p", self.finder.names)) == 1
        return found[0] if alone else names.sibling(p_name, "adjusted", self.finder.names)

    def count(self, log_p: np.ndarray, adjusted: str) -> counting.Count | None:
        """How many tests the adjusted column was computed from."""
        p = np.where(self.kept, np.exp(log_p), np.nan)
        rows = counting.strongest(p)
        values = self.finder.glance(adjusted, rows)
        known = ~np.isnan(values)
        bonferroni = self.layout.name == "Seurat" or "bonf" in adjusted.casefold()
        return counting.count_tests(p[rows][known], values[known], bonferroni=bonferroni)
