"""What each covariate contributes to a fitted prior."""

from typing import NamedTuple

import jax
import numpy as np

from neurt_jax.analysis.records import Analysis, has_prior, remembered
from neurt_jax.analysis.rescoring import Rescorer, subsample

# Every covariate needs a pass over the tests, so wide tables use fewer of them.
_WORK = 200_000_000
_TESTS = (1000, 50_000)
_DONORS, _LIFTING_COVARIATES = 32, 20
_LEAST_LIFT = 0.1  # In nats.


class Importance(NamedTuple):
    """How far the held-out log likelihood falls when a covariate is shuffled among the tests."""

    name: str
    gain: float
    """In nats, over all tests. Correlated covariates share theirs."""
    se: float
    """Its standard error."""


@remembered
def importance(result: Analysis) -> list[Importance]:
    """Permutation importance. Each test is scored by the network that did not train on it."""
    if not has_prior(result):
        return []
    owners, rng = result.covariates.owners, np.random.default_rng(result.seed)
    names = dict.fromkeys(owners)
    most = int(np.clip(_WORK // (len(names) * len(owners)), *_TESTS))
    rows, weight = subsample(result, most, rng)
    # Donors are drawn evenly, since the sample favours signals.
    rescore = Rescorer(result, rows, rng.integers(result.tested.sum(), size=len(rows)))
    falls = (
        (name, weight * (rescore.whole - rescore(name, np.arange(len(rows))))) for name in names
    )
    importances = (
        Importance(name, float(f.sum()), float(f.std() * len(f) ** 0.5)) for name, f in falls
    )
    return sorted(importances, key=lambda item: -item.gain)


def lifts(result: Analysis, rows: np.ndarray) -> list[dict[str, float]]:
    """For some tested rows, the covariates that made each likelier than a random test's would.

    Values are factors on the likelihood, which for a discovery is nearly its odds of being real.
    """
    names = [item.name for item in importance(result)[:_LIFTING_COVARIATES]]
    pool = np.random.default_rng(result.seed).integers(result.tested.sum(), size=_DONORS)
    rescore = Rescorer(result, np.repeat(rows, _DONORS), pool)
    donors = np.tile(np.arange(_DONORS), len(rows))
    gains = [(rescore.whole - rescore(name, donors)).reshape(-1, _DONORS).mean(1) for name in names]
    return [
        {
            names[i]: float(np.exp(row_gains[i]))
            for i in np.argsort(-row_gains)
            if row_gains[i] > _LEAST_LIFT
        }
        for row_gains in np.transpose(gains)
    ]


def coefficients(result: Analysis) -> dict[str, float]:
    """The adjustment's coefficients on the log odds scale, averaged over folds."""
    if (model := result.model) is None:
        return {}
    effects = jax.vmap(model.config.adjuster.aux_effects, axis_size=model.config.folds)
    if (by_fold := effects(model.adjustments)) is None:
        return {}
    values = np.asarray(by_fold).mean(0)
    return dict(zip(result.covariates.names[model.x_columns :], values.tolist(), strict=True))
