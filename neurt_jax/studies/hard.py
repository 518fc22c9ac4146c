"""Problems that strain the method as real statistics do. Each has 5,000 tests and 4 covariates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats.norm import pdf
from jaxtyping import Array, Float, PRNGKeyArray

from neurt_jax.studies.scenarios import Data, Scenario

_TESTS, _COVARIATES = 5000, 4
_BLOCK, _LINKAGE = 50, 0.7
_PAIRS, _WINS = 21, 0.9  # Of a sign test, and a signal's chance of winning each pair.

BLOCKS = np.arange(_TESTS) // _BLOCK
"""The groups of the ``linked`` scenarios, and of ``two_levels``."""


class _Draws(NamedTuple):
    """The raw material of a replicate."""

    x: Float[Array, "n 4"]
    noise: Float[Array, " n"]
    uniform: Float[Array, " n"]
    """Decides which tests are signals."""
    normal: Float[Array, " n"]
    """Decides their signs and sizes."""
    shared: Float[Array, "blocks 5"]
    """Noise and covariates for each block."""

    @property
    def sign(self) -> Array:
        return jnp.where(self.normal < 0, -1.0, 1.0)


class Truth(NamedTuple):
    """A replicate, with each test's true effect in units of z."""

    data: Data
    effect: Float[Array, " n"]


def _truth(
    draws: _Draws, prior: Array | float, size: Array | float, f1: Callable | None = None
) -> Truth:
    effect = jnp.where(draws.uniform < prior, size, 0.0)
    z = effect + draws.noise
    lfdr = None if f1 is None else 1 / (1 + prior * f1(z) / ((1 - prior) * pdf(z)))
    return Truth(Data(z, draws.x, None, effect != 0, lfdr), effect)


def _both_sides(size: Array | float) -> Callable[[Array], Array]:
    return lambda z: (pdf(z - size) + pdf(z + size)) / 2


def _first(draws: _Draws, count: int) -> _Draws:
    """Under any prior between 0 and 1, exactly the first ``count`` tests are signals."""
    return draws._replace(uniform=jnp.where(jnp.arange(_TESTS) < count, 0.0, 1.0))


def _nudged(d: _Draws) -> Truth:
    return _truth(d._replace(noise=d.noise + 0.15), sigmoid(d.x[:, 0] - 2), 2.5)


def _step(d: _Draws) -> Truth:
    return _truth(d, 0.6 * (d.x[:, 0] > 0), 2.0, lambda z: pdf(z - 2))


def _faint(d: _Draws) -> Truth:
    return _truth(d, sigmoid(d.x[:, 0] - 0.5), 1.3, lambda z: pdf(z - 1.3))


def _linked(d: _Draws, signals: bool) -> Truth:
    noise = _LINKAGE**0.5 * d.shared[BLOCKS, 0] + (1 - _LINKAGE) ** 0.5 * d.noise
    x = d.shared[BLOCKS, 1:] + 0.1 * d.x
    prior = signals * sigmoid(1.2 * x[:, 0] - 2.5)
    return _truth(d._replace(x=x, noise=noise), prior, 3 * d.sign)


def _few_tagged(d: _Draws) -> Truth:
    tag = (jnp.arange(_TESTS) < 250).astype(d.x.dtype)
    d = _first(d, 25)._replace(x=d.x.at[:, 0].set(tag))
    return _truth(d, 0.1 * tag, 3.5 * d.sign, _both_sides(3.5))


def _direction(d: _Draws) -> Truth:
    up = sigmoid(3 * d.x[:, 0])
    size = jnp.where(ndtr(d.normal) < up, 2.2, -2.2)
    return _truth(d, 0.2, size, lambda z: up * pdf(z - 2.2) + (1 - up) * pdf(z + 2.2))


def _crossed(d: _Draws) -> Truth:
    size = 1 + 2.5 * sigmoid(2 * d.x[:, 1])
    return _truth(d, sigmoid(1.2 * d.x[:, 0] - 2), size * d.sign, _both_sides(size))


def _precision(d: _Draws) -> Truth:
    spread = 1.5 * jnp.exp(0.8 * d.x[:, 0])
    return _truth(d, 0.3, spread * d.normal, lambda z: pdf(z, 0, jnp.hypot(1, spread)))


def _held(change: Callable[[Array], Array]) -> Callable[[_Draws], Truth]:
    """100 signals at a shift of 4, as a table holds them after ``change``."""

    def case(d: _Draws) -> Truth:
        data, effect = _truth(_first(d, 100), 0.5, 4 * d.sign)
        return Truth(data._replace(z=change(data.z)), effect)

    return case


def _p_to_figures(z: Array, figures: int) -> Array:
    p = 2 * ndtr(-jnp.abs(z))
    unit = 10 ** (jnp.floor(jnp.log10(p)) + 1 - figures)
    return -jnp.sign(z) * ndtri(jnp.minimum(jnp.round(p / unit) * unit, 1) / 2)


def _sign_test(d: _Draws) -> Truth:
    """Exact two-sided p of the pairs won, as signed z."""
    data, effect = _truth(_first(d, 100), 0.5, d.sign)
    k = jnp.arange(_PAIRS + 1)
    null, signal = (jnp.cumsum(jax.scipy.stats.binom.pmf(k, _PAIRS, w)) for w in (0.5, 1 - _WINS))
    cdf = jnp.where(data.signal[:, None], signal[None], null[None])
    lost = (cdf[:, :-1] < ndtr(d.noise)[:, None]).sum(1)
    fewer = jnp.minimum(lost, _PAIRS - lost)
    size = jnp.where(fewer == _PAIRS // 2, 0, -ndtri(null[fewer]))
    return Truth(data._replace(z=size * jnp.sign(_PAIRS / 2 - lost) * d.sign), effect)


_CASES: dict[str, Callable[[_Draws], Truth]] = {
    "nudged": _nudged,
    "step": _step,
    "faint": _faint,
    "linked_null": lambda d: _linked(d, False),
    "linked": lambda d: _linked(d, True),
    "few5": lambda d: _truth(_first(d, 5), 0.5, 5 * d.sign),
    "few_tagged": _few_tagged,
    "direction": _direction,
    "crossed": _crossed,
    "precision": _precision,
    "z_1_decimal": _held(lambda z: jnp.round(z, 1)),
    "z_2_decimals": _held(lambda z: jnp.round(z, 2)),
    "p_2_figures": _held(lambda z: _p_to_figures(z, 2)),
    "p_3_figures": _held(lambda z: _p_to_figures(z, 3)),
    "sign_test": _sign_test,
}


def hard_case(key: PRNGKeyArray, name: str) -> Truth:
    """A replicate of one of ``HARD``, with its true effects.

    Args:
        key: The source of the randomness.
        name: A key of ``HARD``.

    Returns:
        The `Data` that ``HARD[name](key)`` gives, and each test's effect.

    Examples:
        >>> int((hard_case(jax.random.key(0), "few5").effect != 0).sum())
        5
    """
    key, block_key = jax.random.split(key)
    normal = jax.random.normal(key, (_TESTS, _COVARIATES + 3))
    shared = jax.random.normal(block_key, (_TESTS // _BLOCK, 1 + _COVARIATES))
    noise, other, spare = normal[:, _COVARIATES:].T
    return _CASES[name](_Draws(normal[:, :_COVARIATES], noise, ndtr(other), spare, shared))


def _scenario(name: str) -> Scenario:
    return lambda key: hard_case(key, name).data


HARD: dict[str, Scenario] = {name: _scenario(name) for name in _CASES}
"""Off-centre nulls, dependence, few signals, varying effects, and rounded or discrete z."""
