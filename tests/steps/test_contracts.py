"""Every public step is given arguments that are wrong in one seeded way at a time."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import neurt_jax as nj
from neurt_jax import steps

N, KEY = 40, jax.random.key(0)
rng = np.random.default_rng(47)
# Multiples of 1 / 64 are the same numbers in 16 bits.
Z, OTHER = (np.round(64 * rng.normal(size=(2, N))) / 64).astype("f4")
P, WEIGHT = (rng.integers(1, 64, (2, N)) / 64).astype("f4")
PAIRS, AUX = np.stack([Z, OTHER], 1), np.stack([OTHER[::-1], Z[::-1] / 2, P], 1)
ROWS, ALL = np.arange(N), np.ones(N, bool)
F1 = steps.flat_mixture(shifts=9)
VIEW = steps.View(jnp.asarray(PAIRS), jnp.asarray(Z > 0))
RATIO = {"log_beta": PAIRS, "log_likelihood_ratio": Z}


def trained(**arguments):
    def loss(log_beta, log_ratio, weight):
        return -steps.log_marginal_likelihood(log_beta, log_ratio)

    budget = steps.Budget(1, 20, None)
    return steps.train(KEY, steps.PriorNetwork(()), loss, AUX, Z, budget=budget, **arguments).params


def calibrated(**arguments):
    return steps.calibrate(jax.jit(steps.control_null)(Z, ALL, se=WEIGHT), **arguments)


def with_first(step, *arguments):
    return lambda **others: getattr(steps, step)(*arguments, **others)


def with_others(step, **others):
    return lambda **arguments: getattr(steps, step)(**arguments, **others)


# For each step, its arguments that have a row for each test.
POOLING = {
    "empirical_null": {"z": Z, "where": ALL},
    "learn_null_shifts": {"z": Z, "where": ALL},
    "predictive_recursion": {"z": Z},
    "refit_mixture": {"z": Z, "prior_log_odds": OTHER, "weight": WEIGHT},
    "control_null": {"z": Z, "is_control": ALL, "x": OTHER, "se": WEIGHT, "where": ALL},
    "additive_adjustment": RATIO | {"aux": AUX, "weight": WEIGHT},
    "paper_adjustment": {"log_beta": PAIRS, "aux": AUX, "weight": WEIGHT},
    "paper_projection": {"aux": AUX, "weight": WEIGHT},
    "train": {"weight": WEIGHT},
    "null_overlap": {"prior_mean": P, "weight": WEIGHT},
    "qvalues": {"lfdr": P, "where": ALL},
    "simes_pvalue": {"p": P, "weight": WEIGHT, "where": ALL},
    "global_null_pvalue": {"log_p": -P, "weight": WEIGHT, "where": ALL},
    "weighted_qvalues": {"p": P, "weight": WEIGHT, "fold": ROWS % 2, "where": ALL},
    "spread_ties": {"z": Z, "where": ALL},
    "masked_qvalues": {"stage": ROWS % 2, "score": Z, "masked": ALL, "red": Z > -1},
    "combine_families": {"p": P, "weight": WEIGHT, "family": ROWS % 5, "where": ALL},
    "assign_folds": {"groups": ROWS, "where": ALL},
    "sweep_order": {"where": ALL},
    "cross_fit": {"fold": ROWS % 2},
}
ROW_BY_ROW = {
    "tail_areas": {"z": Z},
    "log_likelihood_ratio": {"z": Z},
    "calibrate": {"z": Z, "se": WEIGHT},
    "decorrelate": {"z": Z, "other_z": OTHER, "df": 64 * P},
    "apply_additive": {"log_beta": PAIRS, "aux": AUX},
    "log_marginal_likelihood": RATIO,
    "discount_overlap": RATIO | {"overlap": P},
    "exact_posterior_log_odds": RATIO,
    "averaged_posterior_log_odds": RATIO,
    "mask_tests": {"z": Z},
    "reveal": {"z": Z, "tests": ALL},
}
SKIPPING_NAN = {
    name: {"z": Z, "other_z": OTHER, "where": ALL} for name in ("shared_noise", "null_correlation")
}
STEPS = POOLING | ROW_BY_ROW | SKIPPING_NAN
CALLS = {
    "predictive_recursion": with_others("predictive_recursion", order=ROWS[:, None], start=F1),
    "refit_mixture": with_first("refit_mixture", F1),
    "additive_adjustment": with_others("additive_adjustment", pooled_log_odds=-1.0),
    "train": trained,
    "null_overlap": with_first("null_overlap", F1),
    "spread_ties": with_others("spread_ties", key=KEY, mask=steps.Mask()),
    "masked_qvalues": with_others("masked_qvalues", stretch=1.0),
    "combine_families": with_others("combine_families", count=5),
    "assign_folds": with_others("assign_folds", key=KEY, folds=2),
    "sweep_order": with_first("sweep_order", KEY, N),
    "cross_fit": with_others("cross_fit", fit=lambda *_: 0.0, predict=lambda *_: Z, folds=2),
    "log_likelihood_ratio": with_first("log_likelihood_ratio", F1),
    "calibrate": calibrated,
    "decorrelate": with_others("decorrelate", noise=steps.SharedNoise(0.5, 0.5)),
    "apply_additive": with_first("apply_additive", np.ones(5)),
    "mask_tests": with_others("mask_tests", mask=steps.Mask()),
    "reveal": with_first("reveal", VIEW),
}
OUT_OF_RANGE = dict.fromkeys(("p", "lfdr", "prior_mean", "overlap"), (-0.5, 1.5))
OUT_OF_RANGE |= {"weight": (-1, np.inf), "se": (0, -1), "df": (0,), "log_p": (0.5,)}


def call_of(name):
    return CALLS.get(name) or getattr(steps, name)


def floats(result):
    return [np.asarray(a) for a in jax.tree.leaves(result) if jnp.issubdtype(a.dtype, jnp.floating)]


def with_cell(values, row, value):
    values = values.copy()
    values[row] = value
    return values


def test_no_step_is_left_out():
    """The networks take whatever a user's own module does."""
    public = {name for name in steps.__all__ if inspect.isfunction(getattr(steps, name))}
    assert public - {*STEPS} == {"init_network", "apply_network", "flat_mixture"}


