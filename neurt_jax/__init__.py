"""False discovery rate control with side information, in JAX."""

import importlib
from typing import TYPE_CHECKING

from neurt_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from neurt_jax import baselines, compat, datasets, plots, steps, studies
    from neurt_jax.errors import InputError
    from neurt_jax.front.discover import discover
    from neurt_jax.front.result import Result
    from neurt_jax.front.results import Results
    from neurt_jax.front.table import discover_table
    from neurt_jax.procedures.config import Config
    from neurt_jax.procedures.effects import Effects, estimate_effects, learn_sizing
    from neurt_jax.procedures.fit import Fit, fit
    from neurt_jax.procedures.inputs import Status
    from neurt_jax.procedures.masked import MaskedFit, fit_masked
    from neurt_jax.procedures.model import Model
    from neurt_jax.procedures.predict import Prediction, predict
    from neurt_jax.procedures.weighted import WeightedFit, fit_weighted
    from neurt_jax.steps.selection.qvalues import select
    from neurt_jax.storage.cache import use_cache
    from neurt_jax.storage.saving import load, save
    from neurt_jax.storage.store import FolderStore

# Names load on first use, so that `neurt --help` does not wait for JAX.
_NAMES = {
    "errors": "InputError",
    "front.discover": "discover",
    "front.result": "Result",
    "front.results": "Results",
    "front.table": "discover_table",
    "procedures.config": "Config",
    "procedures.effects": "Effects estimate_effects learn_sizing",
    "procedures.fit": "Fit fit",
    "procedures.inputs": "Status",
    "procedures.masked": "MaskedFit fit_masked",
    "procedures.model": "Model",
    "procedures.predict": "Prediction predict",
    "procedures.weighted": "WeightedFit fit_weighted",
    "steps.selection.qvalues": "select",
    "storage.cache": "use_cache",
    "storage.saving": "load save",
    "storage.store": "FolderStore",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

__all__ = [
    "Config", "Effects", "Fit", "FolderStore", "InputError", "MaskedFit", "Model", "Prediction",
    "Result", "Results", "Status", "WeightedFit", "baselines", "compat", "datasets", "discover",
    "discover_table", "estimate_effects", "fit", "fit_masked", "fit_weighted", "learn_sizing",
    "load", "plots", "predict", "save", "select", "steps", "studies", "use_cache",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
