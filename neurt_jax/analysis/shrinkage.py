"""Effects from estimates whose errors follow t, by empirical Bayes on the effects' own scale.

With few degrees of freedom z rises far more slowly than the effect, so f1 cannot tell its size.
As in Stephens (2017), the prior is a mixture of fixed components whose weights are learnt by EM.
The components are normal, and so is t given its precision, so each posterior is a normal mixture.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurt_jax.analysis.inputs.statistics import chance_within
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.blocks import side_by_side, spans

# Of the log precision, in its sds. A large t of a null comes from far down.
_NODES = np.arange(-9.0, 4.0)
_MOST_SCALES, _SAMPLE, _BLOCK, _EM_STEPS = 16, 20_000, 2000, 200
_WIDTH = 0.35  # The sd of a component that is off centre, over its mean. Its neighbours overlap it.
_PSEUDO_COUNT = 0.25  # For each component, so that a lone large effect is not drawn to the rest.


class Estimates(NamedTuple):
    """Each test's estimate, its standard error, and their degrees of freedom."""

    value: np.ndarray
    se: np.ndarray
    df: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "Estimates":
        """Some of the tests."""
        return Estimates(*(column[rows] for column in self))


class Shrunken(NamedTuple):
    """Each effect's posterior."""

    mean: np.ndarray
    sd: np.ndarray
    chance_small: np.ndarray
    """That it is no larger than a least effect, given that it is not 0."""


class _Components(NamedTuple):
    """Normal densities. The first is the point mass at 0."""

    mean: np.ndarray
    sd: np.ndarray


def shrink(estimates: Estimates, prior_mean: np.ndarray, least: float) -> Shrunken:
    """Test i has one learnt mixture with the chance ``prior_mean[i]``, and otherwise another."""
    posterior = np.full((3, len(prior_mean)), np.nan)
    rows = np.flatnonzero(np.isfinite(estimates.value + estimates.se))
    if not len(rows):
        return Shrunken(*posterior)
    components = _components(estimates.at(rows))
    shares = np.column_stack([1 - prior_mean, prior_mean])
    sample = thinned(rows[np.lexsort((estimates.se[rows], estimates.value[rows]))], _SAMPLE)
    parts = (estimates.at(sample[block]) for block in spans(len(sample), _BLOCK))
    likelihood = np.vstack([_likelihood(part, components).sum(2) for part in parts])
    weights = _learn_weights(likelihood, shares[sample])

    def fill(block: slice) -> None:
        prior = shares[rows[block]] @ weights
        posterior[:, rows[block]] = _posterior(estimates.at(rows[block]), components, prior, least)

    list(side_by_side(fill, spans(len(rows), _BLOCK)))
    return Shrunken(*posterior)


def _components(estimates: Estimates) -> _Components:
    """At scales that double, from under the standard errors to beyond the largest estimate."""
    low = np.quantile(estimates.se, 0.1) / 2
    high = max(np.abs(estimates.value).max(), 8 * low)
    scales = np.geomspace(low, high, min(int(np.log2(high / low)) + 2, _MOST_SCALES))
    # A narrow component near 0 could not be told from the point mass.
    shifts = scales[scales > np.median(estimates.se)]
    return _Components(
        np.r_[0, 0 * scales, shifts, -shifts], np.r_[0, scales, _WIDTH * shifts, _WIDTH * shifts]
    )


def _errors(estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """t as a mixture of normals: the variances and log weights, of shape (tests, 1, nodes)."""
    shape = np.clip(estimates.df, 1, 1e6)[:, None, None] / 2
    log_precision = _NODES * np.sqrt(special.polygamma(1, shape + 0.5))
    log_weight = shape * (log_precision - np.exp(log_precision))
    return estimates.se[:, None, None] ** 2 / np.exp(log_precision), log_weight


def _likelihood(estimates: Estimates, components: _Components) -> np.ndarray:
    """Of shape (tests, components, nodes), up to a factor for each test."""
    error_variance, log_weight = _errors(estimates)
    variance = error_variance + components.sd[:, None] ** 2
    distance = estimates.value[:, None, None] - components.mean[:, None]
    exponent = log_weight - distance**2 / (2 * variance)
    return np.exp(exponent - exponent.max((1, 2), keepdims=True)) / np.sqrt(variance)


def _learn_weights(likelihood: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The two mixtures' weights, of shape (2, components)."""
    weights = np.full((2, likelihood.shape[1]), 1 / likelihood.shape[1])
    weights[0] /= 10
    weights[0, 0] += 0.9
    for _ in range(_EM_STEPS):
        marginal = (likelihood @ weights.T * shares).sum(1)
        counts = weights * ((shares / marginal[:, None]).T @ likelihood)
        counts[1] += _PSEUDO_COUNT
        weights = counts / np.maximum(counts.sum(1, keepdims=True), 1e-300)
    return weights


def _posterior(
    estimates: Estimates, components: _Components, prior: np.ndarray, least: float
) -> Shrunken:
    mass = prior[:, :, None] * _likelihood(estimates, components)
    mass /= mass.sum((1, 2), keepdims=True)
    error_variance, centre = _errors(estimates)[0], components.mean[:, None]
    kept = components.sd[:, None] ** 2 / (components.sd[:, None] ** 2 + error_variance)
    means, variances = (
        centre + kept * (estimates.value[:, None, None] - centre),
        kept * error_variance,
    )
    mean = (mass * means).sum((1, 2))
    sd = np.sqrt((mass * (variances + (means - mean[:, None, None]) ** 2)).sum((1, 2)))
    if not least:
        return Shrunken(mean, sd, 0 * mean)
    mass, means, sds = mass[:, 1:], means[:, 1:], np.sqrt(variances[:, 1:])
    within = chance_within(means / sds, least / sds)
    return Shrunken(mean, sd, (mass * within).sum((1, 2)) / np.maximum(mass.sum((1, 2)), 1e-300))
