"""Encoding, and the patterns among binary tags."""

import collections
import dataclasses
import itertools
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis.inputs import encoding
from neurt_jax.steps.prior.scaling import fit_scaler


def encode(**columns):
    series = [pl.Series(name, values) for name, values in columns.items()]
    return encoding.learn_covariates(series, [], np.ones(len(series[0]), bool), None)[0]


def test_numbers_categories_and_missing_values():
    found = encode(size=["1", "NA", "5", "inf"], kind=["b", "a", None, " b"])
    assert found.names == ["size", "size is missing", "kind=a", "kind=b", "kind is missing"]
    wanted = [[1, 0, 0, 1, 0], [3, 1, 1, 0, 0], [5, 0, 0, 0, 1], [5, 0, 0, 1, 0]]
    assert_array_equal(found.matrix, wanted)


def test_chromosomes_are_categories_but_a_typo_is_an_error():
    assert encode(chrom=[*map(str, range(1, 11))] * 3 + ["X"]).names[-1] == "chrom=X"
    with pytest.raises(nj.InputError, match=r"row 31: '1\.o'"):
        encode(dose=[*map(str, np.arange(30) / 7), "1.o"])


def test_two_spellings_of_an_accent_are_one_category():
    assert encode(kind=["caf\u00e9", "cafe\u0301", "tea"]).names == ["kind=caf\u00e9", "kind=tea"]


def test_time_stamps_survive_float32():
    assert len(np.unique(encode(time=1.7e9 + np.arange(50)).matrix)) == 50


SKEWED = np.random.default_rng(0).lognormal(size=200)


@pytest.mark.parametrize("factor", [1e-300, 1e-39, 1e-20, 1e20, 1e39, 1e150])
@pytest.mark.parametrize(
    "values",
    [SKEWED, np.r_[np.zeros(900), SKEWED, 1e99], np.r_[1e12 + SKEWED * 1e3, 0], np.log(SKEWED)],
    ids=["skewed", "mostly 0, with an outlier", "far from 0, with an outlier", "of both signs"],
)
def test_no_unit_changes_a_covariates_ranks(values, factor):
    feature = encode(x=values * factor).matrix[:, 0]
    assert_array_equal(stats.rankdata(feature), stats.rankdata(values))
    assert 1e-9 < np.ptp(np.sort(feature)[1:-1]) < 1e12


@pytest.mark.parametrize("factor", [1e39, 1e-39])
def test_nor_the_discoveries(example, example_result, factor):
    result = nj.discover(example["stat"], x=example.select(pl.col("baseMean") * factor, "pathway"))
    # Other values draw other folds, as another seed does.
    assert np.sum(result.rejected != example_result.rejected) < 0.03 * result.rejected.sum()
    assert np.corrcoef(result.weight, example_result.weight)[0, 1] > 0.95


def test_a_covariate_that_float32_cannot_hold_is_named():
    def warnings(values):
        return encoding.learn_covariates([pl.Series("x", values)], [], values > -1, None)[1]

    assert "give its logarithm" in warnings(np.geomspace(1e-300, 1, 200))[0]
    assert warnings(np.r_[SKEWED, 0, 0, 0, 1e300]) == []


def test_a_model_from_fit_gets_values_in_their_own_units():
    model = SimpleNamespace(encoding=None, structure=None, x_columns=1, aux_columns=0)
    years = pl.Series("year", [2020.0, 2020.5, 2021.0])
    found, _ = encoding.encode_for_model(model, [years], [], np.ones(3, bool), None)
    assert found.matrix[:, 0].tolist() == years.to_list()


@pytest.mark.parametrize("factor", [1e-30, 1, 1e30])
def test_standard_scaling_holds_at_any_size(factor):
    x = jnp.asarray(SKEWED[:, None] * factor, jnp.float32)
    assert_allclose(fit_scaler(x, ranks=False)(x)[:, 0], stats.zscore(SKEWED), atol=1e-5)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_the_na_of_r_is_missing_and_raises_no_warning(kind):
    frame = pd.read_csv(Path(__file__).parents[1] / "data" / "deseq2.csv", index_col=0)[:90]
    columns = {name: column.to_numpy(copy=True) for name, column in frame.items()}
    for rows, name in enumerate(columns):
        columns[name].view(np.uint64)[[0, rows + 1]] = 0x7FF00000000007A2  # A signalling NaN.
    assert not nj.discover_table(kind(columns)).tested[0]
    for statistic in ({"z": columns["stat"]}, {"p": columns["pvalue"]}):
        assert not nj.discover(**statistic, x=columns["baseMean"]).tested[0]


def test_too_many_features_are_refused(monkeypatch):
    monkeypatch.setattr(encoding, "MAX_FEATURES", 2)
    with pytest.raises(nj.InputError, match="3 features"):
        encode(kind=["a", "b", "c"])


def test_a_model_finds_columns_by_name_and_warns_of_new_categories(example, example_result):
    model, z = example_result.model, example["stat"]
    same = nj.discover(z, x=example["baseMean", "pathway"], model=model)
    turned = nj.discover(z, x=example["pathway", "baseMean"], model=model)
    assert_array_equal(same.qvalue, turned.qvalue)
    renamed = example.select("baseMean", pl.col("pathway").replace("other", "new"))
    assert "never saw" in nj.discover(z, x=renamed, model=model).warnings[0]
    with pytest.raises(nj.InputError, match="needs the covariates 'pathway'"):
        nj.discover(z, x=example["baseMean"], model=model)


@pytest.mark.parametrize("size", [2, 3])
def test_patterns_equal_counting_by_brute_force(size):
    tags = np.random.default_rng(0).random((300, 8)) < np.linspace(0.2, 0.7, 8)
    covariates = encode(**{str(i): column for i, column in enumerate(tags.T)})
    counts = collections.Counter(
        group for row in tags[:60] for group in itertools.combinations(np.flatnonzero(row), size)
    )
    plain = nj.discover(p=np.geomspace(1e-9, 1, 300), total_tests=300)
    found = dataclasses.replace(plain, covariates=covariates).patterns(size, top=60, most=5)
    assert [p.discoveries for p in found] == [count for _, count in counts.most_common(5)]
    for pattern in found:
        has = tags[:, [*map(int, pattern.tags)]].all(1)
        assert pattern.lift == pytest.approx(has[:60].mean() / has.mean())
