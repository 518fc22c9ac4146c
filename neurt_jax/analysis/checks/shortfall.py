"""Find a rule that makes far fewer discoveries than BH does."""

from neurt_jax.analysis.checks.limits import use_weighted

_SHARE, _GAP = 0.5, 4  # At most this share of BH's count, and at least this many under it.
_CAUSES = {
    "posterior": "Its model may have taken signals for part of the null",
    "masked": "It cannot find a few signals, nor any among many p near 1",
    "weighted": "It gave low weights to the strongest tests, as when the groups or the tables "
    "differ in where their signals are",
}


def check_shortfall(rule: str, discoveries: int, by_bh: int) -> list[str]:
    """Warn if ``rule`` found far fewer than BH at the same FDR."""
    if discoveries > _SHARE * by_bh or by_bh - discoveries < _GAP:
        return []
    remedy = "fit it without covariates" if rule == "weighted" else use_weighted()
    return [
        f"the {rule} rule found far fewer than BH: {discoveries:,} against {by_bh:,}. "
        f"{_CAUSES[rule]}; {remedy}"
    ]
