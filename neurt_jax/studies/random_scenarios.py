"""Scenarios drawn at random. The tests are independent and the null is exactly N(0, 1).

Every rule should therefore hold its FDR in each. Those of one shape share a method's program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from neurt_jax.steps.common.contracts import checked
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.studies.scenarios import Data, Scenario

COVARIATES = (
    *("normal", "skewed", "tags", "correlated", "clusters", "far clusters"),
    *("one far group", "rare categories"),
)
PRIORS = "flat", "one covariate", "every covariate", "one group", "bump", "interaction", "step"
_CLUSTERS, _AUX = 5, 2


class Design(NamedTuple):
    """What a scenario keeps from one replicate to the next."""

    covariates: Int[Array, ""]
    """Their kind: a place in ``COVARIATES``."""
    prior: Int[Array, ""]
    """The shape of its log odds: a place in ``PRIORS``."""
    intercept: Float[Array, ""]
    strength: Float[Array, ""]
    """What multiplies that shape."""
    aux_slope: Float[Array, ""]
    highest_prior: Float[Array, ""]
    size: Float[Array, ""]
    """The mean size of a signal's shift."""
    size_sd: Float[Array, ""]
    size_slope: Float[Array, ""]
    """Of the log of the size, on the last covariate."""
    positive: Float[Array, ""]
    """The share of signals that are positive, at the covariates' centre."""
    sign_slope: Float[Array, ""]
    """Of the log odds of that, on the last covariate."""
    slopes: Float[Array, " d"]
    centres: Float[Array, "clusters d"]


def draw_design(number: int | Array, covariates: int) -> Design:
    """The design of a scenario."""
    key = jax.random.fold_in(jax.random.key(0), number)
    keys = iter(jax.random.split(key, len(Design._fields)))

    def between(low: float, high: float) -> Array:
        return jax.random.uniform(next(keys), minval=low, maxval=high)

    def among(*values: float) -> Array:
        return jax.random.choice(next(keys), jnp.array(values))

    return Design(
        covariates=among(*range(len(COVARIATES))),
        prior=among(*range(len(PRIORS))),
        intercept=between(-4.0, -1.0),
        strength=between(1.0, 4.0),
        aux_slope=among(0.0, 0.0, 1.0),
        highest_prior=among(0.3, 0.5, 0.8, 1.0),
        size=between(2.0, 3.5),
        size_sd=between(0.0, 1.0),
        size_slope=among(0.0, 0.0, 0.3),
        positive=among(0.0, 0.2, 0.5, 0.5, 0.8, 1.0),
        sign_slope=among(0.0, 0.0, 0.0, 2.0),
        slopes=jax.random.normal(next(keys), (covariates,)) / covariates**0.5,
        centres=jax.random.normal(next(keys), (_CLUSTERS, covariates)),
    )


class _Covariates(NamedTuple):
    x: Float[Array, "n d"]
    """What the methods see."""
    scores: Float[Array, "n d"]
    """What the truth depends on: the same, on about the scale of a standard normal."""
    in_group: Array
    """The tests that the prior "one group" favours."""


