"""Settings that would compute different things never share a compiled program."""

import dataclasses
import threading
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax import steps


class Shift(steps.Adjustment):
    def __init__(self, by):
        self.by = by

    def apply(self, state, log_beta, aux):
        return log_beta.at[:, 0].add(self.by)


@dataclasses.dataclass(frozen=True)
class Derived(steps.Adjustment):
    given: dataclasses.InitVar[float]

    def __post_init__(self, given):
        object.__setattr__(self, "by", given)


class Slotted(steps.Adjustment):
    __slots__ = ("by",)

    def __init__(self, by):
        self.by = by


class OwnMask(steps.Mask):
    def __init__(self, by):
        self.by = by


class OwnOptimizer(optax.GradientTransformation):
    @classmethod
    def of(cls, rate):
        optimizer = cls(*SGD)
        optimizer.rate = rate
        return optimizer


class Scaled(nn.Module):
    factor: float = dataclasses.field(compare=False)


class Settings:
    def __init__(self, factor):
        self.factor = factor


class Holding(nn.Module):
    settings: Settings


SGD, LOCK = optax.sgd(0.1), threading.Lock()
PARTS = {
    "attribute": lambda v: {"adjustment": Shift(v)},
    "long array": lambda v: {"adjustment": Shift(np.insert(np.zeros(5000), 2500, v))},
    "jax array": lambda v: {"adjustment": Shift(jnp.full(2, v))},
    "nested": lambda v: {"adjustment": Shift({"a": [SimpleNamespace(b=v)]})},
    "beside what cannot be pickled": lambda v: {"adjustment": Shift((LOCK, jnp, nn.relu, len, v))},
    "function": lambda v: {"adjustment": Shift({1: jnp.tanh, 2: jnp.sin}[v])},
    "outside the fields": lambda v: {"adjustment": Derived(v)},
    "slot": lambda v: {"adjustment": Slotted(v)},
    "mask": lambda v: {"mask": OwnMask(v)},
    "optimiser": lambda v: {"optimizer": OwnOptimizer.of(v)},
    "field that is not compared": lambda v: {"network": Scaled(v)},
    "submodule": lambda v: {"network": nn.Sequential([nn.Dense(v), nn.relu, nn.Dense(2)])},
}


@pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
def test_configs_are_equal_just_when_their_parts_hold_the_same_values(part):
    one, again, other = (nj.Config(**part(value)) for value in (1, 1, 2))
    assert len({one, again, one.replace(), one.snapshot()}) == 1
    assert one != other


def test_a_networks_settings_are_read_again_at_each_fit():
    config = nj.Config(network=Holding(settings := Settings(1)))
    programs = {config.snapshot(): "first"}
    assert config.snapshot() in programs
    settings.factor = 2
    assert config.snapshot() not in programs


def test_adjustments_compare_by_their_attributes():
    assert Shift(1) == Shift(1) != Shift(2)
    assert Shift(1) != Slotted(1)


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
@pytest.mark.parametrize("entry", ["fit", "discover"])
def test_each_fit_uses_the_adjustment_as_it_then_is(entry):
    z = np.random.default_rng(0).normal(size=200) + 3 * (np.arange(200) < 50)
    plain = nj.Config(refits=0, learn_null=False, calibrate=False, gate=False, sweeps=1)

    def fitted(config):
        if entry == "fit":
            return nj.fit(jax.random.key(0), z, config=config)
        return nj.discover(z, rule="posterior", config=config)

    first = fitted(config := plain.replace(adjustment=(shift := Shift(0.0))))
    shift.by = -2.0
    second, third = fitted(config), fitted(plain.replace(adjustment=Shift(-2.0)))
    for later in (second, third):
        change = jax.scipy.special.logit(jnp.array([later.prior_mean, first.prior_mean]))
        assert_allclose(change[0] - change[1], -2, atol=1e-4)
    assert first.model.config.adjustment.by == 0
