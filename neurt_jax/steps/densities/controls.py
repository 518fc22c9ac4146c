"""The null that negative controls show (Efron 2004; Schuemie et al. 2014).

A regression gives each test's null a centre and a spread, and the controls' residuals give it a
tail on each side. Whatever is uncertain in either makes p larger.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import solve_positive, sort
from neurt_jax.steps.common.contracts import Booleans, Positive, Reals, checked
from neurt_jax.steps.common.folds import shuffled_rows
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.steps.densities.bias import Bias, prior_bias
from neurt_jax.steps.densities.tails import KNOTS, fit_tails, normal_score, t_as_z
from neurt_jax.steps.prior.scaling import KNOT_ROWS, Scaler, fit_scaler, with_squares

LEAST_CONTROLS = 10
_ITERATIONS, _FIRST_VARIANCE = 25, 0.3
_FARTHEST = 1e4  # In spreads. Squares must fit float32.
# Beyond these, one step no longer tells what the fit would be without a control.
_MOST_LEVERAGE, _MOST_VARIANCE = 0.9, 0.25
# Of the controls' overall spread, or of 1 if that is less. Where low counts tie the controls at 0,
# the fitted spread falls to nothing, and any other z would pass for a signal.
_LEAST_SPREAD = 0.5

# The rest were tuned on the cases of benchmarks/controls.py, with seeds from 50,000.
_ERROR_DF = 20.0  # The regression's errors are Student's t, so that no one control decides it.
_PRIOR_DF = 2.0  # So are the priors, so that the controls can overrule them. Their squared scales:
_CENTRE_PRIOR, _SPREAD_PRIOR = 0.04, 0.01  # of the slopes, summed over the covariates; and
_SQUARES = 0.05  # of the slopes on their squares, as a share of that.
SD_PER_SPREAD = (_ERROR_DF / (_ERROR_DF - 2)) ** 0.5


class Slopes(NamedTuple):
    """The normal approximation to the posterior of a regression's coefficients."""

    mean: Float[Array, " p"]
    covariance: Float[Array, "p p"]

    def predict(self, design: Float[Array, "n p"]) -> tuple[Array, Array]:
        """Each row's fitted value, and the variance of that."""
        return design @ self.mean, ((design @ self.covariance) * design).sum(1)


