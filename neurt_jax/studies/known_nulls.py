"""Problems with negative controls, and a way for any method to use them."""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.studies.scenarios import Data, Method, Scenario

_ESTIMATES, _CONTROLS = 400, 60


class Controls(NamedTuple):
    """Rows that are known to be null."""

    z: Float[Array, " m"]
    x: Float[Array, "m d"] | None
    aux: Float[Array, "m k"] | None
    se: Float[Array, " m"] | None = None


class DataWithControls(NamedTuple):
    """One replicate. It has the fields of `Data`, which hold the tests alone."""

    z: Float[Array, " n"]
    x: Float[Array, "n d"] | None
    aux: Float[Array, "n k"] | None
    signal: Bool[Array, " n"]
    oracle_lfdr: Float[Array, " n"] | None
    controls: Controls
    se: Float[Array, " n"] | None = None


def with_controls(scenario: Scenario, count: int) -> Scenario:
    """A scenario in which some nulls, drawn at random, are set apart as negative controls.

    Args:
        scenario: A function from a key to `Data`.
        count: How many. A replicate with fewer nulls than this fails.

    Returns:
        A function from a key to `DataWithControls`.

    Examples:
        >>> from neurt_jax.studies import MISSPECIFIED
        >>> data = with_controls(MISSPECIFIED["shifted_null"], 200)(jax.random.key(0))
        >>> data.z.shape, data.controls.z.shape
        ((4800,), (200,))
    """
    if not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"count must be a whole number, at least 1; got {count!r}")

    def drawn(key: PRNGKeyArray) -> DataWithControls:
        data = scenario(key)
        if count >= len(data.z):
            raise ValueError(f"count must be under the scenario's {len(data.z)} tests; got {count}")
        turn = jax.random.uniform(jax.random.fold_in(key, count), data.z.shape)
        order = jnp.argsort(jnp.where(data.signal, 2, turn))
        rows = Data(*data[:5])
        tests, known = (
            jax.tree.map(lambda column, part=part: column[jnp.sort(part)], rows)
            for part in (order[count:], order[:count])
        )
        controls = Controls(jnp.where(known.signal, jnp.nan, known.z), known.x, known.aux)
        return DataWithControls(*tests, controls)

    return drawn


def biased_scenario(controls: int = _CONTROLS) -> Scenario:
    """400 observational estimates, each with a bias that its standard error leaves out.

    The biases are N(0.25, 0.2^2), and the standard errors are about 0.12. Of the rows that are not
    controls, a fifth have an effect of 0.5 to 1.5, of either sign.

    Args:
        controls: How many of the rows are negative controls.

    Returns:
        A function from a key to `DataWithControls`.

    Examples:
        >>> biased_scenario(30)(jax.random.key(0)).se.shape
        (370,)
    """
    if not isinstance(controls, numbers.Integral) or not 0 < controls < _ESTIMATES:
        raise ValueError(f"controls must be a whole number from 1 to 399; got {controls!r}")

    def scenario(key: PRNGKeyArray) -> DataWithControls:
        normal_key, uniform_key = jax.random.split(key)
        log_se, bias, noise, side = jax.random.normal(normal_key, (4, _ESTIMATES))
        chance, size = jax.random.uniform(uniform_key, (2, _ESTIMATES))
        signal = (chance < 0.2) & (jnp.arange(_ESTIMATES) >= controls)
        se, effect = (
            0.12 * jnp.exp(0.8 * log_se),
            jnp.where(signal, jnp.sign(side) * (0.5 + size), 0),
        )
        z = (effect + 0.25 + 0.2 * bias) / se + noise
        known = Controls(z[:controls], None, None, se[:controls])
        return DataWithControls(
            z[controls:], None, None, signal[controls:], None, known, se[controls:]
        )

    return scenario


def calibrated(method: Method, *, unsigned: bool = False) -> Method:
    """A method that first takes the null from a replicate's controls.

    Args:
        method: A function from a key and `Data` to q-values. It is given the calibrated z.
        unsigned: Whether the signs of z mean nothing.

    Returns:
        A function from a key and `DataWithControls` to q-values.

    Examples:
        >>> from neurt_jax.studies import METHODS, study
        >>> methods = {"BH": "BH", "calibrated BH": calibrated(METHODS["BH"])}
        >>> cells = study(jax.random.key(0), ["biased"], methods, [0.1], replicates=10)
        >>> [cell.fdr < 0.15 for cell in cells]
        [False, True]
    """

    def on_calibrated_z(key: PRNGKeyArray, data: DataWithControls) -> ArrayLike:
        if not isinstance(data, DataWithControls):
            raise ValueError("this method needs a scenario with controls; see with_controls")
        count, tests = len(data.controls.z), Controls(data.z, data.x, data.aux, data.se)
        z, x, aux, se = jax.tree.map(lambda *parts: jnp.concatenate(parts), data.controls, tests)
        columns = [part.reshape(len(z), -1) for part in (x, aux) if part is not None]
        covariates = jnp.hstack(columns) if columns else None
        null = steps.control_null(z, jnp.arange(len(z)) < count, covariates, se, unsigned=unsigned)
        z = steps.calibrate(null, z, covariates, se)[count:]
        return method(key, Data(z, data.x, data.aux, data.signal, data.oracle_lfdr))

    return on_calibrated_z
