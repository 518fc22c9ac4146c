from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax import steps

# flax 0.12.12's does not import on JAX 0.12.2.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)


class Net(nnx.Module):
    def __init__(self, width=3, seed=0, rate=0.1):
        rngs = nnx.Rngs(seed)
        self.scale = jnp.linspace(1, 2, width)
        self.layers = nnx.List([nnx.Linear(width, 8, rngs=rngs), nnx.Linear(8, 2, rngs=rngs)])
        self.dropout = nnx.Dropout(rate, rngs=rngs)

    def __call__(self, x):
        return self.layers[1](self.dropout(nnx.tanh(self.layers[0](x * self.scale[None]))))


def test_the_output_is_the_modules_and_dropout_follows_the_key():
    module = Net()
    params = steps.init_network(module, KEY, X)
    assert len(params) == 4
    one, again, other = (
        steps.apply_network(module, params, X, jax.random.key(i)) for i in (0, 0, 1)
    )
    assert (one == again).all()
    assert (one != other).any()
    scored = steps.apply_network(module, params, X)
    assert not module.dropout.deterministic
    module.eval()
    assert_allclose(scored, module(X), atol=1e-6)


def test_a_config_holds_the_module_as_it_was():
    module = Net()
    config = nj.Config(network=module)
    assert len({config, nj.Config(network=module), config.replace(), nj.Config(network=Net())}) == 1
    assert config not in (nj.Config(network=Net(seed=1)), nj.Config(network=Net(rate=0.5)))
    assert (
        config.network == nj.Config(network=Net()).network != nj.Config(network=Net(seed=1)).network
    )
    module.layers[0].bias[...] += 1
    assert config == nj.Config(network=Net()) != nj.Config(network=module)


def test_what_cannot_be_trained_is_named():
    with pytest.raises(ValueError, match="no other state; has mean"):
        nj.Config(network=nnx.BatchNorm(2, rngs=nnx.Rngs(0)))
    with pytest.raises(ValueError, match="Dropout has no nnx"):
        nj.Config(network=nnx.Dropout(0.5))
    with pytest.raises(ValueError, match="outside jit and vmap"):
        jax.eval_shape(lambda: nj.Config(network=Net()))
    with pytest.raises(ValueError, match="Linear failed on 3 features"):
        steps.init_network(nnx.Linear(5, 2, rngs=nnx.Rngs(0)), KEY, X)


@pytest.mark.slow
def test_it_learns_under_jit_and_vmap_and_is_saved(tmp_path):
    module, signal = Net(), X[:, 0] > 0.7
    z = np.random.default_rng(1).normal(size=(2, 600)) + 3 * signal
    fits = jax.jit(jax.vmap(lambda z: nj.fit(KEY, z, X, config=nj.Config(network=module))))(z)
    assert all(np.corrcoef(prior, signal)[0, 1] > 0.7 for prior in fits.prior_mean)
    model = jax.tree.map(lambda leaf: leaf[0], fits.model)
    assert abs(model.params["layers.0.kernel"] - module.layers[0].kernel[...]).max() > 0.1
    nj.save(tmp_path / "model", model)
    with pytest.raises(nj.InputError, match="own, 'Net'"):
        nj.load(tmp_path / "model")
    with pytest.raises(nj.InputError, match="another network"):
        nj.load(tmp_path / "model", network=Net(width=4))
    chex.assert_trees_all_equal(
        nj.load(tmp_path / "model", network=Net(seed=5)).params, model.params
    )


def test_a_networks_settings_are_read_again_at_each_fit():
    network = Net()
    network.settings = SimpleNamespace(factor=1)
    config = nj.Config(network=network)
    programs = {config.snapshot(): "first"}
    assert config.snapshot() in programs
    network.settings.factor = 2
    assert config.snapshot() not in programs
