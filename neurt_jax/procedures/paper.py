"""NeurT-FDR as Qiu et al. (2021) wrote it, from public steps alone. Copy this file to change it."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from neurt_jax import steps

NETWORK = steps.PaperNetwork(hidden=(200, 200), dropout=0.5)
OPTIMIZER = optax.rmsprop(3e-4, decay=0.99, eps_in_sqrt=False)


class PaperFit(NamedTuple):
    """The result of ``neurt_fdr``."""

    posterior: Float[Array, " n"]
    """The probability that each test is a signal."""
    qvalue: Float[Array, " n"]
    """The least alpha at which each test is a discovery."""
    log_beta: Float[Array, "n 2"]
    """Each test's Beta prior, as (log a, log b)."""
    mixture: steps.Mixture
    """The estimate of f1."""


def neurt_fdr(
    key: PRNGKeyArray, z: ArrayLike, x: ArrayLike, aux: ArrayLike | None = None, *,
    network: nn.Module = NETWORK, optimizer: optax.GradientTransformation = OPTIMIZER,
    weight_decay: float = 0.01, output_penalty: float = 1e-4, epochs: int = 100,
    batch_size: int | None = None, validation_fraction: float = 0.1, folds: int = 5,
    shifts: int = 220, sweeps: int = 5, grid_points: int = 101,
) -> PaperFit:  # fmt: skip
    """The paper's NeurT-FDRa, for independent tests. It matches ``fit`` with ``Config.neurt_a()``.

    It has none of the safeguards of ``fit``. Any NaN in the input makes every q-value NaN.

    Args:
        key: Decides the folds, the starting weights and the order of visits.
        z: Test statistics, N(0, 1) under the null, of shape (n,).
        x: Covariates for the network, of shape (n, ...). For NeurT-FDRb, append aux to them.
        aux: Auxiliary features, of shape (n, k). None skips the adjustment, which gives BB-FDR.
        network: A flax module from a batch of standardised x to (log a, log b).
        optimizer: From optax. Its numbers may be traced, and so may the next two.
        weight_decay: The strength of the L2 penalty on the weights.
        output_penalty: That of the L2 penalty on a and b.
        epochs: Passes over the training tests.
        batch_size: Tests in a step; None for 10, or 60 above 1,000 tests.
        validation_fraction: The share of the training tests that picks the best epoch.
        folds: Each test's prior comes from a network that did not train on its fold.
        shifts: Points in the grid of shifts on [-10, 10].
        sweeps: Passes of predictive recursion.
        grid_points: Nodes of the integrals over the Beta prior.

    Returns:
        Posteriors and q-values. ``select`` takes the discoveries from them.

    Examples:
        >>> import neurt_jax as nj
        >>> z, x, aux, signal, _ = nj.studies.replicate(jax.random.key(0), "linear_ws", 0)
        >>> rejected = nj.select(nj.neurt_fdr(jax.random.key(1), z, x, aux, epochs=2), alpha=0.1)
        >>> fdp, power = nj.studies.fdp_and_power(rejected, signal)
        >>> bool(fdp < 0.15), bool(power > 0.6)
        (True, True)
    """
    z = jnp.asarray(z)
    z = jnp.clip(z.astype(z.dtype if z.dtype == jnp.float64 else jnp.float32), -10, 10)
    x, aux = _standardised("x", x, z), None if aux is None else _standardised("aux", aux, z)
    order_key, fold_key, training_key = jax.random.split(key, 3)

    # The alternative density f1, by predictive recursion.
    start = steps.flat_mixture(shifts=shifts, dtype=z.dtype)
    mixture = steps.predictive_recursion(z, steps.sweep_order(order_key, len(z), sweeps), start)
    log_ratio = steps.log_likelihood_ratio(mixture, z)

    # The network's (log a', log b') give way to their least-squares fit on [1, aux].
    def prepare(tests: PyTree, weight: Array | None = None) -> PyTree:
        if aux is None:
            return tests
        return tests | {"fit": steps.paper_projection(tests["aux"], weight)}

    def adjusted(log_beta: Array, tests: PyTree) -> Array:
        return log_beta if aux is None else tests["fit"](log_beta)

    # Minus the log of the likelihood, which is integrated over the Beta prior on a grid.
    def loss(log_beta: Array, batch: PyTree, weight: Array) -> Array:
        log_beta = adjusted(log_beta, batch)
        return -steps.log_marginal_likelihood(log_beta, batch["log_ratio"], grid_points=grid_points)

    # Stochastic gradient descent on that loss with L2 penalties, once without each fold.
    tests = {"aux": aux, "log_ratio": log_ratio}
    fold = steps.assign_folds(fold_key, jnp.arange(len(z)), folds)
    trained = steps.train(
        training_key,
        network,
        loss,
        x,
        tests,
        prepare=prepare,
        optimizer=optimizer,
        penalty=steps.Penalty(decay=weight_decay, output=output_penalty),
        budget=steps.Budget(epochs, batch_size, None, validation_fraction),
        fold=fold,
        folds=folds,
    )
    by_fold = jax.vmap(lambda params: steps.apply_network(network, params, x))(trained.params)
    log_beta = adjusted(by_fold[fold, jnp.arange(len(z))], prepare(tests))

    # Each test's posterior, averaged over its prior. A q-value is a running mean of 1 - posterior.
    log_odds = steps.averaged_posterior_log_odds(log_beta, log_ratio, grid_points=grid_points)
    qvalue = steps.qvalues(jax.nn.sigmoid(-log_odds))
    return PaperFit(jax.nn.sigmoid(log_odds), qvalue, log_beta, mixture)


def _standardised(name: str, values: ArrayLike, z: Array) -> Array:
    if z.ndim != 1 or np.shape(values)[:1] != z.shape:
        shapes = f"{z.shape} and {np.shape(values)}"
        raise ValueError(f"z must have shape (n,), and {name} a row for each z; got {shapes}")
    columns = jnp.asarray(values, z.dtype)
    columns = columns[:, None] if columns.ndim == 1 else columns
    is_constant = jnp.ptp(columns, 0, keepdims=True) == 0
    sd = jnp.where(is_constant, 1, columns.std(0, keepdims=True))
    return (columns - columns.mean(0, keepdims=True)) / sd
