import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import neurt_jax as nj
from neurt_jax import steps
from neurt_jax.steps.common import hardware
from neurt_jax.steps.prior.components import strong_components
from neurt_jax.steps.prior.network import for_training
from neurt_jax.steps.training.objective import log_mixture_ratio

KEY = jax.random.key(0)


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


def squared_error(output, target, weight):
    return (output[:, 0] - target) ** 2


def test_each_fold_learns_the_mean_of_the_others_and_nothing_of_rows_without_weight():
    rng = np.random.default_rng(0)
    fold, is_test = rng.permutation(np.arange(660) % 3), rng.permutation(660) < 600
    target = np.where(is_test, np.array([1.0, 2.0, 6.0])[fold], np.nan)
    budget = steps.Budget(1, 128, None, 0.2, step_share=600.0)
    options = {"weight": is_test, "fold": fold, "folds": 3, "budget": budget}
    trained = steps.train(KEY, nn.Dense(1), squared_error, np.zeros((660, 1)), target, **options)
    assert trained.record.best_epoch.tolist() == [[1]] * 3
    wanted = [target[is_test & (fold != k)].mean() for k in range(3)]
    assert_allclose(trained.params["bias"].ravel(), wanted, atol=0.25)


@pytest.fixture(scope="module")
def sorted_regression():
    """Sorted by the response, as tables are: batches of neighbours would not find the slopes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3)).astype(np.float32)
    y = x @ np.float32([1, -0.5, 0]) + rng.normal(size=400).astype(np.float32)
    return x[np.argsort(y)], np.sort(y)


@pytest.mark.parametrize(
    "penalty_of",
    [
        lambda ridge: steps.Penalty(ridge),
        lambda ridge: lambda p: ridge / 800 * (p["kernel"] ** 2).sum(),
    ],
    ids=["Penalty", "function"],
)
def test_a_sweep_of_the_penalty_is_ridge_regression(sorted_regression, penalty_of):
    (x, y), network = sorted_regression, nn.Dense(1, use_bias=False)

    def slopes(ridge):
        optimizer = optax.sgd(optax.linear_schedule(0.1, 0, 400))
        options = {"optimizer": optimizer, "budget": steps.Budget(100, 100, None)}
        trained = steps.train(
            KEY, network, squared_error, x, y, penalty=penalty_of(ridge), **options
        )
        return trained.params["kernel"][:, 0]

    ridges = np.float32([0, 1000])
    wanted = [np.linalg.solve(x.T @ x + ridge / 2 * np.eye(3), x.T @ y) for ridge in ridges]
    assert_allclose(jax.jit(jax.vmap(slopes))(ridges), wanted, atol=0.01)


def test_validation_picks_among_penalties_on_a_fair_sample_of_sorted_rows(sorted_regression):
    (x, y), budget = sorted_regression, steps.Budget(validation_fraction=0.25)
    penalties = [steps.Penalty(decay=100), lambda params: 0 * params["bias"].sum()]
    trained = steps.train(KEY, nn.Dense(1), squared_error, x, y, penalty=penalties, budget=budget)
    assert trained.record.best_penalty.tolist() == [1]
    assert_allclose(trained.record.held_out_loss[-1, 0, 1], 1, atol=0.3)  # The noise's variance.
    assert_allclose(trained.params["kernel"][:, 0], [1, -0.5, 0], atol=0.2)


def test_the_last_rows_are_never_trained_on_and_pick_the_epoch_and_penalty():
    """The training rows pull the bias to 2, and the validation rows want it at 1 or at 0."""
    penalties = [steps.Penalty(), lambda params: 1e3 * params["bias"].sum() ** 2]

    @jax.jit
    def trained(wanted):
        target = jnp.where(np.arange(120) < 100, 2, wanted)
        options = {"validation": 20, "penalty": penalties, "optimizer": optax.adam(0.05)}
        options["budget"] = steps.Budget(40, 100, None)
        return steps.train(KEY, nn.Dense(1), squared_error, np.zeros((120, 1)), target, **options)

    halfway, nowhere = trained(1.0), trained(-1.0)
    assert_allclose(halfway.params["bias"], 1, atol=0.03)
    assert halfway.record.best_penalty.tolist() == [0]
    assert_allclose(nowhere.params["bias"], 0, atol=0.05)
    # Each epoch's bias is the same whatever those rows hold.
    bias = np.sqrt(nowhere.record.held_out_loss) - 1
    assert_allclose(halfway.record.held_out_loss, (bias - 1) ** 2, atol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_the_gradient_through_training_is_that_of_finite_differences(platform):
    rng = np.random.default_rng(0)
    x, y, change = rng.normal(size=(60, 2)), rng.normal(size=60), rng.normal(size=(60, 2))

    def held_out_loss(numbers):
        """Without a ridge, the hidden weights' first gradient is 0, and Adam takes its root."""
        trained = steps.train(
            KEY,
            steps.PriorNetwork((3,)),
            squared_error,
            x + numbers[0] * change,
            y + numbers[1] * x[:, 0],
            weight=np.arange(60) < 45,
            penalty=steps.Penalty(covariate=numbers[2]),
            budget=steps.Budget(3, 10, None, 0.2),
        )
        return trained.record.held_out_loss[-1].sum() + trained.params["linear"].sum()

    at, step = np.array([0.0, 0.5, 0.1]), 1e-6
    with hardware.assuming(platform):
        both = jax.jit(jax.value_and_grad(held_out_loss))
        wanted = [(both(at + h)[0] - both(at - h)[0]) / (2 * step) for h in step * np.eye(3)]
        assert np.abs(wanted).min() > 1e-3
        assert_allclose(both(at)[1], wanted, rtol=1e-4)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_rows_without_weight_change_nothing_where_fewer_tests_take_smaller_batches(platform):
    x = np.random.default_rng(0).normal(size=(1100, 1)).astype(np.float32)

    @jax.jit
    def slope(x, weight):
        budget, optimizer = steps.Budget(1, None, None), optax.sgd(1e-3)
        options = {"budget": budget, "optimizer": optimizer, "shuffle": False, "weight": weight}
        return steps.train(KEY, nn.Dense(1), squared_error, x, x[:, 0], **options).params["kernel"]

    with hardware.assuming(platform):
        assert_allclose(slope(x, np.arange(1100) < 900), slope(x[:900], None), rtol=1e-5)


