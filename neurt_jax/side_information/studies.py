"""Another study's statistics for a table's rows: from a file, or from the table's other parts."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.cells import tidy
from neurt_jax.errors import InputError, counted, quote
from neurt_jax.options import option
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.keys import ALMOST_NONE, own_keys
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.names import present
from neurt_jax.tables.schema.parts import Part
from neurt_jax.tables.schema.user_choices import UserChoices

_EFFECT = ("effect_allele", "EA", "tested_allele", "A1", "Allele1", "ALT")
_OTHER = (
    *("other_allele", "non_effect_allele", "NEA", "OA", "A2", "AX", "OMITTED"),
    *("Allele0", "Allele1", "Allele2", "REF", "ALT"),
)
_MISTAKES = 0.01  # If more variants than this share are on the other strand, any may be.


def z_of_study(
    chooser: Chooser,
    choices: UserChoices = UserChoices(),  # noqa: B008 (a tuple is immutable)
    test: str | None = None,
) -> np.ndarray | None:
    """A table's z, or None if it has none. One whose sign is unknown counts as 0."""
    with contextlib.suppress(InputError):
        statistic = chooser.statistic(choices, test)
        unknown = statistic.sign_unknown
        return statistic.z if unknown is None else np.where(unknown, 0 * statistic.z, statistic.z)
    return None


class Alleles(NamedTuple):
    """Each variant's effect allele, and its other one. Either may be missing."""

    effect: pl.Series
    other: pl.Series

    @classmethod
    def of(cls, table: Chooser) -> "Alleles | None":
        """None if the table does not give them."""
        finder = table.finder
        if not (name := finder.first(table.layout.effect_allele + _EFFECT)):
            return None
        effect = tidy(finder.frame[name]).str.to_uppercase()
        if not effect.str.contains("^[ACGT]+$").any():
            return None
        # PLINK 2's effect allele may be either of REF and ALT.
        others = (tidy(finder.frame[n]).str.to_uppercase() for n in present(_OTHER, finder.names))
        unlike = [pl.when(other != effect).then(other) for other in others]
        return cls(effect, pl.select(pl.coalesce(*unlike, effect.clear(len(effect)))).to_series())

    def at(self, rows: np.ndarray) -> "Alleles":
        """For some rows. A row of -1 has none."""
        places = pl.Series(rows).replace(-1, None)
        return Alleles(self.effect.gather(places), self.other.gather(places))

    def on_other_strand(self) -> "Alleles":
        """The same variants."""
        return Alleles._make(
            column.str.replace_many([*"ACGT"], [*"TGCA"]).str.reverse() for column in self
        )

    def direction(self, theirs: "Alleles") -> np.ndarray:
        """1 where they count the same allele, -1 where they count the other, and 0 for neither."""
        is_same = (self.effect == theirs.effect) & (self.other == theirs.other).fill_null(True)
        is_crossed = (self.effect == theirs.other).fill_null(self.effect != theirs.effect)
        is_crossed &= (self.other == theirs.effect).fill_null(True)
        return (
            is_same.fill_null(False).cast(int) - is_crossed.fill_null(False).cast(int)
        ).to_numpy()


def aligned(
    z: pl.Series, ours: Alleles, theirs: Alleles, label: str
) -> tuple[pl.Series, list[str]]:
    """A study's z for this table's effect alleles, and a remark. It is missing where they clash."""
    if not (z < 0).any():  # It has no signs.
        return z, []
    direct, by_strand = ours.direction(theirs), ours.direction(theirs.on_other_strand())
    is_given = z.is_not_null().to_numpy()
    sign = np.where(direct != 0, direct, by_strand)
    if np.sum(is_given & (sign != direct)) > _MISTAKES * is_given.sum():
        sign[direct * by_strand < 0] = 0  # A and T, or C and G, read the same on both strands.
    flipped, lost = (int(np.sum(is_given & (sign == value))) for value in (-1, 0))
    remark = f"aligned the effect alleles of {label}, which reversed {counted(flipped, 'sign')}"
    if lost:
        remark += f"; {lost:,} z were not used, as their alleles differ or are ambiguous"
    values = z.to_numpy() * np.where(sign == 0, np.nan, sign)
    return pl.Series(z.name, values, nan_to_null=True), [remark] * bool(flipped or lost)


class Lender:
    """Gives each part of a table the statistics that the other parts have for its IDs."""

    def __init__(
        self,
        table: Table,
        parts: Sequence[Part],
        layout: str | None,
        test: str | None,
        choices: UserChoices,
        keys: Sequence[str],
    ) -> None:
        whole = Chooser(table, layout)
        if (ids := own_keys(whole, keys, choices.by)) is None:
            raise InputError(
                f"{option('borrow')} matches rows by their IDs, and no column of IDs was found; "
                f"name it with {option('key')}"
            )
        self._name, self._alleles = ids.name, Alleles.of(whole)
        self._item = ids.rank("dense").fill_null(0).to_numpy()  # 0 for a row without an ID.
        self._z = np.full(len(ids), np.nan)
        for part in parts:
            chooser = Chooser(table._replace(frame=table.frame[part.rows]), layout)
            if (z := z_of_study(chooser, choices, test)) is not None:
                self._z[part.rows] = z
        # The order of the covariates must not follow that of the rows.
        self._rows = {
            part.label: self._lent_rows(part) for part in sorted(parts, key=lambda p: p.label)
        }
        lent = np.concatenate([*self._rows.values()])
        is_shared = np.bincount(self._item[lent])[self._item[lent]] > 1
        if is_shared.sum() <= ALMOST_NONE * np.isfinite(self._z).sum():
            raise InputError(
                f"{option('borrow')} needs IDs that occur once in each of several analyses, and "
                f"almost none in {quote(ids.name)} do; name the column, or the columns, that "
                f"identify a test with {option('key')}"
            )

    def _lent_rows(self, part: Part) -> np.ndarray:
        """Its tests, but for those whose ID is missing, or does not tell them apart."""
        rows = part.rows[~np.isnan(self._z[part.rows]) & (self._item[part.rows] > 0)]
        return rows[np.bincount(self._item[rows])[self._item[rows]] == 1]

    def lend_to(self, part: Part) -> Joined:
        """A column for each other part that has any of its IDs."""
        columns = []
        for label, lent in self._rows.items():
            if label == part.label:
                continue
            row_of_item = np.full(self._item.max() + 1, -1)
            row_of_item[self._item[lent]] = lent
            rows = row_of_item[self._item[part.rows]]
            if (rows < 0).all():
                continue
            values = np.where(rows < 0, np.nan, self._z[rows])
            z = pl.Series(f"z of {label}", values, nan_to_null=True)
            if self._alleles is not None:
                z, _ = aligned(z, self._alleles.at(part.rows), self._alleles.at(rows), label)
            columns.append(z)
        key = pl.Series(self._name, self._item[part.rows])
        return Joined("the other analyses", (*columns,), is_study=True, is_borrowed=True, key=key)
