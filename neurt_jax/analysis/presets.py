"""The paper's presets, by name."""

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import setting
from neurt_jax.procedures.config import Config

PRESETS = {
    "neurt_a": "NeurT-FDRa",
    "neurt_b": "NeurT-FDRb",
    "mbb_fdr": "MBB-FDR",
    "bb_fdr": "BB-FDR",
    "fdr_regression": "FDR regression",
}


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def preset_config(name: str) -> Config:
    """By its method's name or the paper's, in any case and punctuation."""
    for method, title in PRESETS.items():
        if _plain(name) in (_plain(method), _plain(title)):
            return getattr(Config, method)()
    raise InputError(f"{setting('preset')} must be one of {listing(PRESETS)}; got {quote(name)}")


def preset_title(config: Config) -> str | None:
    """The paper's name for these settings, if they are a preset's."""
    own = {name: getattr(config, name) for name in ("correction", "mask")}
    plain = config.replace(alternative="two-sided", null="theoretical")
    return next((t for m, t in PRESETS.items() if getattr(Config, m)(**own) == plain), None)