def test_devices_that_share_the_data_do_not_add_up_their_gradients(sorted_regression):
    def linear_weights(ridge):
        penalty, network = steps.Penalty(ridge[0]), steps.PriorNetwork()
        trained = steps.train(KEY, network, squared_error, *sorted_regression, penalty=penalty)
        return trained.params["linear"][None]

    mesh = jax.make_mesh((1,), ("ridges",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = dict.fromkeys(("in_specs", "out_specs"), jax.P("ridges"))
    assert "psum" not in str(
        jax.make_jaxpr(jax.shard_map(linear_weights, mesh=mesh, **specs))(jnp.ones(1))
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda *arguments: squared_error(*arguments).mean()}, "a value for each test"),
        ({"data": np.zeros(7)}, "data must have a row for each"),
        ({"fold": np.arange(8) % 2}, "both fold and folds"),
        ({"validation": 8}, "validation must be under the 8 rows"),
        ({"penalty": [steps.Penalty(), steps.Penalty(1)]}, "validation_fraction"),
    ],
)
def test_what_train_cannot_do_is_named(changes, message):
    arguments = {"loss": squared_error, "x": np.zeros((8, 1)), "data": np.zeros(8)} | changes
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: steps.train(KEY, nn.Dense(1), **arguments))


def test_cross_fit_equals_a_loop_over_the_folds(sorted_regression):
    x, y = sorted_regression
    fold = np.random.default_rng(0).integers(-1, 3, len(y))

    def fit(number, is_training):
        return jnp.linalg.lstsq(x * is_training[:, None], y * is_training)[0]

    values, slopes = steps.cross_fit(fit, lambda b, _: {"terms": x * b}, fold, 3)
    for k in range(3):
        assert_allclose(slopes[k], np.linalg.lstsq(x[fold != k], y[fold != k])[0], atol=1e-4)
        assert_allclose(values["terms"][fold == k], x[fold == k] * slopes[k])
    assert not values["terms"][fold == -1].any()
    with pytest.raises(ValueError, match="a row for each of the 400 tests"):
        steps.cross_fit(fit, lambda b, _: b, fold, 3)


@pytest.mark.parametrize("rank", [0, 3, 20])
def test_strong_components_span_the_leading_singular_vectors_and_no_noise(rank):
    rng = np.random.default_rng(rank)
    x = rng.normal(size=(1500, rank)) @ rng.normal(size=(rank, 200)) + rng.normal(size=(1500, 200))
    x[:, -1] *= 3  # One column of a large variance is no component.
    x = (x - x.mean(0)).astype(np.float32)
    spare = np.full((100, 200), np.nan, np.float32)
    projection = jax.jit(strong_components)(np.vstack([x, spare]), np.arange(1600) < 1500)
    scores = x @ np.asarray(projection)[:, projection.any(0)]
    assert scores.shape[1] == rank
    assert_allclose(scores.var(0), 1, rtol=1e-3)
    if rank:
        leading = np.linalg.svd(x, full_matrices=False)[0][:, :rank]
        assert linalg.subspace_angles(scores, leading).max() < 0.01


def test_a_projection_moves_into_the_first_weights():
    network, rng = steps.PriorNetwork(), np.random.default_rng(0)
    x, projection = (rng.normal(size=shape).astype(np.float32) for shape in ((9, 6), (6, 2)))
    narrow = network.clone(squares=False)
    shapes = steps.init_network(narrow, KEY, x @ projection)
    params = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(np.float32), shapes)
    wide = steps.apply_network(network, network.before_projection(params, projection), x)
    assert_allclose(wide, steps.apply_network(narrow, params, x @ projection), 1e-4, 1e-4)
