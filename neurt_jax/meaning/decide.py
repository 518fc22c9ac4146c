"""What a table's statistic means. Names suggest it, and the other columns must agree."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.checks.relation import Relation, relate
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.inputs.pvalues import PValues, read_logged_p_values, read_p_values
from neurt_jax.inputs.statistics import ONE_SIDED, Statistic, from_log_p, from_z
from neurt_jax.meaning import names
from neurt_jax.meaning.finding import Finder
from neurt_jax.meaning.layouts import Layout
from neurt_jax.meaning.view import Witnesses
from neurt_jax.steps.densities.null import Alternative

_MAX_UNSIGNED = 0.01  # If more effects than this share are missing, signs are not used.
_ONE_SIGN, _ONE_SIGN_TESTS = 0.995, 100
_SIGNED = ("two-sided", "conservative", "loose", "halved")


class Wishes(NamedTuple):
    """What the user said of the statistic; None where nothing was said."""

    z: str | None = None
    p: str | None = None
    effect: str | None = None
    se: str | None = None
    alternative: Alternative | None = None
    seed: int = 0


class Reader:
    """Reads the statistic of one table, among the rows that are ``kept``."""

    def __init__(
        self, finder: Finder, layout: Layout | None, wishes: Wishes, kept: np.ndarray
    ) -> None:
        self.finder, self.wishes, self.kept = finder, wishes, kept
        self.layout = layout or Layout("", (), ())
        self.side: Alternative = wishes.alternative or "two-sided"
        self.said: list[str] = []
        self.source = ""
        self.effect: str | None = wishes.effect and finder.column(wishes.effect).name
        self.se: str | None = wishes.se and finder.column(wishes.se).name
        self.others = Witnesses(finder, self.layout, kept)

    def statistic(self) -> Statistic:
        """The tests, from the columns that the user named or else the best guess."""
        z, p = self.wishes.z, self.wishes.p
        if z is not None and p is not None:
            raise InputError("give only one of --z and --p")
        if z is not None:
            return self._from_z(self.finder.column(z).name)
        if p is not None:
            return self._from_p(self.finder.column(p).name)
        if len(sides := names.present(self.layout.sides, self.finder.names)) == 2:
            return self._from_both_sides(*sides)
        z, candidates = self.finder.first(names.Z_NAMES), self.others.p_candidates()
        if z is not None and not self.layout.name:
            return self._from_z_or_p(z, candidates[0]) if len(candidates) == 1 else self._from_z(z)
        if len(candidates) != 1:
            raise self._cannot_tell(candidates)
        return self._from_p(candidates[0])

    def _cannot_tell(self, candidates: list[str]) -> InputError:
        columns = self.finder.names
        problem = "cannot tell which column holds the statistic; name it with --z or --p"
        others = names.with_role("adjusted", columns) + names.with_role("posterior", columns)
        if others and not candidates:
            problem = (
                f"the table has no raw p-values, only {listing(others)}, which are already "
                "adjusted; export the raw ones, or name the statistic with --z or --p"
            )
        return InputError(f"{problem}. The columns are {listing(columns)}")

    def _from_z(self, name: str) -> Statistic:
        own = self.layout.side if names.present(self.layout.stat, [name]) else "two-sided"
        side, self.source = self.wishes.alternative or own, name
        z = self.finder.numbers(name)
        self.said.append(f"{'one-sided z' if side in ONE_SIDED else 'z'} from {quote(name)}")
        self.se = self.se or self.finder.first(self.layout.se)
        if self.effect is not None:
            self.said.append(f"the sign of {quote(self.effect)}")
            return from_z(z, side, self.others.signs(self.effect), self.wishes.seed)
        return from_z(z, side)

    def _from_z_or_p(self, z_name: str, p_name: str) -> Statistic:
        """An exact p beats a rough z, and an exact z beats a rounded p."""
        z, p = (self.finder.glance(name, self.others.sample) for name in (z_name, p_name))
        if np.isnan(p).sum() > np.isnan(z).sum():
            return self._from_z(z_name)
        relation = relate(np.exp(self._read_p(p_name).log[self.others.sample]), z)
        if relation == "unrelated":
            raise InputError(
                f"columns {quote(z_name)} and {quote(p_name)} do not describe the same tests; "
                "name the one to use with --z or --p"
            )
        finer = len(np.unique(np.abs(z))) > 1.2 * len(np.unique(p))
        normal = np.nanmax(np.abs(p - 2 * special.ndtr(-np.abs(z))), initial=0) < 0.006
        if relation is None or (relation == "two-sided" and normal and finer):
            return self._from_z(z_name)
        self.effect = self.effect or z_name
        return self._from_p(p_name)

    def _from_both_sides(self, less: str, greater: str) -> Statistic:
        if self.side in ONE_SIDED:
            return self._from_p(less if self.side == "less" else greater)
        low, high = (self._read_p(name).log for name in (less, greater))
        self.source = less
        self.said.append(f"z from twice the smaller of {quote(less)} and {quote(greater)}")
        log_p = np.minimum(np.minimum(low, high) + math.log(2), 0)
        signs = np.sign(np.exp(low) - np.exp(high))
        return from_log_p(log_p, "two-sided", signs, less, self.wishes.seed)._replace(raw=True)

    def _read_p(self, name: str) -> PValues:
        column, base = self.finder.column(name), names.log_base(name)
        if base is None:
            return read_p_values(column, self.finder.decimal)
        read = read_logged_p_values(column, math.e if base == "e" else 10, self.finder.decimal)
        if base == "" and not self.layout.name:
            # The name leaves the base open, so a statistic beside it may settle it.
            natural = read.log / math.log(10)
            if self.others.relation(name, natural, self.effect, self.se)[0] in (
                "two-sided",
                *ONE_SIDED,
            ):
                return PValues(natural, (f"{quote(name)} holds natural logs",))
            return read._replace(remarks=(f"took the logs in {quote(name)} to be of base 10",))
        return read

    def _refuse_other_quantities(self, name: str) -> None:
        if names.role(name) == "posterior":
            raise InputError(
                f"column {quote(name)} holds s-values or posterior probabilities, which are not "
                "p-values and already allow for multiple testing; export the raw p-values"
            )
        if names.present(self.layout.minima, [name]):
            raise InputError(
                f"each p in {quote(name)} is the minimum of many tests, so it is small even under "
                f"the null; leave out --p, to use {quote(self.layout.p[0])}, which allows for that"
            )

    def _from_p(self, name: str) -> Statistic:
        self._refuse_other_quantities(name)
        read, self.source = self._read_p(name), name
        relation, witness = self.others.relation(name, read.log, self.effect, self.se)
        sides = names.present(self.layout.sides, self.finder.names)
        if name in sides and len(sides) == 2:
            relation, witness = ("less", "greater")[sides.index(name)], None
        elif self.layout.side in ONE_SIDED and names.present(self.layout.p, [name]):
            relation = self.layout.side  # type: ignore[assignment]
        scale = {None: "p", "10": "-log10 p"}.get(names.log_base(name), "-log p")
        source = f"{scale} in {quote(name)}"
        self.se = self.se or self.others.beside(name, "se", self.layout.se)
        if relation in ONE_SIDED:
            statistic = self._one_sided(name, read.log, relation, witness, source)  # type: ignore[arg-type]
        else:
            statistic = self._two_sided(name, read.log, relation, witness, source)
        adjusted = None if names.role(name) == "adjusted" else self.others.adjusted(name)
        return statistic._replace(
            remarks=read.remarks,
            noted=read.notes,
            raw=bool(adjusted) or relation not in (None, "unrelated", "loose"),
            conservative=relation == "conservative",
            cut_from=self.others.count(read.log, adjusted) if adjusted else None,
        )

    def _one_sided(
        self, name: str, log_p: np.ndarray, side: Alternative, witness: str | None, source: str
    ) -> Statistic:
        if self.wishes.alternative not in (None, "unsigned", side):
            raise InputError(
                f"the {source} are one-sided ({side}), so they cannot serve --alternative "
                f"{self.wishes.alternative}; leave that flag out, or name a statistic with --z"
            )
        shown = f", as {quote(witness)} shows" if witness else ""
        self.said.append(f"one-sided {source} ({side}{shown})")
        return from_log_p(log_p, side, name=name)

    def _two_sided(
        self,
        name: str,
        log_p: np.ndarray,
        relation: Relation | None,
        witness: str | None,
        source: str,
    ) -> Statistic:
        own = bool(names.present(self.layout.p, [name])) or bool(
            self.layout.name and not self.wishes.p
        )
        if self.side in ONE_SIDED and self.wishes.p and relation is None:
            self.effect = self.effect or self.others.effect_of_two_sided(name, log_p)
        if (
            self.side in ONE_SIDED
            and self.wishes.p
            and not (self.effect or own or relation in _SIGNED)
        ):
            return self._one_sided(name, log_p, self.side, None, source)
        if relation == "halved":
            log_p, source = (
                np.minimum(log_p + math.log(2), 0),
                f"{source} (doubled, being one tail)",
            )
        if self.effect is None and relation != "unrelated" and (self.layout.name or witness):
            self.effect = self.others.beside(name, "effect", self.layout.effect) or witness
        signs = self._usable_signs(~np.isnan(log_p) & self.kept)
        source = f"{'conservative ' if relation == 'conservative' else ''}two-sided {source}"
        if signs is not None:
            self.said.append(f"z from {source} and the sign of {quote(self.effect)}")
            return from_log_p(log_p, self.side, signs, name, self.wishes.seed)
        if self.side in ONE_SIDED and self.wishes.p and not (self.wishes.effect or witness):
            return self._one_sided(name, log_p, self.side, None, f"p in {quote(name)}")
        if self.side in ONE_SIDED:
            raise InputError(
                f"--alternative {self.side} needs a direction, and nothing gives the p in "
                f"{quote(name)} one. If they are two-sided, name a signed column with --effect; "
                f"if they are one-sided already, say so with --p {quote(name)}"
            )
        self.effect = None
        self.said.append(f"unsigned {source}")
        return from_log_p(log_p, self.side, name=name)

    def _usable_signs(self, tested: np.ndarray) -> np.ndarray | None:
        if self.effect is None:
            return None
        signs = self.others.signs(self.effect)
        if (missing := np.isnan(signs) & tested).sum() > _MAX_UNSIGNED * tested.sum():
            if self.wishes.effect:
                raise InputError(
                    f"column {quote(self.effect)} has no value for {missing.sum():,} of the "
                    f"{tested.sum():,} tests, so it cannot give their signs; leave out --effect"
                )
            return None
        # Effects of one sign were selected by it, or have none. Their p are still uniform.
        one_sign = (
            max(np.mean(signs[tested] >= 0), np.mean(signs[tested] <= 0)) if tested.any() else 0
        )
        lopsided = one_sign > _ONE_SIGN and tested.sum() >= _ONE_SIGN_TESTS
        return None if lopsided and self.side not in ONE_SIDED else signs
