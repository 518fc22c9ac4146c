"""False discovery rate control with side information, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from neurt_jax import baselines, datasets, plots, steps, studies
    from neurt_jax.analysis.discover import discover
    from neurt_jax.analysis.result import Result
    from neurt_jax.errors import InputError
    from neurt_jax.procedures.config import Config
    from neurt_jax.procedures.effects import Effects, estimate_effects, learn_sizing
    from neurt_jax.procedures.fit import Fit, fit
    from neurt_jax.procedures.inputs import Status
    from neurt_jax.procedures.masked import MaskedFit, fit_masked
    from neurt_jax.procedures.model import Model
    from neurt_jax.procedures.predict import Prediction, predict
    from neurt_jax.procedures.weighted import WeightedFit, fit_weighted
    from neurt_jax.steps.selection.qvalues import select
    from neurt_jax.storage.programs import use_cache
    from neurt_jax.storage.saving import load, save
    from neurt_jax.storage.store import FolderStore

# Names load on first use, so that `neurt --help` does not wait for JAX.
_HOMES = {
    "Config": "procedures.config",
    "Effects": "procedures.effects",
    "Fit": "procedures.fit",
    "FolderStore": "storage.store",
    "InputError": "errors",
    "MaskedFit": "procedures.masked",
    "Model": "procedures.model",
    "Prediction": "procedures.predict",
    "Result": "analysis.result",
    "Status": "procedures.inputs",
    "WeightedFit": "procedures.weighted",
    "discover": "analysis.discover",
    "estimate_effects": "procedures.effects",
    "fit": "procedures.fit",
    "fit_masked": "procedures.masked",
    "fit_weighted": "procedures.weighted",
    "learn_sizing": "procedures.effects",
    "load": "storage.saving",
    "predict": "procedures.predict",
    "save": "storage.saving",
    "select": "steps.qvalues",
    "use_cache": "storage.programs",
}

__all__ = [
    "Config",
    "Effects",
    "Fit",
    "FolderStore",
    "InputError",
    "MaskedFit",
    "Model",
    "Prediction",
    "Result",
    "Status",
    "WeightedFit",
    "baselines",
    "datasets",
    "discover",
    "estimate_effects",
    "fit",
    "fit_masked",
    "fit_weighted",
    "learn_sizing",
    "load",
    "plots",
    "predict",
    "save",
    "select",
    "steps",
    "studies",
    "use_cache",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