class Location(NamedTuple):
    """Where each test's null lies, and how well the controls tell that."""

    centre: Float[Array, " n"]
    spread: Float[Array, " n"]
    leverage: Float[Array, " n"]
    """The variance of the centre, over the square of the spread."""
    log_spread_variance: Float[Array, " n"]
    """Beyond the part that all tests share, which the tails allow for."""

    @property
    def sd(self) -> Float[Array, " n"]:
        """Of a null z about this centre. The spread is the scale of a Student's t."""
        return self.spread * SD_PER_SPREAD * jnp.sqrt(1 + self.leverage)

    def residual(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """Standardised z, made smaller by the predictive t for what is uncertain."""
        t = (z - self.centre) / self.spread * jax.lax.rsqrt(1 + self.leverage)
        return t_as_z(jnp.clip(t, -_FARTHEST, _FARTHEST), 2 * self.log_spread_variance)


class ControlNull(NamedTuple):
    """The null distribution of each test's z, as negative controls show it."""

    scaler: Scaler
    """Turns covariates into normal scores."""
    centre: Slopes
    """On 1, the precision 1 / se, the scores and their squares."""
    log_spread: Slopes
    """On 1, the scores and their squares."""
    bias: Bias | None
    """None without standard errors."""
    tails: Float[Array, "2 knots"]
    """From a residual to the z with the same tail area, below the centre and above it."""
    control_count: Float[Array, ""]
    least_spread: Float[Array, ""]

    @full_precision()
    def locate(self, x: Float[Array, "n d"], se: Float[Array, " n"] | None = None) -> Location:
        """The centre and spread for tests with these covariates and standard errors."""
        if self.bias is not None and se is None:
            raise ValueError("this null was fitted with standard errors, and needs them as se")
        if x.shape[1] != len(self.scaler.centre):
            raise ValueError(
                f"x has {x.shape[1]} columns, but the null was fitted to {len(self.scaler.centre)}"
            )
        location = _locate(self, _design(self.bias, with_squares(self.scaler(x)), se))
        return location._replace(spread=jnp.maximum(location.spread, self.least_spread))


class _Design(NamedTuple):
    centre: Float[Array, "n 2+terms"]
    log_spread: Float[Array, "n 1+terms"]
    log_widening: Float[Array, " n"]
    """The posterior mean of what bias adds to the log spread."""
    its_variance: Float[Array, " n"]


def _design(bias: Bias | None, terms: Float[Array, "n terms"], se: Array | None) -> _Design:
    ones = jnp.ones((len(terms), 1), terms.dtype)
    precision = widening = variance = jnp.zeros(len(terms), terms.dtype)
    if bias is not None and se is not None:
        by_share, precision = bias.log_widening(se), bias.precision(se)
        widening = by_share @ bias.chances
        variance = (by_share - widening[:, None]) ** 2 @ bias.chances
    # Where bias makes up the spread, it is the bias that follows the covariates.
    for_centre = jnp.hstack([ones, precision[:, None], terms * jnp.exp(widening)[:, None]])
    return _Design(for_centre, jnp.hstack([ones, terms]), widening, variance)


def _locate(null: ControlNull, design: _Design) -> Location:
    centre, centre_variance = null.centre.predict(design.centre)
    log_spread, variance = null.log_spread.predict(design.log_spread)
    spread = jnp.exp(log_spread + design.log_widening)
    # That of the mean log spread is 1 / 2n.
    variance = jnp.maximum(variance - 0.5 / null.control_count, 0) + design.its_variance
    return Location(centre, spread, centre_variance / spread**2, variance)


@checked(
    pools=False,
    z=Reals("n"),
    is_control=Booleans("n"),
    x=Reals("n d?"),
    se=Positive("n"),
    where=Booleans("n"),
)
def control_null(
    z: Float[Array, " n"],
    is_control: Bool[Array, " n"],
    x: Float[Array, "n d"] | None = None,
    se: Float[Array, " n"] | None = None,
    *,
    unsigned: bool = False,
    where: Bool[Array, " n"] | None = None,
) -> ControlNull:
    """Learn the null from negative controls: rows that are known to have no signal.

    The centre and the log spread of a null z are quadratic in the normal scores of each covariate,
    with slopes that are shrunk towards 0. Given standard errors, a null estimate has a bias of its
    own, so its variance is k se^2 + tau^2. Each tail is as heavy as the controls allow. With fewer
    than 10 controls, or if four fifths of them have one z, every calibrated z is NaN.

    Args:
        z: Statistics. Only those of the controls are used.
        is_control: Which rows are controls.
        x: A few covariates, of shape (n,) or (n, d). The other rows help only to scale them.
        se: Positive standard errors of the estimates that z was made from.
        unsigned: Whether the signs of z mean nothing. The centre is then 0.
        where: False rows are left out.

    Returns:
        The null, for [`calibrate`][neurt_jax.steps.calibrate].

    Examples:
        >>> z = 1 + 2 * jax.random.normal(jax.random.key(0), (3000,))
        >>> null = jax.jit(control_null)(z, jnp.arange(3000) < 2000)
        >>> round(float(jax.jit(calibrate)(null, z)[2000:].std()), 1)
        1.0
    """
    z, x, se = _as_columns(z, x, se)
    where = jnp.ones(len(z), bool) if where is None else where
    is_control = jnp.asarray(is_control) & where
    scaler = fit_scaler(x[shuffled_rows(jax.random.key(0), where, jnp.arange(KNOT_ROWS))])
    terms = jnp.where(is_control[:, None], with_squares(scaler(x)), 0)
    se = None if se is None else jnp.where(is_control, se, 1)

    # Start from the median and a quantile about it, which no outlier can move.
    counts = is_control.astype(z.dtype)
    middle = jnp.zeros((), z.dtype) if unsigned else _quantile(z, is_control, 0.5)
    width = _quantile(jnp.abs(z - middle), is_control, 0.8) / 1.28  # The sd of a normal.
    width = jnp.where(counts.sum() >= LEAST_CONTROLS, width, jnp.nan)
    z = middle + jnp.where(
        is_control, jnp.clip(z - middle, -_FARTHEST * width, _FARTHEST * width), 0
    )
    null = ControlNull(
        scaler,
        _first_slopes(middle, 2 + terms.shape[1], width**2),
        _first_slopes(jnp.log(width), 1 + terms.shape[1], _FIRST_VARIANCE),
        None if se is None else prior_bias(se, is_control),
        jnp.zeros((2, KNOTS), z.dtype),
        counts.sum(),
        _LEAST_SPREAD * jnp.minimum(width, 1),
    )
    null = loops.fori_loop(
        0, _ITERATIONS, lambda _, null: _improve(null, z, terms, se, counts, unsigned), null
    )
    fitted = _locate(null, _design(null.bias, terms, se))
    overall_spread = jnp.sqrt((fitted.spread**2).mean(where=is_control))
    return null._replace(
        tails=fit_tails(_without_itself(fitted, z).residual(z), is_control, symmetric=unsigned),
        least_spread=_LEAST_SPREAD * jnp.minimum(overall_spread, 1),
    )


@checked(pools=False, z=Reals("n"), x=Reals("n d?"), se=Positive("n"))
def calibrate(
    null: ControlNull,
    z: Float[Array, " n"],
    x: Float[Array, "n d"] | None = None,
    se: Float[Array, " n"] | None = None,
) -> Float[Array, " n"]:
    """Put z on the scale where the controls' null is N(0, 1), for any rule to use.

    Args:
        null: From [`control_null`][neurt_jax.steps.control_null].
        z: Statistics.
        x: Their covariates, if the null was fitted with any.
        se: Their standard errors, likewise.

    Returns:
        The z whose normal tail area is that of each statistic under its own null.

    Examples:
        >>> z = jax.random.normal(jax.random.key(0), (3000,))
        >>> few, many = (jax.jit(control_null)(z, jnp.arange(3000) < n) for n in (10, 3000))
        >>> bool(jax.jit(calibrate)(few, z).max() < jax.jit(calibrate)(many, z).max())
        True
    """
    z, x, se = _as_columns(z, x, se)
    return normal_score(null.tails, null.locate(x, se).residual(z))


def _as_columns(z: Array, x: Array | None, se: Array | None) -> tuple[Array, Array, Array | None]:
    z = jnp.asarray(z)
    x = jnp.zeros((len(z), 0), z.dtype) if x is None else jnp.asarray(x, z.dtype)
    x = x[:, None] if x.ndim == 1 else x
    return z, x, None if se is None else jnp.asarray(se, z.dtype)


def _quantile(values: Array, where: Array, level: float) -> Array:
    rank = level * where.sum().astype(values.dtype)
    return sort(jnp.where(where, values, jnp.inf))[rank.astype(int)]


def _first_slopes(intercept: Array, size: int, variance: Array | float) -> Slopes:
    """With a wide covariance, from which a large slope is found before its prior can hide it."""
    identity = jnp.eye(size, dtype=intercept.dtype)
    return Slopes(intercept * identity[0], variance * identity)


def _weighted_square(residual: Array) -> tuple[Array, Array]:
    """The weight that Student's t gives each residual, and its square times that."""
    weight = (_ERROR_DF + 1) / (_ERROR_DF + residual**2)
    return weight, weight * residual**2


def _improve(
    null: ControlNull, z: Array, terms: Array, se: Array | None, counts: Array, unsigned: bool
) -> ControlNull:
    """A step of Fisher scoring for each regression, and the posterior of the bias given them."""
    design = _design(null.bias, terms, se)
    centre, spread, leverage, _ = _locate(null, design)
    weight, square = _weighted_square((z - centre) / spread)
    square += jnp.minimum(leverage, 1)  # What fitting the centre took from it.

    covariates = terms.shape[1] // 2
    by_term = jnp.repeat(jnp.array([1, _SQUARES], z.dtype), covariates) / max(covariates, 1)
    # In spreads. A bias may well be as large as one.
    prior = jnp.exp(2 * null.log_spread.mean[0]) * jnp.append(1, _CENTRE_PRIOR * by_term)
    # Tied controls would get so much weight that float32 could not solve for the slopes.
    information = counts / jnp.maximum(spread, null.least_spread) ** 2
    score = information * weight * (z - centre)
    slopes = _scoring_step(null.centre, design.centre, score, information, prior)
    log_spread = _scoring_step(
        null.log_spread,
        design.log_spread,
        counts * (square - 1),
        2 * counts,
        _SPREAD_PRIOR * by_term,
    )
    bias = null.bias
    if bias is not None and se is not None:
        # For each share, the best log spread of a typical control, and the likelihood there.
        change = bias.log_widening(se) - design.log_widening[:, None]
        rescaling = jnp.log((counts * square) @ jnp.exp(-2 * change) / null.control_count) / 2
        log_likelihood = -null.control_count * rescaling * _ERROR_DF / (_ERROR_DF + 3)
        bias = bias.updated(log_likelihood, null.log_spread.mean[0] + rescaling)
    slopes = jax.tree.map(jnp.zeros_like, slopes) if unsigned else slopes
    return null._replace(centre=slopes, log_spread=log_spread, bias=bias)


def _scoring_step(
    last: Slopes, design: Array, score: Array, information: Array, prior: Array
) -> Slopes:
    """The intercept's prior is flat. For the others' t priors, this is a step of EM too."""
    variance = _PRIOR_DF * prior + last.mean[1:] ** 2 + jnp.diag(last.covariance)[1:]
    precision = jnp.pad((_PRIOR_DF + 1) / variance, (1, 0))
    matrix = (design * information[:, None]).T @ design + jnp.diag(precision)
    covariance = solve_positive(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return Slopes(last.mean + covariance @ (score @ design - precision * last.mean), covariance)


def _without_itself(fitted: Location, z: Array) -> Location:
    """Each control's null as the others give it, by one step of scoring back from the fit."""
    centre, spread, leverage, variance = fitted
    kept = 1 - jnp.minimum(leverage, _MOST_LEVERAGE)
    _, square = _weighted_square((z - centre) / spread)
    spread *= jnp.exp(jnp.minimum(variance, _MOST_VARIANCE) * (1 - square))
    return Location(z - (z - centre) / kept, spread, 1 / kept - 1, variance)
