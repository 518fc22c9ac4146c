"""Arrays as people have them: volumes, sparse tags, and SciPy's call."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import neurt_jax as nj
from neurt_jax.analysis.inputs.sparse import MAX_CELLS
from neurt_jax.compat import false_discovery_control

SHAPE = (10, 12, 20)
rng = np.random.default_rng(5)
X = rng.normal(size=(*SHAPE, 3))
Z = rng.normal(size=SHAPE) + 3.5 * (X[..., 0] > 1)
MASK = rng.random(SHAPE) < 0.8
P = 2 * stats.norm.sf(abs(Z))
ARRAYS = "qvalue posterior lfdr prior_mean z p note weight se rejected tested claim_p bh_qvalue"


def test_a_volume_gives_what_its_voxels_give_in_a_row(tmp_path):
    z, se = np.asfortranarray(np.where(MASK, Z, np.nan)), np.exp(X[..., 1])
    result = nj.discover(z, x=np.where(MASK[..., None], X, np.nan), se=se)
    flat = nj.discover(Z[MASK], x=X[MASK], se=se[MASK])
    for name in ARRAYS.split():
        assert getattr(result, name).shape == SHAPE, name
        assert_array_equal(getattr(result, name)[MASK], getattr(flat, name))
    assert_array_equal(result.effects().mean[MASK], flat.effects().mean)
    assert not result.rejected[~MASK].any()
    assert f"{(~MASK).sum()} of 2,400 rows" in result.summary()
    assert_array_equal(result.to_frame()["neurt_rejected"], result.rejected.ravel())
    strongest = [*map(int, np.unravel_index(np.nanargmin(result.qvalue), SHAPE))]
    assert f"<td>{strongest}</td>" in result.report(tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: [*np.moveaxis(x, -1, 0)],
        lambda x: dict(zip("abc", np.moveaxis(x, -1, 0), strict=True)),
        lambda x: pd.DataFrame(x.reshape(-1, 3)),
        lambda x: sparse.csr_array(x.reshape(-1, 3)),
        lambda x: {i: sparse.coo_array(x[..., i].ravel()) for i in range(3)},
    ],
    ids=["last axis", "list", "dict", "frame", "sparse", "sparse columns"],
)
def test_each_form_of_a_cubes_covariates_is_read_the_same_way_round(form):
    x, masked = X[:3, :3, :3], np.ma.masked_array(P, ~MASK)[:3, :3, :3]
    result = nj.discover(p=masked, x=form(x))
    assert_allclose(result.covariates.matrix, x[~masked.mask], rtol=1e-6)
    assert_allclose(result.qvalue[~masked.mask], stats.false_discovery_control(masked.compressed()))


def test_a_covariate_may_be_constant_along_an_axis_and_a_column_stays_flat():
    by_row = np.array([["a"], ["b"], ["a"], ["c"]])
    result = nj.discover(Z[0, :4, :5], x=by_row, groups=by_row)
    assert_array_equal(result.groups.numbers, np.repeat([0, 1, 0, 2], 5))
    assert nj.discover(Z[0, :, :1]).qvalue.shape == (12,)
    with pytest.raises(nj.InputError, match=r"x has shape \(5, 4\), but .* \(4, 5\)"):
        nj.discover(Z[0, :4, :5], x=Z[0, :5, :4])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.lil_array])
def test_sparse_tags_give_what_dense_ones_give(kind):
    z, tags = Z.ravel(), (X > 1).reshape(-1, 3) * np.array([1, 1, 2])
    result, dense = nj.discover(z, x=kind(tags)), nj.discover(z, x=tags)
    assert_array_equal(result.qvalue, dense.qvalue)
    assert result.covariates.names == dense.covariates.names


def test_repeated_entries_of_a_sparse_matrix_add_up_and_it_is_left_alone():
    x = sparse.coo_array(([1, 1, 1], ([0, 0, 2], [0, 0, 1])), shape=(3, 2))
    assert nj.discover(Z[0, 0, :3], x=x).covariates.matrix.tolist() == [[2, 0], [0, 0], [0, 1]]
    assert x.nnz == 3


@pytest.mark.parametrize("shape", [(100_000, 2001), (10, 10**9)])
def test_a_vast_sparse_matrix_is_refused_before_it_is_made_dense(shape):
    with pytest.raises(nj.InputError, match=f"sparse matrix .* {MAX_CELLS:,} cells"):
        nj.discover(np.resize(Z, shape[0]), x=sparse.coo_array(shape))


@given(st.data(), arrays(float, array_shapes(min_side=0), elements=st.floats(0, 1)))
def test_without_covariates_the_answer_is_scipys(data, ps):
    axis = data.draw(st.sampled_from([None, *range(-ps.ndim, ps.ndim)]))
    method = data.draw(st.sampled_from(["bh", "by"]))
    wanted = stats.false_discovery_control(ps, axis=axis, method=method)
    assert_array_equal(false_discovery_control(ps, axis, method), wanted, strict=True)


@pytest.mark.parametrize("x", [None, [1, 2]])
@pytest.mark.parametrize("bad", [{"ps": [0.5, 2]}, {"ps": [0.5, np.nan]}, {"method": "holm"}])
def test_scipys_errors_stay(bad, x):
    with pytest.raises(ValueError, match=r"`ps` must|Unrecognized"):
        false_discovery_control(**{"ps": [0.5, 0.5], "x": x} | bad)


def test_with_covariates_each_slice_gets_our_qvalues():
    ps, x = P.reshape(2, 1200), X.reshape(2, 1200, 3)
    own = [nj.discover(p=ps[i], x=x[i]).qvalue for i in range(2)]
    assert_array_equal(false_discovery_control(ps, axis=-1, x=x), own)
    assert_array_equal(false_discovery_control(ps.T, x=x.swapaxes(0, 1)).T, own)
    assert_array_equal(false_discovery_control(ps.T, x=pd.DataFrame(x[1]))[:, 1], own[1])
    whole = nj.discover(p=ps.ravel(), x=x.reshape(-1, 3)).qvalue
    assert_array_equal(false_discovery_control(ps, axis=None, x=x), whole)


def test_an_array_cannot_hold_a_warning_so_it_is_raised():
    with pytest.warns(UserWarning, match="too few to learn from"):
        found = false_discovery_control(P[0, 0], method="by", x=X[0, 0])
    assert_allclose(found, stats.false_discovery_control(P[0, 0], method="by"))
