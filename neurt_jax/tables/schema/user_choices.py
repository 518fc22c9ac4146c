"""What the user said that bears on how a table is read."""

from typing import NamedTuple

from neurt_jax.steps.densities.null import Alternative


class UserChoices(NamedTuple):
    """None where nothing was said."""

    z: str | None = None
    p: str | None = None
    effect: str | None = None
    se: str | None = None
    t: str | None = None
    df: str | float | None = None
    alternative: Alternative | None = None
    seed: int = 0
    total_tests: int | None = None
    zeros_under: float | None = None
    effects: bool = False
    """Whether effects, or a least effect, are asked for."""
    signed: bool = False
    """Whether a saved model or a stated null cannot do without signs."""
    decides_by_sign: bool = False
    """Whether the rule lets signs choose discoveries, as all but the weighted one do."""
    by: tuple[str, ...] = ()
    whole: int = 0
    """With ``by``, the rows of the whole table."""
