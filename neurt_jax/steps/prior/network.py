"""Networks from covariates to a Beta prior.

A prior network is any flax module that maps a batch of covariates to (batch, 2): log a and log b.
If its ``__call__`` has a ``train`` argument, it is told whether it is being trained, and
then has a ``"dropout"`` random stream.
"""

import inspect
import itertools
from typing import Any, TypeAlias, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from neurt_jax.steps.common.arrays import materialised
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.steps.prior.from_nnx import Network, as_linen

Params: TypeAlias = PyTree


def log_beta_from_log_odds(
    log_odds: Float[Array, "*n"], log_concentration: Float[Array, "*n"] | float = 3.0
) -> Float[Array, "*n 2"]:
    """(log a, log b) with the given log(a / b) and log(a + b).

    The likelihood says nothing about a + b, and the exact posterior ignores it.
    """
    log_b = log_concentration - jax.nn.softplus(log_odds)
    return jnp.stack([log_b + log_odds, log_b], axis=-1)


def prior_log_odds(log_beta: Float[Array, "*n 2"]) -> Float[Array, "*n"]:
    """log(a / b): the log odds of the prior mean a / (a + b)."""
    return log_beta[..., 0] - log_beta[..., 1]


def _product(kernel: Array, x: Array) -> Array:
    return kernel.T @ x


# JAX's own gradient transposes the tests' axis and back, which costs a quarter of a training step.
_reverse_only_product = jax.custom_vjp(_product)
_reverse_only_product.defvjp(
    lambda kernel, x: (_product(kernel, x), (kernel, x)),
    lambda inputs, cotangent: (inputs[1] @ cotangent.T, inputs[0] @ cotangent),
)


def _from_rows(kernel: Array, x: Float[Array, "n d"]) -> Float[Array, "width n"]:
    return (x @ kernel).T


# Left alone, XLA transposes the covariates and not the far smaller result, at twice the cost.
_reverse_only_from_rows = jax.custom_vjp(_from_rows)
_reverse_only_from_rows.defvjp(
    lambda kernel, x: (jax.lax.optimization_barrier(x @ kernel).T, x),
    lambda x, cotangent: ((cotangent @ x).T, None),
)


class _Layer(nn.Module):
    """The parameters of an ``nn.Dense``."""

    shape: tuple[int, int]

    @nn.compact
    def __call__(self) -> tuple[Array, Array]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), self.shape, "f4")
        return kernel, self.param("bias", nn.initializers.zeros, self.shape[1:], "f4")


@jax.custom_jvp
def _silu(x: Array) -> Array:
    """``nn.silu``, by way of tanh, which takes half the time."""
    return x / 2 * (1 + jnp.tanh(x / 2))


@_silu.defjvp
def _silu_with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    sigmoid = (1 + jnp.tanh(primals[0] / 2)) / 2
    value = primals[0] * sigmoid
    return value, tangents[0] * (sigmoid + value * (1 - sigmoid))


class PriorNetwork(nn.Module):
    """The default: linear and squared terms, plus a small perceptron for what they miss.

    It starts as a constant prior, so early stopping can fall back on no covariates at all.
    ``PriorNetwork(hidden=(), squares=False)`` is logistic regression.
    """

    hidden: tuple[int, ...] = (16, 16)
    squares: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, "n 2"]:
        # Units have the tests in their last axis, where a CPU's vector units can reach them.
        in_training, zeros = type(self) is _InTraining, nn.initializers.zeros
        from_rows = _reverse_only_from_rows if in_training else _from_rows
        product = _reverse_only_product if in_training else _product
        if x.ndim != 2:
            raise ValueError(f"PriorNetwork takes covariates of shape (n, d); got {x.shape}")
        d = x.shape[1]
        log_odds = self.param("bias", zeros, (1,))
        log_odds += from_rows(self.param("linear", zeros, (d,))[:, None], x)[0]
        if self.squares:
            squared = self.param("squared", zeros, (d,))
            log_odds += from_rows(squared[:, None], x**2 - 1)[0] * 0.5**0.5
        units = x
        for layer, shape in enumerate(itertools.pairwise((d, *self.hidden))):
            kernel, bias = _Layer(shape, name=f"hidden_{layer}" if layer else "entry")()
            units = _silu((product if layer else from_rows)(kernel, units) + bias[:, None])
        if self.hidden:
            log_odds += product(self.param("exit", zeros, (self.hidden[-1],))[:, None], units)[0]
        # a b is held fixed, which is cheaper than holding a + b and as arbitrary.
        return jnp.stack([2 + log_odds / 2, 2 - log_odds / 2], axis=-1)

    @nn.nowrap
    def input_weights(self, params: Params) -> list[Array]:
        """The weights that touch the covariates, as one (d, width) block for each path."""
        blocks = [params[name][:, None] for name in ("linear", "squared") if name in params]
        return blocks + ([params["entry"]["kernel"]] if self.hidden else [])

    @nn.nowrap
    def without_inputs(self, params: Params, count: int) -> Params:
        """Parameters, stacked or not, for the same function when the first inputs are left at 0."""
        kept = {name: params[name][..., count:] for name in ("linear", "squared") if name in params}
        if self.squares:
            lost = params["squared"][..., :count].sum(-1, keepdims=True)
            kept["bias"] = params["bias"] - lost * 0.5**0.5
        if self.hidden:
            kept["entry"] = params["entry"] | {"kernel": params["entry"]["kernel"][..., count:, :]}
        return params | kept

    @nn.nowrap
    def before_projection(self, params: Params, projection: Float[Array, "d k"]) -> Params:
        """Parameters for x, from those of a network without squares for ``x @ projection``."""
        params = params | {"linear": projection @ params["linear"]}
        if self.squares:
            params["squared"] = jnp.zeros_like(params["linear"])
        return params | {
            "entry": params["entry"] | {"kernel": projection @ params["entry"]["kernel"]}
        }


