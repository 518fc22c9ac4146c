import ast
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import neurt_jax as nj
from neurt_jax.procedures import paper

KEY = jax.random.key(0)
# The paper's settings take seconds for each fit. benchmarks/paper.py compares those.
QUICK = {
    "network": nj.steps.PaperNetwork((16,)),
    "epochs": 10,
    "batch_size": 100,
    "grid_points": 31,
}


def test_it_is_short_and_made_of_public_steps():
    assert len(inspect.getsourcelines(nj.neurt_fdr)[0]) < 100
    nodes = [*ast.walk(ast.parse(inspect.getsource(paper)))]
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    ours = [(i.module, name.name) for i in imports for name in i.names if "neurt" in i.module]
    assert ours == [("neurt_jax", "steps")]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "steps"}
    assert {"train", "paper_projection", "predictive_recursion"} <= used <= {*nj.steps.__all__}


@pytest.fixture(scope="module")
def replicates():
    data = jax.jit(jax.vmap(nj.studies.SCENARIOS["linear_ws"]))(jax.random.split(KEY, 4))
    return data._replace(x=data.x[..., :10])


@pytest.fixture(scope="module")
def fit_all(replicates):
    fit = jax.jit(jax.vmap(functools.partial(nj.neurt_fdr, KEY, **QUICK)))
    return fit, fit(*replicates[:3])


@pytest.mark.slow
def test_its_fdr_and_power_are_the_presets(replicates, fit_all):
    config = nj.Config.neurt_a(**QUICK)
    preset = jax.vmap(lambda *columns: nj.fit(KEY, *columns, config))(*replicates[:3])
    ours, theirs = (
        np.mean(jax.vmap(nj.studies.fdp_and_power)(nj.select(fit), replicates.signal), 1)
        for fit in (fit_all[1], preset)
    )
    assert_allclose(ours, theirs, atol=0.02)
    assert ours[0] < 0.1
    assert ours[1] > 0.6


@pytest.mark.slow
def test_the_result_follows_the_papers_equations(replicates, fit_all):
    fit, (z, _, aux, *_) = jax.tree.map(lambda a: np.array(a[0], float), (fit_all[1], replicates))
    design = np.column_stack([np.ones(len(z)), aux])
    assert_allclose(design @ np.linalg.lstsq(design, fit.log_beta)[0], fit.log_beta, atol=1e-4)
    for i in range(5):
        f0, f1 = stats.norm.pdf(z[i]), stats.norm.pdf(z[i], fit.mixture.shifts) @ fit.mixture.mass
        prior = stats.beta(*np.exp(fit.log_beta[i]))
        wanted = integrate.quad(lambda m: m * f1 / (m * f1 + (1 - m) * f0) * prior.pdf(m), 0, 1)  # noqa: B023
        assert_allclose(fit.posterior[i], wanted[0], atol=1e-3)
        lfdr = 1 - fit.posterior
        assert_allclose(fit.qvalue[i], lfdr[lfdr <= lfdr[i]].mean(), atol=1e-4)


@pytest.mark.slow
def test_a_missing_value_leaves_no_discovery_in_its_replicate_alone(replicates, fit_all):
    z, x, aux = (a.at[i, 7].set(jnp.nan) for i, a in enumerate(replicates[:3]))
    qvalue = fit_all[0](z, x, aux).qvalue
    assert np.isnan(qvalue[:3]).all()
    assert_allclose(qvalue[3:], fit_all[1].qvalue[3:], atol=1e-6)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="aux a row for each z"):
        nj.neurt_fdr(KEY, np.zeros(50), np.zeros((50, 2)), np.zeros((49, 1)))
    with pytest.raises(ValueError, match="folds must be at least 2"):
        jax.eval_shape(lambda: nj.neurt_fdr(KEY, np.zeros(50), np.zeros((50, 2)), folds=1))


@pytest.mark.slow
def test_a_second_call_compiles_nothing_unless_a_setting_differs(replicates, caplog):
    columns = [column[0, :100] for column in replicates[:3]]
    with jax.log_compiles():
        for epochs in (1, 1, 2):
            nj.neurt_fdr(KEY, *columns, network=nj.steps.PaperNetwork((2,)), epochs=epochs)
    assert caplog.text.count("Compiling jit(_neurt_fdr)") == 2
