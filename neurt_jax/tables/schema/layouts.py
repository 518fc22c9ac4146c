"""What can be known of a program's tables beforehand."""

import re
from typing import Any, Literal, NamedTuple

from neurt_jax.steps.densities.null import Alternative
from neurt_jax.tables.schema.names import present

Names = tuple[str, ...]
MINOR_ALLELE_FREQUENCY = "minor allele frequency"


class Layout(NamedTuple):
    """Each field lists the names that a column may have, best first, in any case or punctuation."""

    name: str
    marks: tuple[Names, ...]
    """The table has this layout if it has a p-value and a column from each group."""
    p: Names
    p_like: str = ""
    """A pattern for p-values that have the trait or the contrast in their names."""
    effect: Names = ()
    """Gives the sign."""
    sign: Literal["", "symmetric", "skewed", "joint"] = ""
    """The null is known to be symmetric, or to be skewed; or p tests more than the effect."""
    se: Names = ()
    stat: Names = ()
    """A z or t, against which p is checked."""
    id: Names = ()
    covariate: Names = ()
    """Valid under the null."""
    frequency: Names = ()
    """Of an allele. The minor allele's is the default covariate."""
    effect_allele: Names = ()
    """If it does not have one of the usual names."""
    chromosome: Names = ()
    position: Names = ()
    groups: Names = ()
    """Tests that depend on each other, if that is not by chromosome."""
    side: Alternative = "two-sided"
    sides: Names = ()
    """One-sided p for less and for greater, which together make the two-sided one."""
    test: Names = ()
    """Says which kind of test each row is."""
    main: str = ""
    """The kind to use, if it is not a variant's."""
    status: Names = ()
    valid: str = ""
    """Rows of any other status are placeholders."""
    parts: Names = ()
    """Together, these tell stacked analyses apart."""
    minima: Names = ()
    """p-values that are the least of many tests."""
    outliers: str = ""
    """Why a row may have a statistic and no p."""
    export: str = ""
    """How to get every test out of a program that can filter them."""
    conservative: bool = False
    """Null p-values are larger than uniform ones."""
    resampled: bool = False
    """p comes from permutations, so 0 is no underflow."""
    enrichment: bool = False
    """Terms that share no gene with the list are left out."""
    bonferroni: bool = False
    """The adjusted column is Bonferroni's."""
    human_codes: bool = False
    """Chromosomes 23, 24 and 25 are X, Y and MT."""
    headerless: bool = False
    """The names say nothing, so the values must bear the layout out."""

    def owns(self, name: str) -> bool:
        """Whether a column is one of the layout's p-values."""
        like = self.p_like and re.search(self.p_like, name, re.IGNORECASE)
        return bool(like or present(self.p + self.sides, [name]))

    @property
    def is_genetic(self) -> bool:
        """Whether its tests are linked, and its signals few."""
        return bool(self.chromosome or self.groups)


_TEXTS = ("side", "outliers", "export", "sign", "p_like", "main", "valid")


def layout(name: str, marks: str, p: str, *facts: str, **fields: str) -> Layout:
    """Names are split at commas, and the groups of marks at semicolons. ``facts`` are true."""

    def names(text: str) -> Names:
        return tuple(filter(None, text.split(", ")))

    values: dict[str, Any] = {k: v if k in _TEXTS else names(v) for k, v in fields.items()}
    values |= dict.fromkeys(facts, True)
    return Layout(name, tuple(map(names, marks.split("; "))), names(p), **values)


UNKNOWN = Layout("", (), ())
