"""A `Config` as plain values, for the cache's key and for a saved model."""

import dataclasses
from typing import Any

import flax.linen as nn

from neurt_jax import steps
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.paper import OPTIMIZER as PAPER_OPTIMIZER
from neurt_jax.steps.adjustment import ADJUSTMENTS
from neurt_jax.steps.prior.from_nnx import FromNNX

NETWORKS: dict[str, type[nn.Module]] = {
    "PriorNetwork": steps.PriorNetwork,
    "PaperNetwork": steps.PaperNetwork,
}


def has_custom_adjustment(config: Config) -> bool:
    return config.adjuster not in ADJUSTMENTS.values()


def is_built_in(config: Config) -> bool:
    """Whether the settings hold no code but this package's."""
    return (
        type(config) is Config
        and type(config.network) in NETWORKS.values()
        and (config.optimizer is None or config.optimizer is PAPER_OPTIMIZER)
        and (config.mask is None or type(config.mask) is steps.Mask)
        and not has_custom_adjustment(config)
    )


def describe_config(config: Config) -> dict[str, Any]:
    """Settings as JSON values. Code, such as a network or optimiser of one's own, is only named."""
    network = config.module
    kind = network.source.name if isinstance(network, FromNNX) else type(network).__name__
    custom = type(network) not in NETWORKS.values()
    names = [] if custom else [f.name for f in dataclasses.fields(network)]
    fields = {name: getattr(network, name) for name in names if name not in ("parent", "name")}
    optimizer = config.optimizer and ("paper" if config.optimizer is PAPER_OPTIMIZER else "custom")
    return {field.name: getattr(config, field.name) for field in dataclasses.fields(config)} | {
        "network": {"class": kind, "custom": custom, "fields": fields},
        "adjustment": next(
            (name for name, part in ADJUSTMENTS.items() if part == config.adjuster),
            {"class": type(config.adjuster).__name__},
        ),
        "optimizer": optimizer,
        "penalties": config.penalties and [penalty._asdict() for penalty in config.penalties],
        "mask": config.mask and dataclasses.asdict(config.mask),
    }
