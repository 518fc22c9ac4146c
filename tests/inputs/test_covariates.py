"""Encoding, and the patterns among binary tags."""

import collections
import dataclasses
import itertools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import neurt_jax as nj
from neurt_jax.inputs import encoding


def encode(**columns):
    series = [pl.Series(name, values) for name, values in columns.items()]
    return encoding.learn_covariates(series, [], np.ones(len(series[0]), bool), None)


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