@pytest.mark.parametrize("name", STEPS)
def test_a_wrong_shape_or_type_is_refused(name):
    arguments, call = STEPS[name], call_of(name)
    any_shape = name in ("tail_areas", "log_likelihood_ratio")
    for argument, good in arguments.items():
        wrong = [good.astype(complex), good.astype(str)]
        wrong += [good.astype("f4")] * (good.dtype.kind != "f")
        wrong += [good[..., None, None]] * (not any_shape)
        if len(arguments) > 1:
            wrong += [good[:1], good[: rng.integers(2, N)]]
        if len(arguments) > 1 and (name, argument) not in (
            ("refit_mixture", "z"),
            ("control_null", "x"),
        ):
            wrong.append(good[..., None])
        for bad in wrong:
            with pytest.raises((ValueError, TypeError, AssertionError)):
                jax.eval_shape(lambda changed={argument: bad}: call(**arguments | changed))


@pytest.mark.parametrize("name", STEPS)
def test_bad_values_give_an_error_or_nan_and_half_precision_changes_nothing(name):
    arguments, call = STEPS[name], call_of(name)
    compiled = jax.jit(call)
    clean = compiled(**arguments)
    assert all(np.isfinite(leaf).all() for leaf in floats(clean))
    reals = {argument: good for argument, good in arguments.items() if good.dtype.kind == "f"}
    if reals:
        halves = {argument: good.astype("f2") for argument, good in reals.items()}
        chex.assert_trees_all_close(compiled(**arguments | halves), clean, rtol=1e-4, atol=1e-5)
    for argument, good in reals.items():
        for value in (np.nan, *OUT_OF_RANGE.get(argument, ())):
            bad = arguments | {argument: with_cell(good, row := rng.integers(N), value)}
            if not np.isnan(value):
                with pytest.raises(ValueError, match=f"{argument} must hold"):
                    call(**bad)
            gaps = [np.isnan(leaf) for leaf in floats(compiled(**bad))]
            if name in POOLING:
                assert any(gap.all() for gap in gaps), (argument, value)
            elif name in ROW_BY_ROW:
                assert {place for gap in gaps for place in gap.nonzero()[0]} == {row}, argument
            else:
                assert not any(gap.any() for gap in gaps)
            if "where" in arguments:
                without = {"where": row != ROWS}
                chex.assert_trees_all_close(
                    *(
                        jax.tree.map(
                            lambda a, kept=row != ROWS: a[kept] if a.shape == (N,) else a,
                            compiled(**given | without),
                        )
                        for given in (bad, arguments)
                    )
                )


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_nan_gives_nan_outside_jit_too(xp):
    p = with_cell(P, 3, np.nan)
    assert np.isnan([steps.qvalues(p, xp=xp), steps.weighted_qvalues(p, None, xp=xp)]).all()


