"""What a model's beliefs say of each test's weight."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from neurt_jax.procedures.model import Beliefs, Model
from neurt_jax.steps.common.chunks import map_rows
from neurt_jax.steps.densities.bands import Bands
from neurt_jax.steps.prior.network import prior_log_odds
from neurt_jax.steps.selection.weighting import choose_cut, threshold_log_area, threshold_ratios

# Weights aim at this share of the level. Where discoveries are marginal BH finds many or few, so
# weights that are too sharp cost less than weights that are too flat.
_AIM = 0.4  # Tuned on the scenarios and on splits of real samples.


def _odds_and_ratios(model: Model, bands: Bands, beliefs: Beliefs) -> tuple[Array, Array]:
    odds = prior_log_odds(beliefs.log_beta)
    tilt = jnp.zeros((len(odds), 3), odds.dtype) if beliefs.tilt is None else beliefs.tilt
    return odds, threshold_ratios(bands, tilt, model.config.alternative)


def expected_cut(model: Model, sample: Beliefs, counts: Array, tests: Array) -> Float[Array, ""]:
    """Where the model expects to stop rejecting, among so many ``tests`` like the ``sample``."""
    config = model.config
    return choose_cut(
        *_odds_and_ratios(model, Bands.of(model.mixture), sample),
        counts,
        tests=tests,
        level=config.level * _AIM,
        correction=config.correction,
        sides=1 if config.alternative in ("less", "greater") else 2,
    )


def log_areas(model: Model, beliefs: Beliefs, cut: Array) -> Float[Array, " n"]:
    """Up to a constant, the log of the p at which the model would reject each test."""
    bands = Bands.of(model.mixture)
    return map_rows(
        lambda own: threshold_log_area(*_odds_and_ratios(model, bands, own), cut), beliefs
    )
