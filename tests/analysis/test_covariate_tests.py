import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.analysis.inputs.groups import Groups

rng = np.random.default_rng(1)
TRUE, NOISE = rng.normal(size=(2, 3000))
# Four features, as in the example.
X = {
    "true": TRUE,
    "correlated": 0.7 * TRUE + 0.51**0.5 * rng.normal(size=3000),
    "kind": rng.choice([*"abb"], 3000),
}
SIGNAL = rng.random(3000) < special.expit(1.5 * TRUE + 2 * (X["kind"] == "b") - 2.5)
Z = 3 * SIGNAL * rng.choice([-1, 1], 3000) + rng.normal(size=3000)


@pytest.fixture(scope="module")
def result():
    return nj.discover(Z, x=X)


def test_only_the_covariates_that_matter_are_found(result):
    shares = []
    tests = result.covariate_tests(progress=shares.append)
    assert [test.name for test in tests] == [*X]
    # One seed in ten or twenty rejects the true null of "correlated", so three are taken.
    others = [nj.discover(Z, x=X, seed=seed).covariate_tests() for seed in (1, 2)]
    qvalues = np.array([[test.qvalue for test in run] for run in (tests, *others)])
    assert (qvalues[:, [0, 2]] <= 0.05).all()
    assert np.median(qvalues[:, 1]) > 0.05
    p = [test.pvalue for test in tests]
    assert_allclose([test.qvalue for test in tests], stats.false_discovery_control(p))
    assert shares[-1] == 1


def test_noise_is_not_found_and_a_constant_has_p_of_one():
    x = {"true": TRUE, "noise": NOISE, "constant": np.ones(3000)}
    true, noise, constant = nj.discover(Z, x=x).covariate_tests()
    assert true.qvalue < 0.05 < noise.qvalue
    assert constant.pvalue == 1


def test_the_evidence_is_counted_by_groups(result):
    def with_groups(count):
        groups = Groups("block", np.arange(3000) % count)
        return dataclasses.replace(result, groups=groups).covariate_tests()[0].pvalue

    assert with_groups(100) < 0.01
    # Three groups can agree in sign by chance once in eight.
    assert with_groups(3) == pytest.approx(1 / 8, abs=0.05)


def test_without_a_model_there_is_an_error():
    with pytest.raises(nj.InputError, match="too few"):
        nj.discover(Z[:40], x=TRUE[:40]).covariate_tests()
