"""Covariates that share noise with z are mended or left out, and valid ones are left alone.

Most tests stop short of the fit. Those that fit have the example's shape.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.analysis import analyse

N = 3000
slow = pytest.mark.slow


class NotFittedError(Exception):
    pass


@pytest.fixture
def vetted(monkeypatch):
    """What the fit would be given."""

    def stop(asked, *_):
        raise NotFittedError(asked)

    monkeypatch.setattr(analyse, "_run_in_order", stop)

    def run(z=None, **keywords):
        with pytest.raises(NotFittedError) as stopped:
            nj.discover(z, **keywords)
        return stopped.value.args[0]

    return run


def studies(seed, correlation, size=2.5, others=3):
    """This study's z, the others', and the signals."""
    rng = np.random.default_rng(seed)
    signal = rng.random(N) < 0.1
    effect, noise = size * signal * rng.choice([-1, 1], N), rng.normal(size=N)
    own = (1 - correlation**2) ** 0.5 * rng.normal(size=(N, others))
    return effect + noise, (effect + correlation * noise)[:, None] + own, signal


def two_sided(z):
    return 2 * stats.norm.sf(abs(z))


@pytest.mark.parametrize("correlation", [-0.7, 0.3, 0.9])
@pytest.mark.parametrize("unit", [1, 0.05])
def test_another_tests_statistic_is_mended_on_any_scale(vetted, correlation, unit):
    z, others, signal = studies(0, correlation, size=4)
    asked = vetted(z, x=unit * others)
    assert_allclose([*asked.null_correlations.values()], [correlation] * 3, atol=0.07)
    for feature in asked.covariates.matrix.T:
        assert abs(stats.pearsonr(feature[~signal], z[~signal]).statistic) < 0.1


def test_a_missing_value_takes_on_none_of_z(vetted):
    z, others, _ = studies(1, 0.6, others=1)
    others[:900] = np.nan
    assert np.ptp(vetted(z, x=others).covariates.matrix[:900, 0]) == 0


VALID = {
    "an independent study": lambda rng, z, other, signal: other,
    "its list of hits": lambda rng, z, other, signal: abs(other) > 1.96,
    "some known signals": lambda rng, z, other, signal: signal & (rng.random(N) < 0.3),
    "a tag of most signals": lambda rng, z, other, signal: rng.random(N) < 0.05 + 0.8 * signal,
}


@pytest.mark.parametrize("name", VALID)
@pytest.mark.parametrize("seed", range(3))
def test_a_valid_covariate_reaches_the_fit_as_it_is(vetted, name, seed):
    z, others, signal = studies(seed, 0)
    x = VALID[name](np.random.default_rng(seed + 10), z, others[:, 0], signal)
    assert_array_equal(vetted(z, x=x).covariates.matrix[:, 0], np.float32(x))


@pytest.mark.parametrize("name", ["direction", "faint", "step", "few_tagged"])
def test_weak_signals_do_not_pass_for_shared_noise(vetted, name):
    for number in range(3):
        data = nj.studies.replicate(jax.random.key(0), name, number)
        assert_array_equal(vetted(np.array(data.z), x=np.array(data.x)).covariates.matrix, data.x)


def test_airways_count_stays(vetted, real_data):
    data = real_data.airway()
    asked = vetted(p=data.p, x=data.x)
    assert_array_equal(asked.covariates.matrix, np.float32(data.x))
    assert asked.groups is None


def test_a_coarse_statistic_makes_no_tag_look_like_a_leak(vetted):
    z, others, _ = studies(2, 0, others=8)
    assert len(vetted(z.round().clip(-2, 2), x=others[::-1] > 0.7).covariates.names) == 8


def flipped(rng, values):
    return values * rng.choice([1, 1, 1, -1], N)


UNMENDABLE = {
    "own fold change": (1, lambda rng, other: other * rng.lognormal(0, 0.8, N)),
    "z plus noise": (1, lambda rng, other: other + rng.normal(size=N)),
    "own hits": (1, lambda rng, other: (abs(other) > 1.96) & (rng.random(N) < 0.4)),
    "own calls": (1, lambda rng, other: np.select([other > 2, other < -2], ["up", "down"], "ns")),
    "overlapping hits": (0.75, lambda rng, other: abs(other) > 1.96),
    "overlapping p": (0.55, lambda rng, other: two_sided(other)),
    "overlapping -log10 p": (0.55, lambda rng, other: -np.log10(two_sided(other))),
    "mixed alleles": (0.9, flipped),
}


@pytest.mark.parametrize("name", UNMENDABLE)
def test_what_cannot_be_mended_is_left_out_unless_trusted(vetted, name):
    correlation, make = UNMENDABLE[name]
    z, others, _ = studies(3, correlation)
    x = {"bad": make(np.random.default_rng(4), others[:, 0]), "good": np.arange(N)}
    assert vetted(z, x=x).covariates.owners == ["good"]
    assert {*vetted(z, x=x, trust=["bad"]).covariates.owners} == {"bad", "good"}


def test_a_slight_correlation_without_signs_is_taken_out(vetted):
    """Here it is too slight to be sure of, and yet it would raise the FDR."""
    tails = []
    for seed in range(8):
        z, others, signal = studies(seed, 0.27, others=1)
        if (asked := vetted(z, x=two_sided(others))).covariates.names:
            small = np.array([two_sided(others[:, 0]), asked.covariates.matrix[:, 0]]) < 0.2
            tails.append(small[:, ~signal & (abs(z) > 1.8)].mean(1))
    before, after = np.mean(tails, 0)
    assert before > 0.25
    assert after < 0.21


def test_the_papers_presets_take_their_covariates_as_they_are(vetted):
    z, others, _ = studies(5, 0.6, others=1)
    x = np.c_[others, stats.rankdata(z)]
    assert_array_equal(vetted(z, x=x, config=nj.Config.neurt_b()).covariates.matrix, np.float32(x))


def test_only_a_covariate_can_be_trusted():
    with pytest.raises(nj.InputError, match="trust= names 'scor', but the covariates are 'score'"):
        nj.discover([1.0, 2], x={"score": [1, 2]}, trust="scor")
    with pytest.raises(nj.InputError, match="trust must name covariates"):
        nj.discover([1.0, 2], x=[1, 2], trust=True)


def genes(seed, correlation):
    rng = np.random.default_rng(seed)
    gene = rng.permutation(N) // 30
    noise = correlation**0.5 * rng.normal(size=100)[gene]
    noise += (1 - correlation) ** 0.5 * rng.normal(size=N)
    return rng, gene, noise + 2.5 * (gene < 10)


KINDS = {
    "numbers": lambda rng, gene: rng.normal(size=(100, 3))[gene],
    "beside a row's own": lambda rng, gene: np.c_[rng.normal(size=100)[gene], rng.random(N)],
    "tags": lambda rng, gene: (gene[:, None] >> np.arange(7)) & 1,
    "a category": lambda rng, gene: np.char.add("g", gene.astype(str)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unsigned", [False, True])
def test_rows_are_grouped_just_if_they_share_noise_as_well_as_covariates(vetted, kind, unsigned):
    rng, gene, z = genes(6, 0.7)
    numbers = vetted(z, x=KINDS[kind](rng, gene), unsigned=unsigned).groups.numbers
    assert len({*zip(numbers, gene, strict=True)}) == len({*numbers}) == 100
    rng, gene, z = genes(6, 0)
    assert vetted(z, x=KINDS[kind](rng, gene), unsigned=unsigned).groups is None


def test_no_order_of_the_rows_changes_what_is_taken_out(vetted):
    z, others, _ = studies(7, 0.5)
    first, second = vetted(z, x=others), vetted(z[::-1], x=others[::-1])
    assert_array_equal(first.covariates.matrix, second.covariates.matrix[::-1])


def outcomes(results):
    return np.mean([nj.studies.fdp_and_power(r.rejected, signal) for r, signal in results], 0)


@slow
@pytest.mark.many_fits
def test_the_fdr_holds_with_a_correlated_study_and_would_not_without_the_mending():
    cases = [studies(seed, 0.5) for seed in range(12)]
    fdr, power = outcomes((nj.discover(z, x=x), signal) for z, x, signal in cases)
    trust = ["x1", "x2", "x3"]
    unmended, _ = outcomes((nj.discover(z, x=x, trust=trust), s) for z, x, s in cases[:3])
    assert fdr < 0.11 < 0.15 < unmended
    assert power > 0.4  # BH has 0.35.


@slow
def test_a_covariate_that_is_left_out_changes_nothing_but_the_warning():
    z, others, _ = studies(8, 0)
    x = {f"c{i}": special.expit(column) + 1 for i, column in enumerate(others.T)}
    result, plain = nj.discover(z, x=x | {"score": abs(z)}), nj.discover(z, x=x)
    assert_array_equal(result.qvalue, plain.qvalue)
    (warning,) = result.warnings
    assert "'score' appears to be made" in warning
    assert "left out; if you know that it is valid, use trust='score'" in warning
    (warning,) = nj.discover(z, x=x | {"score": abs(z)}, trust="score").warnings
    assert "used all the same" in warning


@slow
def test_a_saved_model_measures_the_correlation_anew_or_else_takes_its_own(tmp_path):
    z, others, _ = studies(9, 0.5)
    result = nj.discover(z, x=others)
    assert "null correlation with z, taken out before use: 'x1' 0.5" in result.summary()
    nj.save(tmp_path / "model", result.model)
    model = nj.load(tmp_path / "model")
    z, others, _ = studies(10, 0.8)
    assert nj.discover(z, x=others, model=model).null_correlations["x1"] > 0.75
    few = nj.discover(z[:50], x=others[:50], model=model)
    assert few.null_correlations == result.null_correlations
    others[:, 0] = abs(z)
    leaking = nj.discover(z, x=others, model=model)
    assert "left out" in leaking.warnings[0]
    assert np.ptp(leaking.covariates.matrix[:, 0]) == 0
