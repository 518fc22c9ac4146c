"""Images, matrices in a dict, embeddings, and covariates of groups."""

from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import neurt_jax as nj
from neurt_jax.analysis.checks.categories import check_categories
from neurt_jax.analysis.inputs.columns import many_columns
from neurt_jax.analysis.inputs.encoding import learn_covariates
from neurt_jax.analysis.inputs.groups import number_groups

KEY, N = jax.random.key(0), 1024
RNG = np.random.default_rng(0)
TOKENS = RNG.integers(3, size=(N, 2, 3)).astype(np.uint8)
SIGNAL = (TOKENS[:, 1, 0] == 2) & (RNG.random(N) < 0.8)
Z, AUX = RNG.normal(size=N) + 3 * SIGNAL, RNG.normal(size=N)


class OneToken(nn.Module):
    """Looks up one place, so it learns only from integers that are laid out as they were given."""

    @nn.compact
    def __call__(self, x):
        assert (x.shape[1:], x.dtype) == ((2, 3), np.uint8)
        return nn.Embed(3, 2)(x[:, 1, 0])


AS_IS = nj.Config(network=OneToken(), scaling="none", refits=0, learn_null=False)


@pytest.mark.parametrize("rule", [nj.fit_weighted, nj.fit_masked])
def test_the_other_fits_give_the_network_x_as_it_is(rule):
    config = AS_IS.replace(max_tests=500)
    model = jax.eval_shape(lambda: rule(KEY, Z, TOKENS, AUX, config)).model
    assert (model.structure.shape, model.tilt.shape) == ((2, 3), (5, 3, 4))


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_fit_and_discover_learn_from_it_alike_and_the_model_is_kept(tmp_path, as_fitted):
    result = nj.discover(z=Z, x=TOKENS, aux=AUX, rule="posterior", config=AS_IS)
    rows, groups = as_fitted(result)
    fit = nj.fit(KEY, Z[rows], TOKENS[rows], AUX[rows], AS_IS, groups=groups)
    scaled = fit.model.scaler(np.column_stack([TOKENS.reshape(N, -1), AUX]))
    assert_array_equal(fit.model.split(scaled)[0], TOKENS)
    by_token = [fit.prior_mean[TOKENS[rows, 1, 0] == token].mean() for token in range(3)]
    assert_allclose(by_token, [0, 0, 0.8], atol=0.1)
    assert_allclose(result.posterior[rows], fit.posterior, atol=1e-3)
    assert [(item.name, item.gain > 100) for item in result.importance()] == [("x", 1), ("aux", 0)]
    wanted = nj.predict(fit.model, Z, TOKENS, AUX).posterior
    for model in (fit.model, result.model):
        nj.save(tmp_path / "model", model)
        loaded = nj.load(tmp_path / "model", network=OneToken())
        assert_allclose(
            nj.discover(z=Z, x=TOKENS, aux=AUX, model=loaded).posterior, wanted, atol=1e-3
        )
        with pytest.raises(nj.InputError, match=r"\(3, 2\) for each test.*fitted to \(2, 3\)"):
            nj.discover(z=Z, x=TOKENS.swapaxes(1, 2), aux=AUX, model=loaded)
        with pytest.raises(nj.InputError, match=r"missing or infinite|must be finite"):
            nj.discover(z=Z, x=np.where(TOKENS == 1, np.nan, TOKENS), aux=AUX, model=loaded)
    with pytest.raises(ValueError, match=r"shape \(3, 2\), but the model was fitted to \(2, 3\)"):
        nj.predict(fit.model, Z, TOKENS.swapaxes(1, 2), AUX)


def encoded(x, config=nj.Config()):  # noqa: B008
    columns = many_columns("x", x, whole=config.scaling == "none")
    return learn_covariates(columns, [], np.ones(N, bool), None, config)[0]


def test_values_keep_their_units():
    x = (1e6 + RNG.normal(size=(N, 4))).astype(np.float32)
    assert_array_equal(encoded(x, AS_IS).x, x)
    assert abs(encoded(x).x).max() < 10