class _InTraining(PriorNetwork):
    """The same function, with a quicker gradient in its parameters, and no other derivative."""


def for_training(network: nn.Module) -> nn.Module:
    """``network``, as it is best trained."""
    if type(network) is PriorNetwork:
        return _InTraining(network.hidden, network.squares)
    return network


class PaperNetwork(nn.Module):
    """The paper's perceptron: ReLU layers with dropout, and (a, b) = softplus + 1."""

    hidden: tuple[int, ...] = (200, 200)
    dropout: float = 0.5

    @nn.compact
    def __call__(self, x: Float[Array, "n d"], train: bool = False) -> Float[Array, "n 2"]:
        for width in self.hidden:
            x = nn.Dropout(self.dropout, deterministic=not train)(nn.relu(nn.Dense(width)(x)))
        return jnp.log1p(nn.softplus(nn.Dense(2)(x)))


def _mode(network: nn.Module, train: bool) -> dict[str, Any]:
    return {"train": train} if "train" in inspect.signature(network.__call__).parameters else {}


def float_type(x: Array) -> jnp.dtype:
    """The precision of ``x``; float32 for integers."""
    return x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jnp.dtype(jnp.float32)


@full_precision()
def fresh_params(
    network: nn.Module, key: PRNGKeyArray, x: Array, *, is_prior: bool = False
) -> Params:
    """``init_network``, for a network with any output unless it ``is_prior``."""
    output, variables = network.init_with_output(key, x[:1], **_mode(network, False))
    if is_prior and jnp.shape(output) != (1, 2):
        raise ValueError(
            "network must map a batch of covariates to (batch, 2), holding log a and log b; "
            f"for a batch of 1 it gave shape {jnp.shape(output)}"
        )
    if set(variables) != {"params"}:
        raise ValueError(f"network must have parameters and no other state; has {[*variables]}")
    return jax.tree.map(lambda leaf: leaf.astype(float_type(x)), variables["params"])


def init_network(network: Network, key: PRNGKeyArray, x: Shaped[Array, "n ..."]) -> Params:
    """Fresh parameters, in the precision of ``x``.

    Args:
        network: A flax module from a batch of covariates to (batch, 2).
        key: The source of the randomness.
        x: Covariates, of which only the shape and type count.

    Returns:
        The parameters, as a pytree.

    Examples:
        >>> init_network(PriorNetwork(), jax.random.key(0), jnp.ones((8, 3)))["linear"].shape
        (3,)
    """
    if x.ndim < 2:
        raise ValueError(f"x must have a row for each test, as (n, d) has; got shape {x.shape}")
    return fresh_params(as_linen(network), key, x, is_prior=True)


def apply_network(
    network: Network, params: Params, x: Shaped[Array, "n ..."], key: PRNGKeyArray | None = None
) -> Float[Array, "n 2"]:
    """The network's output for each row: for a prior network, (log a, log b).

    Args:
        network: A flax module.
        params: Its parameters.
        x: Scaled covariates.
        key: For dropout. Giving one switches to training mode.

    Returns:
        The output, in the precision of ``x``.

    Examples:
        >>> network, x = PriorNetwork(), jnp.ones((1, 3))
        >>> apply_network(network, init_network(network, jax.random.key(0), x), x).tolist()
        [[2.0, 2.0]]
    """
    return network_output(as_linen(network), materialised(params), x, key)


@full_precision()
def network_output(network: nn.Module, params: Params, x: Array, key: Array | None = None) -> Array:
    """``apply_network``, for parameters that XLA cannot take for constants."""
    rngs = None if key is None else {"dropout": key}
    output = network.apply({"params": params}, x, rngs=rngs, **_mode(network, key is not None))
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    return cast(Array, output).astype(x.dtype if is_float else jax.tree.leaves(params)[0].dtype)
