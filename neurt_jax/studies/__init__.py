"""Simulation studies: scenarios by methods by alphas, vmapped over replicates."""

from neurt_jax.studies.hard import BLOCKS, HARD, hard_case
from neurt_jax.studies.methods import METHODS, Method, masked_rule, posterior_rule, weighted_rule
from neurt_jax.studies.scenarios import MISSPECIFIED, SCENARIOS, Data, Scenario, two_groups_scenario
from neurt_jax.studies.splits import split_scenario
from neurt_jax.studies.study import Cell, fdp_and_power, replicate, study

__all__ = [
    "BLOCKS",
    "HARD",
    "METHODS",
    "MISSPECIFIED",
    "SCENARIOS",
    "Cell",
    "Data",
    "Method",
    "Scenario",
    "fdp_and_power",
    "hard_case",
    "masked_rule",
    "posterior_rule",
    "replicate",
    "split_scenario",
    "study",
    "two_groups_scenario",
    "weighted_rule",
]
