"""The steps of the method, as pure JAX functions to compose or swap."""

from neurt_jax.steps.adjusters import AdditiveAdjustment, Adjustment, PaperAdjustment
from neurt_jax.steps.adjustment import (
    Regression,
    additive_adjustment,
    apply_additive,
    paper_adjustment,
)
from neurt_jax.steps.calibration import discount_overlap, null_overlap
from neurt_jax.steps.corrections import weighted_qvalues
from neurt_jax.steps.gate import global_null_pvalue
from neurt_jax.steps.likelihood import log_marginal_likelihood
from neurt_jax.steps.masking import Mask, View, mask_tests, masked_qvalues, reveal
from neurt_jax.steps.mixture import Mixture, flat_mixture, log_likelihood_ratio, refit_mixture
from neurt_jax.steps.network import PaperNetwork, PriorNetwork, apply_network, init_network
from neurt_jax.steps.null import Null, empirical_null, tail_areas
from neurt_jax.steps.null_shifts import learn_null_shifts
from neurt_jax.steps.penalty import Penalty
from neurt_jax.steps.posterior import averaged_posterior_log_odds, exact_posterior_log_odds
from neurt_jax.steps.qvalues import qvalues
from neurt_jax.steps.recursion import predictive_recursion, sweep_order
from neurt_jax.steps.spreading import spread_ties
from neurt_jax.steps.training import Batch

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
