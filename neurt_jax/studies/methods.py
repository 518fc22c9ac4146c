"""Methods as a study sees them: functions from a key and a replicate to q-values."""

from collections.abc import Callable

from jaxtyping import Array, PRNGKeyArray

from neurt_jax import baselines
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.fit import DEFAULT, fit
from neurt_jax.procedures.masked import fit_masked
from neurt_jax.steps.null import tail_areas
from neurt_jax.studies.scenarios import Data

Method = Callable[[PRNGKeyArray, Data], Array]


def posterior_rule(config: Config = DEFAULT) -> Method:
    """``fit`` with the given settings."""
    return lambda key, data: fit(key, data.z, data.x, data.aux, config).qvalue


def masked_rule(config: Config = DEFAULT) -> Method:
    """``fit_masked`` with the given settings."""
    return lambda key, data: fit_masked(key, data.z, data.x, data.aux, config).qvalue


METHODS: dict[str, Method] = {
    "BH": lambda _, data: baselines.bh(tail_areas(data.z)[0]),
    "Storey-BH": lambda _, data: baselines.storey_bh(tail_areas(data.z)[0]),
    "two-groups": lambda key, data: baselines.two_groups(key, data.z).qvalue,
    "BB-FDR": posterior_rule(Config.bb_fdr()),
    "MBB-FDR": posterior_rule(Config.mbb_fdr()),
    "NeurT-FDRa": posterior_rule(Config.neurt_a()),
    "NeurT-FDRb": posterior_rule(Config.neurt_b()),
    "default": posterior_rule(),
    "masked": masked_rule(),
}
