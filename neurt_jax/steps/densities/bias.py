"""Bias that the standard errors leave out, as in observational studies (Schuemie et al. 2014).

A null estimate has variance k se^2 + tau^2. The share of that which is tau^2 gets a posterior on a
grid, since a normal approximation would fail at 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common.arrays import Values

_SHARES = np.append(0, 1 / (1 + np.geomspace(300, 0.003, 23)))
_FARTHEST = 1e4  # As a ratio of standard errors. Squares must fit float32.
# The prior chance of a share of 0; and Student's t for the log of the root of k, which is 0 if the
# standard errors are right. Tuned on the cases of benchmarks/controls.py, with seeds from 50,000.
_NO_BIAS, _K_SCALE, _K_DF = 0.15, 0.14, 2.0
_PRIOR = np.append(_NO_BIAS, np.full(len(_SHARES) - 1, (1 - _NO_BIAS) / (len(_SHARES) - 1)))


class Bias(NamedTuple):
    """How the spread of a null z grows as its standard error falls."""

    typical_se: Float[Array, ""]
    chances: Float[Array, " shares"]
    """Of each share of the variance, for a control with the typical standard error."""
    offsets: Float[Array, " shares"]
    """These make the controls' mean ``log_widening`` 0 for every share."""

    def precision(self, se: Float[Array, " n"]) -> Float[Array, " n"]:
        """The z of an estimate as large as the typical standard error."""
        return jnp.clip(self.typical_se / se, 1 / _FARTHEST, _FARTHEST)

    def log_widening(self, se: Float[Array, " n"]) -> Float[Array, "n shares"]:
        """What each share adds to the log spread of z."""
        share = jnp.asarray(_SHARES, se.dtype)[None]
        variance = 1 - share + share * self.precision(se)[:, None] ** 2
        return jnp.log(variance) / 2 - self.offsets[None]

    def updated(self, log_likelihood: Array, log_spread: Array) -> "Bias":
        """Given the likelihood of each share, and the controls' mean log spread under it."""
        log_root_k = log_spread + jnp.log1p(-jnp.asarray(_SHARES, log_spread.dtype)) / 2
        log_prior = jnp.log(jnp.asarray(_PRIOR, log_spread.dtype))
        log_prior -= (
            (_K_DF + 1) / 2 * jnp.log1p(((log_root_k - self.offsets) / _K_SCALE) ** 2 / _K_DF)
        )
        return self._replace(chances=jax.nn.softmax(log_prior + log_likelihood))

    @property
    def share(self) -> Values:
        """Its posterior mean."""
        return self.chances @ _SHARES

    def tau(self, sd: Values) -> Values:
        """The sd of the bias in the estimates' units, if that of a typical control's z is this."""
        variance = self.chances @ (_SHARES * math.e ** (-2 * self.offsets))
        return sd * self.typical_se * variance**0.5


def prior_bias(se: Float[Array, " n"], is_control: Bool[Array, " n"]) -> Bias:
    """Before the controls' z are looked at."""
    prior = jnp.asarray(_PRIOR, se.dtype)
    bias = Bias(jnp.exp(jnp.log(se).mean(where=is_control)), prior, jnp.zeros_like(prior))
    return bias._replace(offsets=bias.log_widening(se).mean(0, where=is_control[:, None]))
