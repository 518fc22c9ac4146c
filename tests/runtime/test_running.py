import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj
from neurt_jax.procedures.scoring import scores_given_prior
from neurt_jax.runtime import programs
from neurt_jax.runtime.padding import padded_columns, padded_rows


@pytest.mark.parametrize("rows", [70_000, 10**6, 1_048_577, 10**7])
@pytest.mark.parametrize("columns", [1, 5, 10, 130, 3000])
def test_padding_adds_at_most_a_quarter_to_a_large_fit(rows, columns):
    height, width = padded_rows(rows), padded_columns(rows, columns, 0, nj.Config())
    assert height >= rows
    assert width >= columns
    assert height * width <= 1.25 * rows * columns


def test_a_table_of_like_size_compiles_nothing(example, example_result, monkeypatch):
    nj.discover(example["stat"], x=example["baseMean", "pathway"])
    monkeypatch.setattr(programs, "_compile", lambda *_: pytest.fail("compiled again"))
    x = np.random.default_rng(0).normal(size=(2222, 3))
    assert nj.discover(example["stat"][:2222], x=x).model.x_columns == 3


@pytest.mark.slow
def test_the_model_comes_back_without_its_padding(example):
    result = nj.discover(example["stat"], x=example["baseMean", "pathway"], rule="posterior")
    beliefs = result.model.beliefs(result.covariates.x, result.covariates.aux, result.fold)
    prior = scores_given_prior(result.model, result.z.astype(np.float32), beliefs).prior_log_odds
    assert_allclose(1 / (1 + np.exp(-prior)), result.prior_mean, atol=1e-4)