def test_rows_that_are_left_out_are_in_no_mean_of_lfdr():
    kept = Z < 1
    wanted = [P[kept & (lfdr >= P)].mean() if own else 1 for lfdr, own in zip(P, kept, strict=True)]
    assert_allclose(jax.jit(steps.qvalues)(P, where=kept), wanted, rtol=1e-5)


@pytest.mark.parametrize("scale", [0.2, 5])
def test_weights_count_only_by_their_ratios(scale):
    wanted = stats.false_discovery_control(P**4)
    assert_allclose(steps.weighted_qvalues(P**4, np.full(N, scale)), wanted, rtol=1e-5)


def test_half_precision_does_not_overflow_in_a_long_vector():
    lfdr = rng.random(100_000).astype("f2")
    wanted = np.cumsum(np.sort(lfdr), dtype=float) / np.arange(1, len(lfdr) + 1)
    assert_allclose(np.sort(steps.qvalues(lfdr)), wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steps.tail_areas(Z, "grater"), "alternative must be one of"),
        (lambda: steps.flat_mixture(signal_share=2.0), "signal_share must hold"),
        (lambda: steps.flat_mixture(min_shift=11), "min_shift"),
        (lambda: steps.flat_mixture(shifts=1), "shifts must be"),
        (lambda: trained(penalty=steps.Penalty(ridge=-1.0)), "penalty.ridge must hold"),
        (lambda: steps.train(KEY, None, None, AUX, Z, budget=steps.Budget(0)), "epochs must be"),
        (lambda: steps.sweep_order(KEY, N, sweeps=0), "sweeps must be"),
        (lambda: steps.weighted_qvalues(P, None, total=N - 1), "total must be at least"),
        (lambda: steps.weighted_qvalues(P, None, "holm", fold=ROWS - 1), "fold must hold"),
        (lambda: steps.log_likelihood_ratio(F1._replace(mass=2 * F1.mass), Z), "sum to 1"),
        (lambda: nj.studies.Normals((0.5, 0.6), (0, 1)), "weights must hold.*sum to 1"),
        (lambda: nj.studies.Normals((0.5, 0.5), (0, 1, 2)), "means"),
        (lambda: nj.studies.Normals((1,), (0,))._replace(sd=-1).log_density(Z), "sd must hold"),
        (lambda: nj.studies.two_groups_scenario(None, block_correlation=-0.1), "from 0 to 1"),
        (lambda: nj.studies.fdp_and_power(ALL, ALL[:, None]), "signal"),
    ],
)
def test_a_bad_setting_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
