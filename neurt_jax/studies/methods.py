"""Methods as a study sees them: functions from a key and a replicate to q-values."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import baselines, steps
from neurt_jax.procedures.config import DEFAULT, Config
from neurt_jax.procedures.inputs import Status
from neurt_jax.procedures.masked import MaskedFit
from neurt_jax.procedures.posterior import Fit
from neurt_jax.procedures.scoring import select_families
from neurt_jax.procedures.weighted import WeightedFit
from neurt_jax.runtime.entry_points import fit, fit_masked, fit_weighted
from neurt_jax.steps.densities.null import p_value
from neurt_jax.studies.known_nulls import calibrated
from neurt_jax.studies.nested import DataInFamilies
from neurt_jax.studies.scenarios import Data, Method

_AUTO = Config(correction="adaptive")
_Fitted = Fit | MaskedFit | WeightedFit


def _unless_failed(fitted: _Fitted) -> Array:
    """A failed fit gives q-values of 1, which a study would score as an FDP of 0."""
    return jnp.where(fitted.status == Status.OK, fitted.qvalue, jnp.nan)


def _rule(procedure: Callable[..., _Fitted], config: Config, groups: ArrayLike | None) -> Method:
    return lambda key, data: _unless_failed(
        procedure(key, data.z, data.x, data.aux, config, groups=groups)
    )


def posterior_rule(config: Config = DEFAULT, *, groups: ArrayLike | None = None) -> Method:
    """``fit`` as a method of a study.

    Args:
        config: Its settings.
        groups: The group of each test, the same in every replicate.

    Returns:
        A function from a key and `Data` to q-values.

    Examples:
        >>> methods = {"three folds": posterior_rule(Config(folds=3))}
    """
    return _rule(fit, config, groups)


def masked_rule(config: Config = DEFAULT, *, groups: ArrayLike | None = None) -> Method:
    """``fit_masked`` as a method of a study.

    Args:
        config: Its settings.
        groups: The group of each test, the same in every replicate.

    Returns:
        A function from a key and `Data` to q-values.

    Examples:
        >>> methods = {"one stage": masked_rule(Config(stages=1))}
    """
    return _rule(fit_masked, config, groups)


def weighted_rule(config: Config = DEFAULT, *, groups: ArrayLike | None = None) -> Method:
    """``fit_weighted`` as a method of a study.

    Args:
        config: Its settings.
        groups: The group of each test, the same in every replicate.

    Returns:
        A function from a key and `Data` to q-values.

    Examples:
        >>> methods = {"weighted BY": weighted_rule(Config(correction="by"))}
    """
    return _rule(fit_weighted, config, groups)


def family_rule(config: Config = _AUTO) -> Method:
    """The weighted rule for families, as ``discover`` runs it with ``families``.

    Args:
        config: Its settings. By default they are those of ``discover``.

    Returns:
        A function from a key and `DataInFamilies` to the q-value of each test's family.

    Examples:
        >>> methods = {"families, by BH": family_rule(Config(correction="bh"))}
    """

    def method(key: PRNGKeyArray, data: DataInFamilies) -> Array:
        fitted = fit_weighted(key, data.z, data.x, data.aux, config, groups=_families(data))
        p = p_value(fitted.model.null.standardise(data.z), config.alternative)
        qvalue = _by_family(p, fitted.weight, fitted.fold, data, config)
        return _unless_failed(fitted._replace(qvalue=qvalue))

    return method


def _families(data: DataInFamilies) -> Array:
    if not isinstance(data, DataInFamilies):
        raise ValueError('this method needs a scenario with families, such as "nested"')
    return data.family


def _by_family(
    p: Array, weight: Array | None, fold: Array | None, data: DataInFamilies, config: Config
) -> Array:
    _, (qvalue, gate, _) = select_families(p, weight, _families(data), len(p), fold, config)
    return (qvalue if gate is None else jnp.maximum(qvalue, gate))[data.family]


def _simes_and_bh(_: PRNGKeyArray, data: DataInFamilies) -> Array:
    return _on_p_values(lambda p: _by_family(p, None, None, data, DEFAULT), data)


def _on_p_values(baseline: Callable[[Array], Array], data: Data | DataInFamilies) -> Array:
    """A baseline has no status, and gives 1 to every test if any p is NaN."""
    p = steps.tail_areas(data.z)[0]
    return jnp.where(jnp.isnan(data.z), jnp.nan, baseline(p))


def _neural_fdr(key: PRNGKeyArray, data: Data) -> Array:
    columns = [part for part in (data.x, data.aux) if part is not None] or [jnp.zeros_like(data.z)]
    return _on_p_values(lambda p: baselines.neural_fdr(key, p, jnp.column_stack(columns)), data)


METHODS: dict[str, Method] = {
    "BH": lambda _, data: _on_p_values(baselines.bh, data),
    "Storey-BH": lambda _, data: _on_p_values(baselines.storey_bh, data),
    "two-groups": lambda key, data: _unless_failed(baselines.two_groups(key, data.z)),
    "BB-FDR": posterior_rule(Config.bb_fdr()),
    "MBB-FDR": posterior_rule(Config.mbb_fdr()),
    "NeurT-FDRa": posterior_rule(Config.neurt_a()),
    "NeurT-FDRb": posterior_rule(Config.neurt_b()),
    "posterior": posterior_rule(),
    "masked": masked_rule(),
    "weighted": weighted_rule(),
    "NeuralFDR": _neural_fdr,
    "auto": weighted_rule(_AUTO),
    "auto with controls": calibrated(weighted_rule(_AUTO)),
    "auto by family": family_rule(),
    "Simes and BH": _simes_and_bh,
}
""""auto" is what ``discover`` runs unless told otherwise, and "posterior" is ``fit``."""
METHODS["default"] = METHODS["posterior"]  # An older name, which programs may still use.
