import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax import steps
from neurt_jax.steps.prior.network import for_training
from neurt_jax.steps.training.objective import log_mixture_ratio


def test_the_quick_gradient_of_training_is_jaxs_own():
    network, rng = nj.steps.PriorNetwork(), np.random.default_rng(0)
    x = rng.normal(size=(9, 3)).astype(np.float32)
    shapes = jax.eval_shape(lambda: nj.steps.init_network(network, jax.random.key(0), x))
    params = jax.tree.map(lambda own: rng.normal(size=own.shape).astype(np.float32), shapes)

    def gradient(module):
        return jax.jit(jax.grad(lambda p: jnp.sin(module.apply({"params": p}, x)).sum()))(params)

    assert for_training(network) != network
    both = gradient(for_training(network)), gradient(network)
    jax.tree.map(lambda ours, theirs: assert_allclose(ours, theirs, 1e-4, 1e-4), *both)


def test_the_network_and_its_gradient_are_those_of_a_silu_perceptron():
    network, rng = steps.PriorNetwork((4,), squares=False), np.random.default_rng(0)
    x = rng.normal(size=(9, 3)).astype(np.float32)
    shapes = steps.init_network(network, jax.random.key(0), x)
    params = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(np.float32), shapes)

    def ours(params):
        log_a, log_b = network.apply({"params": params}, x).T
        return log_mixture_ratio(log_a - log_b, x[:, 0]).sum()

    def plain(params):
        units = jax.nn.silu(x @ params["entry"]["kernel"] + params["entry"]["bias"])
        prior = jax.nn.sigmoid(params["bias"] + x @ params["linear"] + units @ params["exit"])
        return jnp.log(prior * jnp.exp(x[:, 0]) + 1 - prior).sum()

    both = (jax.jit(jax.value_and_grad(function))(params) for function in (ours, plain))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-5), *both)


def test_each_fold_learns_the_mean_of_the_others_and_nothing_of_rows_without_weight():
    fold = np.random.default_rng(0).permutation(np.arange(660) % 3)
    target = np.where(np.arange(660) < 600, np.array([1.0, 2.0, 6.0])[fold], 1000)
    data = steps.Batch(np.zeros((660, 1)), np.zeros((660, 0)), target, np.arange(660) < 600)
    network = steps.PriorNetwork((), squares=False)
    start = {"bias": jnp.full((3, 1, 1), 0.0), "linear": jnp.zeros((3, 1, 1))}
    objective = steps.Objective(network, lambda ab, batch: -((ab[:, 0] - ab[:, 1] - batch[2]) ** 2))
    budget = steps.Budget(1, 128, None, 0.2, step_share=300.0)
    data = jax.tree.map(lambda column: jnp.asarray(column, float), data)
    params, record = jax.jit(steps.train, static_argnums=(4, 5))(
        jax.random.key(0), start, data, fold, objective, budget
    )
    assert record.best_epoch.tolist() == [[1]] * 3
    wanted = [target[:600][fold[:600] != k].mean() for k in range(3)]
    assert_allclose(params["bias"].ravel(), wanted, atol=0.25)
