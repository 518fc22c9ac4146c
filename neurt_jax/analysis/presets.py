"""The paper's presets, by name."""

from neurt_jax.procedures.config import Config

PRESETS = {
    "neurt_a": "NeurT-FDRa",
    "neurt_b": "NeurT-FDRb",
    "mbb_fdr": "MBB-FDR",
    "bb_fdr": "BB-FDR",
    "fdr_regression": "FDR regression",
}


def preset_title(config: Config) -> str | None:
    """The paper's name for these settings, if they are a preset's."""
    settings = {name: getattr(config, name) for name in ("correction", "mask")}
    plain = config.replace(alternative="two-sided", null="theoretical", is_preset=True)
    return next((t for m, t in PRESETS.items() if getattr(Config, m)(**settings) == plain), None)