def _draw_covariates(key: PRNGKeyArray, design: Design, tests: int) -> _Covariates:
    normal_key, cluster_key, category_key = jax.random.split(key, 3)
    columns = len(design.slopes)
    u = jax.random.normal(normal_key, (tests, columns))
    cluster = jax.random.randint(cluster_key, (tests,), 0, _CLUSTERS)
    is_high = u[:, 0] > 1
    tags = (u > 1).astype(u.dtype)
    correlated = 0.6 * u + 0.8 * u[:, :1]
    near = u + 3 * design.centres[cluster]
    far = u + 10 * design.centres[cluster]
    apart = u.at[:, 0].add(jnp.where(cluster == 0, 8.0, 0.0))
    # A column for each category but the first, which holds most of the tests.
    log_shares = -2 * jnp.log(jnp.arange(1, columns + 2, dtype=u.dtype))
    category = jax.random.categorical(category_key, log_shares, shape=(tests,))
    categories = jax.nn.one_hot(category - 1, columns, dtype=u.dtype)
    kinds = (
        _Covariates(u, u, is_high),
        _Covariates(jnp.exp(1.5 * u), u, is_high),
        _Covariates(tags, 2 * tags, is_high),
        _Covariates(correlated, correlated, is_high),
        _Covariates(near, near / 3, cluster == 0),
        _Covariates(far, far / 10, cluster == 0),
        _Covariates(apart, apart / 3, cluster == 0),
        _Covariates(categories, 2 * categories, category > columns // 2),
    )
    return jax.tree.map(lambda *each: jnp.stack(each)[design.covariates], *kinds)


def _prior(design: Design, covariates: _Covariates, aux: Array) -> Float[Array, " n"]:
    scores = covariates.scores
    first, second = scores[:, 0], scores[:, 1]
    shapes = (
        jnp.zeros_like(first),
        first / 2,
        scores @ design.slopes / 2,
        covariates.in_group.astype(first.dtype),
        1.5 * jnp.exp(-((first - 0.7) ** 2) - (second - 0.7) ** 2),
        first * second / 2,
        (second > 0.5).astype(first.dtype),
    )
    log_odds = design.intercept + design.strength * jnp.stack(shapes)[design.prior]
    log_odds += design.aux_slope * aux[:, 0]
    return jnp.minimum(jax.nn.sigmoid(log_odds), design.highest_prior)


@checked(pools=False, tests=1, covariates=2)
def random_scenario(number: int | Array, *, tests: int = 2000, covariates: int = 8) -> Scenario:
    """A scenario whose covariates, prior and effects are themselves drawn at random.

    The covariates are normal, skewed, binary or correlated; lie in clusters that touch or are far
    apart; or mark rare categories. The prior is flat or follows them in one of six ways, and may
    level off. Effects may favour one sign, and their sign and size may follow a covariate.

    Args:
        number: Which scenario. It may be traced, so ``vmap`` can draw many. The defaults were tuned
            on numbers from 1,000.
        tests: In a replicate.
        covariates: Columns of x. There are also two auxiliary features.

    Returns:
        A function from a key to `Data`.

    Examples:
        >>> scenarios = {f"random {i}": random_scenario(i) for i in range(100)}
        >>> scenarios["random 7"](jax.random.key(0)).x.shape
        (2000, 8)
    """

    @full_precision()
    def scenario(key: PRNGKeyArray) -> Data:
        design = draw_design(number, covariates)
        covariate_key, normal_key, uniform_key = jax.random.split(key, 3)
        drawn = _draw_covariates(covariate_key, design, tests)
        normal = jax.random.normal(normal_key, (tests, _AUX + 2))
        aux, noise, size_noise = normal[:, :_AUX], normal[:, -2], normal[:, -1]
        for_signal, for_sign = jax.random.uniform(uniform_key, (2, tests))
        prior = _prior(design, drawn, aux)
        last = drawn.scores[:, -1]
        scale = jnp.exp(design.size_slope * last)
        positive = jax.nn.sigmoid(
            jax.scipy.special.logit(design.positive) + design.sign_slope * last
        )

        signal = for_signal < prior
        size = scale * (design.size + design.size_sd * size_noise)
        z = noise + jnp.where(signal, jnp.where(for_sign < positive, size, -size), 0)
        sd = jnp.hypot(1, scale * design.size_sd)
        up, down = (norm.logpdf(z, side * scale * design.size, sd) for side in (1, -1))
        log_f1 = jnp.logaddexp(jnp.log(positive) + up, jnp.log1p(-positive) + down)
        lfdr = jax.nn.sigmoid(norm.logpdf(z) - log_f1 - jax.scipy.special.logit(prior))
        return Data(z, drawn.x, aux, signal, lfdr)

    return scenario
