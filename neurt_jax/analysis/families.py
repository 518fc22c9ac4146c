"""Discoveries by family, such as a gene or a locus, with an error rate of their own."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from neurt_jax.analysis.checks.corrections import TINY
from neurt_jax.analysis.inputs.groups import NO_FAMILY
from neurt_jax.analysis.records import Analysis, remembered
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.scoring import select_families

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Families:
    """Each array has an entry for each family, in the order of their names.

    A family with no tests, such as one of controls, has NaN for its numbers and is no discovery.
    """

    name: np.ndarray
    qvalue: np.ndarray
    """The least alpha at which each family is a discovery."""
    rejected: np.ndarray
    """The discoveries: the families that are claimed to hold at least one signal."""
    p: np.ndarray
    """Of the hypothesis that none of its tests is a signal."""
    weight: np.ndarray
    """What that p was divided by."""
    tests: np.ndarray
    """How many of its rows were tested."""
    strongest_row: np.ndarray
    """The position, from 0, of its test with the least p / weight; -1 if it has none."""
    _as_pandas: bool = False

    def __len__(self) -> int:
        return len(self.name)

    def __repr__(self) -> str:
        return f"<Families: {self.rejected.sum():,} discoveries among {len(self):,}>"

    def to_frame(self) -> "pl.DataFrame | pandas.DataFrame":
        """These arrays as columns: in pandas for pandas input, and else in polars."""
        columns = {name: values for name, values in vars(self).items() if name[0] != "_"}
        if not self._as_pandas:
            return pl.DataFrame(columns, nan_to_null=True)
        import pandas  # Not a dependency.

        return pandas.DataFrame(columns)


def _select(result: Analysis, weight: np.ndarray | None, config: Config) -> Families:
    assert result.membership is not None
    _, labels, numbers, _ = result.membership
    if not len(rows := np.flatnonzero(result.tested)):
        none, zeros = np.full(len(labels), np.nan), np.zeros(len(labels), int)
        return Families(
            name=labels,
            qvalue=none,
            rejected=zeros > 0,
            p=none,
            weight=none,
            tests=zeros,
            strongest_row=zeros - 1,
        )
    p, weight = result.claim_p.ravel()[rows], None if weight is None else weight.ravel()[rows]
    families, (qvalue, gate, _) = select_families(
        p, weight, numbers[rows], len(labels), result.fold, config, np
    )
    qvalue = np.maximum(qvalue, max(gate or 0, TINY, result.status != Status.OK))
    qvalue, p, weight = np.where(families.size > 0, [qvalue, families.p, families.weight], np.nan)
    return Families(
        name=labels,
        qvalue=qvalue,
        rejected=qvalue <= result.alpha,
        p=p,
        weight=weight,
        tests=families.size,
        strongest_row=np.where(families.size > 0, rows[families.strongest], -1),
        _as_pandas=result.index is not None,
    )


@remembered
def families_of(result: Analysis) -> Families:
    """By the result's correction, and its weights if the rule has any."""
    return _select(result, result.weight, result.config)


@remembered
def found_by_simes_and_bh(result: Analysis) -> int:
    """The count of families that plain Simes and BH find, for comparison."""
    return int(_select(result, None, Config()).rejected.sum())


def by_row(result: Analysis) -> np.ndarray:
    """The q-value of each row's family; NaN for a control, and for a row that is in none."""
    assert result.membership is not None
    numbers = result.membership.numbers
    if result.controls is not None and result.controls.is_control is not None:
        numbers = np.where(result.controls.is_control, NO_FAMILY, numbers)
    return np.append(families_of(result).qvalue, np.nan)[numbers]


def strongest_families(result: Analysis, most: int) -> np.ndarray:
    """The places of the first discoveries, from the strongest to the weakest."""
    families = families_of(result)
    places = np.flatnonzero(families.rejected)
    return places[np.argsort(families.p[places] / families.weight[places], kind="stable")][:most]