def with_gap(values):
    values = values.astype(float)
    values[6].flat[1] = np.nan
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"x": with_gap(TOKENS)},
            "'x' has missing or infinite values for 1 of the tests, first in row 7",
        ),
        ({"x": np.ma.masked_equal(TOKENS, 0)}, "missing or infinite"),
        ({"x": {"flat": with_gap(TOKENS[:, 0])}}, "'flat' has missing"),
        ({"x": [[1.0, None]] * N}, "'x' has missing"),
        ({"x": {"age": [None, *AUX[1:]]}}, "'age' has missing"),
        ({"x": TOKENS.astype(int) << 30}, "integers beyond"),
        ({"x": {"image": TOKENS, "age": AUX}}, "'image' has shape .* must be the whole of x"),
        ({"x": AUX, "aux": TOKENS}, "'aux' has shape"),
        ({"x": TOKENS[:9]}, "x has 9 rows"),
        ({"x": np.zeros((N, 150, 150), np.uint8)}, "22,500 features, and the limit is 20,000"),
        ({"x": TOKENS, "config": None}, 'network=..., scaling="none"'),
        ({"x": TOKENS, "config": nj.Config(scaling="none")}, "a network of your own"),
        ({"x": {"words": TOKENS[:, 0].astype(str)}, "config": None}, "must hold numbers"),
    ],
)
def test_what_discover_cannot_pass_on_is_named(arguments, message):
    with pytest.raises(nj.InputError, match=message):
        nj.discover(z=Z, **{"config": AS_IS} | arguments)


def test_a_fit_refuses_to_scale_an_image():
    with pytest.raises(ValueError, match='scaling="none"'):
        nj.fit(KEY, Z, TOKENS, None, AS_IS.replace(scaling="ranks"))


def test_a_dict_of_matrices_is_their_columns_side_by_side():
    dense, tags = with_gap(RNG.normal(size=(N, 2))), RNG.random((N, 3)) < 0.1
    parts = {"text": dense, "tags": sparse.csr_array(tags), "frame": pl.DataFrame(dense), "n": AUX}
    covariates = encoded(parts)
    assert_array_equal(covariates.x, encoded(np.column_stack([dense, tags, dense, AUX])).x)
    assert covariates.names[:4] == ["text[0]", "text[1]", "text[1] is missing", "tags[0]"]
    assert covariates.owners == [*["text"] * 3, *["tags"] * 3, *["frame"] * 3, "n"]
    assert covariates.tags().tolist() == [3, 4, 5]


@pytest.mark.slow
def test_a_matrix_is_one_covariate_and_a_name_of_the_groups_gets_a_warning():
    z, x, plate = np.tile(Z, 2), np.tile(TOKENS[:, 1, :2], (2, 1)), np.array([*"ab"] * N)
    result = nj.discover(z=z, x={"tokens": x, "plate": plate}, groups=plate)
    assert {item.name for item in result.importance()} == {"tokens", "plate"}
    assert "'tokens', 'plate'" in result.summary()
    assert ["'plate'" in text and "held-out group" in text for text in result.warnings] == [True]


@pytest.mark.parametrize(
    ("category", "is_useless"),
    [
        (lambda row: row // 16, True),
        (lambda row: row // 8, True),
        (lambda row: row // 16 % 4, False),
        (lambda row: row % 5, False),
    ],
    ids=["the group", "parts of groups", "a kind of group", "within groups"],
)
def test_a_category_is_useless_just_if_other_groups_lack_it(category, is_useless):
    rows = np.arange(N)
    covariates = encoded({"n": rows // 16, "kind": [f"k{value}" for value in category(rows)]})
    groups = number_groups(pl.Series("block", rows // 16), rows >= 0)
    warnings = check_categories(covariates, groups, slice(None))
    assert ["'kind'" in text for text in warnings] == [True] * is_useless


@pytest.mark.slow
@pytest.mark.many_fits
def test_an_embedding_does_as_well_as_its_principal_components():
    """By the posterior rule, which trains once. benchmarks/structured.py has the default."""
    config = nj.Config(tilt=False, learn_null=False, refits=0)
    z, x, _, signal, _ = jax.device_get(nj.studies.replicate(KEY, "embeddings", 0))
    components = np.linalg.svd(x - x.mean(0), full_matrices=False)[0][:, :8]
    (fdp, power), (_, wanted) = (
        nj.studies.fdp_and_power(nj.select(nj.fit(KEY, z, columns, None, config)), signal)
        for columns in (x, components)
    )
    assert fdp < 0.14
    assert power > wanted - 0.02


def test_a_version_4_file_scores_its_images_as_it_did():
    saved = np.load(Path(__file__).parents[1] / "data" / "version_4.npz")
    model = nj.load(Path(__file__).parents[1] / "data" / "version_4.neurt", network=OneToken())
    scores = nj.predict(model, saved["z"], saved["x"])
    assert_allclose(scores.posterior, np.minimum(saved["posterior"], 1 - scores.qvalue), atol=1e-4)
    own = nj.predict(model.replace(weighting=None), saved["z"], saved["x"])
    assert_allclose(own.posterior, saved["posterior"], atol=1e-4)
