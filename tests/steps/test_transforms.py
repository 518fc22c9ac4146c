"""Every public step under jit, vmap and shard_map, in float32 and with strict promotion."""

import inspect

import chex
import jax
import jax.numpy as jnp
import pytest

from neurt_jax import baselines, steps

N, KEY = 64, jax.random.key(0)
NETWORK = steps.PaperNetwork(hidden=(4,))


def pairs(z):
    return jnp.stack([z, z[::-1]], axis=1) / 2


def seeded(z):
    return jax.random.fold_in(KEY, z.argmax())


def mixture(z):
    return steps.flat_mixture()._replace(mass=jax.nn.softmax(jnp.resize(z, 220)))


def view(z):
    return steps.mask_tests(z, steps.Mask())


def trained(train, z):
    def loss(log_beta, log_ratio, weight):
        return -steps.log_marginal_likelihood(log_beta, log_ratio)

    options = {"penalty": steps.Penalty(ridge=z[0] ** 2), "budget": steps.Budget(2, 16, None)}
    return train(seeded(z), steps.PriorNetwork(()), loss, pairs(z), z, **options)


def centred(cross_fit, z):
    return cross_fit(lambda _, used: z.mean(where=used), lambda m, _: z - m, jnp.arange(N) % 2, 2)


CALLS = {
    "additive_adjustment": lambda f, z: f(pairs(z), z[:, None] ** 2, z, jnp.ones(N), z[0]),
    "apply_additive": lambda f, z: f(z[:3], pairs(z), z[:, None]),
    "apply_network": lambda f, z: f(NETWORK, steps.init_network(NETWORK, KEY, pairs(z)), pairs(z)),
    "assign_folds": lambda f, z: f(seeded(z), jnp.arange(N), 3),
    "simes_pvalue": lambda f, z: f(jax.nn.sigmoid(z), jnp.exp(z)),
    "train": trained,
    "cross_fit": centred,
    "control_null": lambda f, z: f(z, jnp.arange(N) < 40, pairs(z[::-1] ** 2), jnp.exp(z[::-1])),
    "calibrate": lambda f, z: f(steps.control_null(z, z > -3, unsigned=True), z),
    "combine_families": lambda f, z: f(jax.nn.sigmoid(z), jnp.exp(z), jnp.arange(N) % 9, 10),
    "averaged_posterior_log_odds": lambda f, z: f(pairs(z), z),
    "bh": lambda f, z: f(jax.nn.sigmoid(z)),
    "null_correlation": lambda f, z: f(z, z + z[::-1], z < 2),
    "shared_noise": lambda f, z: f(z, z + z[::-1]),
    "decorrelate": lambda f, z: f(z, z + z[::-1]),
    "discount_overlap": lambda f, z: f(pairs(z), z, jax.nn.sigmoid(z[0])),
    "empirical_null": lambda f, z: f(jax.random.normal(seeded(z), (2000,))),
    "exact_posterior_log_odds": lambda f, z: f(pairs(z), z),
    "flat_mixture": lambda f, z: f(signal_share=jax.nn.sigmoid(z[0])),
    "global_null_pvalue": lambda f, z: f(-(z**2), jnp.exp(z)),
    "learn_null_shifts": lambda f, z: f(z),
    "spread_ties": lambda f, z: f(seeded(z), jnp.round(z, 1), steps.Mask()),
    "weighted_qvalues": lambda f, z: [f(jax.nn.sigmoid(z), jnp.exp(z), c) for c in ("by", "holm")],
    "init_network": lambda f, z: f(NETWORK, seeded(z), pairs(z)),
    "log_likelihood_ratio": lambda f, z: f(mixture(z), z),
    "log_marginal_likelihood": lambda f, z: f(pairs(z), z, grid_points=101),
    "mask_tests": lambda f, z: f(z, steps.Mask()),
    "masked_qvalues": lambda f, z: f(jnp.arange(N) % 2, z, z > -2, z > -1, 1.0),
    "null_overlap": lambda f, z: f(mixture(z), jax.nn.sigmoid(z), jnp.ones(N)),
    "paper_adjustment": lambda f, z: f(pairs(z), z[:, None] ** 2),
    "paper_projection": lambda f, z: f(z[:, None] ** 2)(pairs(z)),
    "predictive_recursion": lambda f, z: f(z, jnp.arange(N)[:, None]),
    "qvalues": lambda f, z: [f(jax.nn.sigmoid(z), where=where) for where in (None, z < 1)],
    "refit_mixture": lambda f, z: f(mixture(z), z, z, jnp.ones(N)),
    "reveal": lambda f, z: f(view(z)[0], z, z > 0),
    "storey_bh": lambda f, z: f(jax.nn.sigmoid(z)),
    "sweep_order": lambda f, z: f(seeded(z), N),
    "tail_areas": lambda f, z: f(z),
}
PUBLIC = [f for name in steps.__all__ if inspect.isfunction(f := getattr(steps, name))]


@pytest.mark.parametrize("function", [*PUBLIC, baselines.bh, baselines.storey_bh])
def test_vmap_equals_a_loop(function):
    def call(z):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            return CALLS[function.__name__](function, z)

    z, single = jax.random.normal(KEY, (2, N)), jax.jit(call)
    looped = jax.tree.map(lambda *rows: jnp.stack(rows), single(z[0]), single(z[1]))
    batched = jax.jit(jax.vmap(call))(z)
    chex.assert_tree_all_finite(batched)
    chex.assert_trees_all_close(batched, looped, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("function", PUBLIC)
def test_shard_map_accepts_it_with_the_default_checks(function):
    """On a mesh with a second axis, along which nothing varies."""
    call, z = jax.vmap(lambda z: CALLS[function.__name__](function, z)), jnp.zeros((2, N))
    mesh = jax.make_mesh((1, 1), ("rows", "other"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
    sharded = jax.shard_map(call, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    assert {len(leaf) for leaf in jax.tree.leaves(jax.eval_shape(sharded, z))} == {2}


@pytest.mark.parametrize("function", PUBLIC)
def test_it_lowers_to_suit_an_accelerator(function, faults_on_accelerators):
    call = jax.jit(lambda z: CALLS[function.__name__](function, z))
    with jax.default_matmul_precision("bfloat16"):
        module = call.trace(jnp.zeros(N)).lower(lowering_platforms=("cuda",)).as_text()
    assert faults_on_accelerators(module) == []


@pytest.mark.parametrize(
    "faulty",
    [lambda z: z @ z, lambda z: z.at[z.astype(int)].add(z), lambda z: z.at[z.astype(int)].set(z)],
)
def test_such_faults_are_seen(faulty, faults_on_accelerators):
    assert len(faults_on_accelerators(jax.jit(faulty).lower(jnp.zeros(N)).as_text())) == 1
