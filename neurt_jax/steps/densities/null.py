"""The null density N(mean, sd^2), given or estimated."""

from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, ndtr
from jaxtyping import Array, Bool, Float

from neurt_jax.steps.common import loops
from neurt_jax.steps.common.arrays import Values, special
from neurt_jax.steps.common.contracts import Booleans, Reals, checked
from neurt_jax.steps.common.folds import shuffled_rows

Alternative = Literal["two-sided", "unsigned", "less", "greater"]

# Phi(-40) is about 1e-350, so nothing that a float64 p-value can say is lost by clipping.
MAX_Z = 40.0
_WINDOW = 0.75  # Kernel width in null sds: wider lets signals in, narrower is noisy.
_ITERATIONS = 30
_START_SAMPLE = 4096
_IQR_OF_NORMAL = 1.349


class Null(NamedTuple):
    """The distribution of z for a test without signal."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]

    def standardise(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """Put z on the scale where the null is N(0, 1). Infinite z become finite."""
        return jnp.clip((z - self.mean) / self.sd, -MAX_Z, MAX_Z)


@checked(pools=True, z=Reals("n"), where=Booleans("n"))
def empirical_null(
    z: Float[Array, " n"], *, unsigned: bool = False, where: Bool[Array, " n"] | None = None
) -> Null:
    """Fit a normal curve to the centre of the z histogram (Efron 2004).

    Under a Gaussian window of width h, N(mu, s^2) has variance v = 1 / (1/s^2 + 1/h^2).
    The window's moments are inverted for (mu, s) and the window moved there, repeatedly.
    The result is NaN if the histogram has no peak. With ``unsigned`` the mean is 0.

    Args:
        z: Statistics, most of them null.
        unsigned: Whether their signs mean nothing.
        where: False rows are left out.

    Returns:
        The mean and the sd.

    Examples:
        >>> z = 0.5 + 2 * jax.random.normal(jax.random.key(0), (50_000,))
        >>> [round(float(value), 1) for value in empirical_null(z)]
        [0.5, 2.0]
    """
    real = jnp.ones(len(z), bool) if where is None else where
    z = jnp.where(real, jnp.clip(z, -1e6, 1e6), 0)
    # The refinement sees every test and forgets its start, so any one key will do.
    start = z[shuffled_rows(jax.random.key(0), real, jnp.arange(_START_SAMPLE))]
    start = jnp.concatenate([start, -start]) if unsigned else start
    low, middle, high = jnp.quantile(start, jnp.array([0.25, 0.5, 0.75], z.dtype))

    def refine(_: int, null: Null) -> Null:
        u = (z - null.mean) / null.sd
        window = jnp.where(real, jnp.exp(-0.5 * (u / _WINDOW) ** 2), 0)
        centre = 0.0 if unsigned else jnp.average(u, weights=window)
        variance = jnp.average((u - centre) ** 2, weights=window)
        return Null(
            null.mean + null.sd * centre,
            null.sd * jax.lax.rsqrt(1 / variance - 1 / _WINDOW**2),
        )

    return loops.fori_loop(0, _ITERATIONS, refine, Null(middle, (high - low) / _IQR_OF_NORMAL))


def signs(alternative: Alternative) -> tuple[int, ...]:
    """Those that a signal's z may have."""
    return {"greater": (1,), "less": (-1,)}.get(alternative, (-1, 1))


def extremeness(z: Values, alternative: Alternative) -> Values:
    """z, -z or |z|: whichever is larger where p is smaller."""
    return z if alternative == "greater" else -z if alternative == "less" else abs(z)


def p_value(z: Values, alternative: Alternative, xp: ModuleType = jnp) -> Values:
    """Of standardised z."""
    return len(signs(alternative)) * special(xp).ndtr(-extremeness(z, alternative))


@checked(pools=False, z=Reals("..."), alternative=Alternative)
def tail_areas(
    z: Float[Array, " n"], alternative: Alternative = "two-sided"
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Return p and 1 - p for standardised z, each accurate where it is small.

    Args:
        z: Standardised statistics, of any shape.
        alternative: The side on which signals lie.

    Returns:
        p and 1 - p. A two-sided p is 2 Phi(-|z|).

    Examples:
        >>> round(float(tail_areas(jnp.array(1.96))[0]), 3)
        0.05
    """
    size = extremeness(z := jnp.asarray(z), alternative)
    one_sided = len(signs(alternative)) == 1
    return p_value(z, alternative), ndtr(size) if one_sided else erf(size * 0.5**0.5)
