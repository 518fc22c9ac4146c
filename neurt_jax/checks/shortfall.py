"""Find a rule that makes far fewer discoveries than BH does."""

from neurt_jax.checks.limits import USE_WEIGHTED

_SHARE, _GAP = 0.5, 4  # At most this share of BH's count, and at least this many under it.
_CAUSES = {
    "posterior": f"Its model may have taken signals for part of the null; {USE_WEIGHTED}",
    "masked": f"It cannot find a few signals, nor any among many p near 1; {USE_WEIGHTED}",
    "weighted": "Its weights lie where the strong tests do not, as when the groups or the tables "
    "differ in where their signals are; fit it without covariates",
}


def check_shortfall(rule: str, found: int, by_bh: int) -> list[str]:
    """Warn if ``rule`` found far fewer than BH at the same FDR."""
    if found > _SHARE * by_bh or by_bh - found < _GAP:
        return []
    return [
        f"the {rule} rule found far fewer than BH: {found:,} against {by_bh:,}. {_CAUSES[rule]}"
    ]
