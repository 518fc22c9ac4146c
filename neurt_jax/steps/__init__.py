"""The steps of the method, as pure JAX functions to compose or swap.

There is a folder for each: densities, prior, adjustment, training, posterior and selection.
"""

from neurt_jax.steps.adjustment.fitting import (
    Regression,
    additive_adjustment,
    apply_additive,
    paper_adjustment,
)
from neurt_jax.steps.adjustment.parts import AdditiveAdjustment, Adjustment, PaperAdjustment
from neurt_jax.steps.densities.mixture import (
    Mixture,
    flat_mixture,
    log_likelihood_ratio,
    refit_mixture,
)
from neurt_jax.steps.densities.null import Null, empirical_null, tail_areas
from neurt_jax.steps.densities.null_shifts import learn_null_shifts
from neurt_jax.steps.densities.recursion import predictive_recursion, sweep_order
from neurt_jax.steps.posterior.calibration import discount_overlap, null_overlap
from neurt_jax.steps.posterior.odds import averaged_posterior_log_odds, exact_posterior_log_odds
from neurt_jax.steps.prior.network import PaperNetwork, PriorNetwork, apply_network, init_network
from neurt_jax.steps.selection.corrections import weighted_qvalues
from neurt_jax.steps.selection.gate import global_null_pvalue
from neurt_jax.steps.selection.masking import Mask, View, mask_tests, masked_qvalues, reveal
from neurt_jax.steps.selection.qvalues import qvalues
from neurt_jax.steps.selection.spreading import spread_ties
from neurt_jax.steps.training.likelihood import log_marginal_likelihood
from neurt_jax.steps.training.loop import Batch
from neurt_jax.steps.training.penalty import Penalty

__all__ = [
    "AdditiveAdjustment",
    "Adjustment",
    "Batch",
    "Mask",
    "Mixture",
    "Null",
    "PaperAdjustment",
    "PaperNetwork",
    "Penalty",
    "PriorNetwork",
    "Regression",
    "View",
    "additive_adjustment",
    "apply_additive",
    "apply_network",
    "averaged_posterior_log_odds",
    "discount_overlap",
    "empirical_null",
    "exact_posterior_log_odds",
    "flat_mixture",
    "global_null_pvalue",
    "init_network",
    "learn_null_shifts",
    "log_likelihood_ratio",
    "log_marginal_likelihood",
    "mask_tests",
    "masked_qvalues",
    "null_overlap",
    "paper_adjustment",
    "predictive_recursion",
    "qvalues",
    "refit_mixture",
    "reveal",
    "spread_ties",
    "sweep_order",
    "tail_areas",
    "weighted_qvalues",
]
