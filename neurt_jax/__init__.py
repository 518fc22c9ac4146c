"""False discovery rate control with side information, in JAX.

The method:
    steps/        its six steps, as pure JAX functions
    procedures/   `neurt_fdr`, and the rules of `fit`, `fit_weighted` and `fit_masked`
    runtime/      how a procedure is run: compiling, chunks, padding, sampling of large tables
    studies/      simulation studies; `baselines.py` has methods to compare with

Real tables:
    api/                `discover` and `discover_table`
    analysis/           from columns to a result: encoding, checks, summaries, saved models
    tables/             reading and writing files, and what their columns mean
    side_information/   covariates from other files
    report/             plots and the HTML page
    cli/                the `neurt` command
"""

import importlib
from typing import TYPE_CHECKING

from neurt_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from neurt_jax import baselines, compat, datasets, plots, steps, studies
    from neurt_jax.analysis.saving import load, save
    from neurt_jax.api.discover import discover
    from neurt_jax.api.result import Result, Results
    from neurt_jax.api.table import discover_table
    from neurt_jax.errors import InputError
    from neurt_jax.procedures.config import Config
    from neurt_jax.procedures.effects import Effects
    from neurt_jax.procedures.inputs import Status
    from neurt_jax.procedures.masked import MaskedFit
    from neurt_jax.procedures.model import Model
    from neurt_jax.procedures.paper import PaperFit, neurt_fdr
    from neurt_jax.procedures.posterior import Fit
    from neurt_jax.procedures.scoring import Prediction
    from neurt_jax.procedures.weighted import WeightedFit
    from neurt_jax.runtime.cache import use_cache
    from neurt_jax.runtime.compiling import GPU_OPTIONS
    from neurt_jax.runtime.entry_points import (
        estimate_effects,
        fit,
        fit_masked,
        fit_weighted,
        learn_sizing,
        predict,
    )
    from neurt_jax.steps.selection.qvalues import select
    from neurt_jax.studies.store import FolderStore

# Names load on first use, so that `neurt --help` does not wait for JAX.
_NAMES = {
    "errors": "InputError",
    "api.discover": "discover",
    "api.result": "Result Results",
    "api.table": "discover_table",
    "procedures.config": "Config",
    "procedures.effects": "Effects",
    "procedures.paper": "PaperFit",
    "procedures.posterior": "Fit",
    "procedures.inputs": "Status",
    "procedures.masked": "MaskedFit",
    "procedures.model": "Model",
    "procedures.scoring": "Prediction",
    "procedures.weighted": "WeightedFit",
    "runtime.entry_points": "estimate_effects fit fit_masked fit_weighted learn_sizing "
    "neurt_fdr predict",
    "steps.selection.qvalues": "select",
    "runtime.cache": "use_cache",
    "runtime.compiling": "GPU_OPTIONS",
    "analysis.saving": "load save",
    "studies.store": "FolderStore",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

__all__ = [
    "GPU_OPTIONS", "Config", "Effects", "Fit", "FolderStore", "InputError", "MaskedFit", "Model",
    "PaperFit", "Prediction", "Result", "Results", "Status", "WeightedFit", "baselines", "compat",
    "datasets", "discover", "discover_table", "estimate_effects", "fit", "fit_masked",
    "fit_weighted", "learn_sizing", "load", "neurt_fdr", "plots", "predict", "save", "select",
    "steps", "studies", "use_cache",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
