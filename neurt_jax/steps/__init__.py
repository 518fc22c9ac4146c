"""The steps of the method, as pure JAX functions to compose or swap."""

from neurt_jax.steps.adjustment import (
    AdditiveAdjustment,
    Adjustment,
    Batch,
    PaperAdjustment,
    Projection,
    Regression,
    additive_adjustment,
    apply_additive,
    paper_adjustment,
    paper_projection,
)
from neurt_jax.steps.common.folds import assign_folds, cross_fit
from neurt_jax.steps.densities.controls import ControlNull, calibrate, control_null
from neurt_jax.steps.densities.mixture import (
    Mixture,
    flat_mixture,
    log_likelihood_ratio,
    refit_mixture,
)
from neurt_jax.steps.densities.null import Null, empirical_null, tail_areas
from neurt_jax.steps.densities.null_shifts import learn_null_shifts
from neurt_jax.steps.densities.other_study import (
    SharedNoise,
    decorrelate,
    null_correlation,
    shared_noise,
)
from neurt_jax.steps.densities.recursion import predictive_recursion, sweep_order
from neurt_jax.steps.posterior import (
    averaged_posterior_log_odds,
    discount_overlap,
    exact_posterior_log_odds,
    null_overlap,
)
from neurt_jax.steps.prior.network import PaperNetwork, PriorNetwork, apply_network, init_network
from neurt_jax.steps.selection.corrections import global_null_pvalue, simes_pvalue, weighted_qvalues
from neurt_jax.steps.selection.families import FamilyTests, combine_families
from neurt_jax.steps.selection.masking import Mask, View, mask_tests, masked_qvalues, reveal
from neurt_jax.steps.selection.qvalues import qvalues
from neurt_jax.steps.selection.spreading import spread_ties
from neurt_jax.steps.training.loop import Trained, train
from neurt_jax.steps.training.objective import Penalty, log_marginal_likelihood
from neurt_jax.steps.training.schedule import Budget

__all__ = [  # noqa: RUF022 (the reference follows this order, which is the method's)
    # 1. Densities.
    "Null", "empirical_null", "tail_areas", "learn_null_shifts", "Mixture", "flat_mixture",
    "sweep_order", "predictive_recursion", "refit_mixture", "log_likelihood_ratio",
    "ControlNull", "control_null", "calibrate",
    # 2. Prior.
    "PriorNetwork", "PaperNetwork", "init_network", "apply_network",
    "null_correlation", "SharedNoise", "shared_noise", "decorrelate",
    # 3. Adjustment.
    "Adjustment", "AdditiveAdjustment", "PaperAdjustment", "additive_adjustment", "apply_additive",
    "paper_adjustment", "Regression", "paper_projection", "Projection", "Batch",
    # 4. Training.
    "log_marginal_likelihood", "Penalty", "Budget", "train", "Trained", "assign_folds", "cross_fit",
    # 5. Posterior.
    "null_overlap", "discount_overlap", "exact_posterior_log_odds", "averaged_posterior_log_odds",
    # 6. Selection.
    "qvalues", "simes_pvalue", "global_null_pvalue", "weighted_qvalues", "Mask", "View",
    "spread_ties", "mask_tests", "reveal", "masked_qvalues", "FamilyTests", "combine_families",
]  # fmt: skip
