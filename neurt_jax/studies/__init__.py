"""Simulation studies: scenarios by methods by alphas, vmapped over replicates."""

from neurt_jax.studies.hard import BLOCKS, HARD, hard_case
from neurt_jax.studies.known_nulls import (
    Controls,
    DataWithControls,
    biased_scenario,
    calibrated,
    with_controls,
)
from neurt_jax.studies.measuring import fdp_and_power
from neurt_jax.studies.methods import (
    METHODS,
    family_rule,
    masked_rule,
    posterior_rule,
    weighted_rule,
)
from neurt_jax.studies.nested import DataInFamilies
from neurt_jax.studies.random_scenarios import random_scenario
from neurt_jax.studies.scenarios import (
    MISSPECIFIED,
    SCENARIOS,
    Data,
    Method,
    Normals,
    Scenario,
    two_groups_scenario,
)
from neurt_jax.studies.splits import split_scenario
from neurt_jax.studies.structured import STRUCTURED
from neurt_jax.studies.study import Cell, replicate, study

__all__ = [  # noqa: RUF022 (by subject)
    "study", "Cell", "replicate", "fdp_and_power",
    "SCENARIOS", "MISSPECIFIED", "HARD", "STRUCTURED", "BLOCKS", "hard_case",
    "Scenario", "Data", "Normals", "two_groups_scenario", "split_scenario",
    "random_scenario",
    "METHODS", "Method", "posterior_rule", "masked_rule", "weighted_rule",
    "with_controls", "biased_scenario", "calibrated", "DataWithControls", "Controls",
    "family_rule", "DataInFamilies",
]  # fmt: skip
