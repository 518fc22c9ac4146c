"""A row's result does not depend on where in the table it stands."""

from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.analysis import ordering
from neurt_jax.analysis.inputs.encoding import Covariates, Encoding
from neurt_jax.analysis.inputs.groups import Groups
from neurt_jax.analysis.records import Asked

N = 3000
slow = pytest.mark.slow


def order(z, x, groups=None):
    covariates = Covariates(np.asarray(x, np.float32), Encoding((), ()))
    groups = None if groups is None else Groups("g", np.unique(groups, return_inverse=True)[1])
    settings = {"alpha": 0.1, "rule": "weighted", "seed": 0, "config": nj.Config()}
    asked = Asked(z=np.asarray(z, float), note=z, covariates=covariates, groups=groups, **settings)
    return ordering.order_tests(asked)


def units(z, x, groups=None):
    """In the table's order."""
    found = order(z, x, groups)
    return found.units[np.argsort(found.rows)]


few = st.integers(-1, 1)


@given(st.lists(st.tuples(few, few, few, few), min_size=1, max_size=60), st.booleans(), st.data())
def test_any_order_gives_one_sequence_and_ties_are_the_identical_rows(rows, grouped, data):
    tables = np.array(rows), np.array(data.draw(st.permutations(rows)))
    tables = [table[:, : 3 + grouped] for table in tables]
    first, second = (order(t[:, 0], t[:, 1:3], t[:, 3] if grouped else None) for t in tables)
    ordered = tables[0][first.rows]
    assert_array_equal(ordered, tables[1][second.rows])
    assert_array_equal(first.units, second.units)
    by_loop = [ordered.tolist().index(row) for row in ordered.tolist()]
    assert_array_equal(first.ties.with_first(np.arange(len(rows))), by_loop)


def test_units_ignore_z_where_covariates_differ_and_outlast_the_loss_of_a_row():
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=N), np.repeat(rng.normal(size=(N // 3, 2)), 3, axis=0)
    for groups in (None, np.arange(N) // 30):
        assert_array_equal(units(z, x, groups), units(rng.normal(size=N), x, groups))
    assert len(np.unique(units(z, x))) == N // 3
    for table in (x, x.round()):
        assert np.mean(units(z[1:], table[1:]) == units(z, table)[1:]) > 0.99


def test_groups_of_one_test_with_equal_z_are_no_ties():
    assert not len(order(np.ones(9), np.arange(9)[:, None], np.arange(9)).ties.places)


def draw(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, 4))
    signal = rng.logistic(size=N) < 1.5 * x[:, 0] - 2
    return rng, rng.normal(size=N) + signal * rng.choice([-3, 3], N), x, signal


@slow
@pytest.mark.parametrize("kind", ["continuous", "tags", "tags and rounded z"])
def test_folds_are_independent_of_z(kind):
    """Over seeds, the chi-square test of fold against z has a uniform p."""
    _, z, x, _ = draw()
    z, x = z.round() if "rounded" in kind else z, x > 0 if "tags" in kind else x
    drawn, bins = units(z, x), np.digitize(z, [-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
    assign = nj.steps.assign_folds
    folds = jax.jit(jax.vmap(lambda seed: assign(jax.random.key(seed), drawn, 5)))(np.arange(200))
    tables = (stats.contingency.crosstab(fold, bins).count for fold in np.asarray(folds))
    assert stats.kstest([stats.chi2_contingency(t).pvalue for t in tables], "uniform").pvalue > 0.01


def awkward_table():
    """With repeated rows, ties, missing values, and effects rounded to 0, which have no sign."""
    rng, z, x, _ = draw()
    x[: N // 2], z[::3] = x[: N // 2].round(), z[::3].round(1)
    se = rng.choice([0.1, 0.2], N)
    table = {"pvalue": 2 * special.ndtr(-abs(z)), "beta": (z * se).round(2) + 0.0, "se": se}
    table |= {f"x{i}": x[:, i] for i in range(4)} | {"block": [f"b{i // 40}" for i in range(N)]}
    table["pvalue"][5::97] = np.nan
    return pl.DataFrame(table)[np.r_[: N - 200, :100, N - 300 : N - 200]]


@slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"groups": "block"}, {"rule": "posterior"}, {"rule": "masked"}],
    ids=str,
)
def test_each_row_gets_one_result_in_any_order_and_identical_rows_the_same(settings):
    table, shuffle = awkward_table(), np.random.default_rng(1).permutation(N)
    first, second = (
        nj.discover_table(rows, covariates="x*", **settings) for rows in (table, table[shuffle])
    )
    assert first.sign_unknown.sum() > 50
    assert first.rejected.sum() > 200
    frames = [r.to_frame(weights="rule" not in settings) for r in (first, second)]
    assert frames[0][shuffle].equals(frames[1])
    assert_array_equal(first.z[shuffle], second.z)
    assert frames[0][:100].equals(frames[0][N - 200 : N - 100])
    assert frames[0][N - 300 : N - 200].equals(frames[0][N - 100 :])


@slow
def test_the_command_line_writes_the_same_rows_in_any_order(neurt):
    written = []
    for table in (awkward_table(), awkward_table().sort("pvalue")):
        table.write_csv("in.csv")
        flags = "--covariates", "x*", "--weights", "--effects", "-o", "out.csv"
        assert neurt("run", "in.csv", *flags).code == 0
        written.append(sorted(Path("out.csv").read_text().splitlines()))
    assert written[0] == written[1]


@slow
def test_tied_signals_are_learnt_from_and_inversions_are_rare():
    """Were identical rows kept in one fold, no other fold would show where these signals are."""
    _, z, x, signal = draw()
    tags = x > 0.7
    tied = nj.discover(np.where(signal, 3.3, z.round().clip(-2, 2)), x=tags)
    assert tied.weight[signal & tags[:, 0]].mean() > 1.5 * tied.weight[signal & ~tags[:, 0]].mean()
    result, pattern = nj.discover(z, x=tags), tags @ 2 ** np.arange(4)
    largest = np.array(
        [result.p[result.rejected & (pattern == k)].max(initial=0) for k in range(16)]
    )
    assert np.sum(~result.rejected & (result.p < largest[pattern])) < 0.02 * result.rejected.sum()


@slow
def test_two_seeds_and_one_row_less_give_nearly_one_list():
    _, z, x, _ = draw()
    first, second = (nj.discover(z, x=x, seed=seed).rejected for seed in (0, 1))
    shorter = np.append(first[0], nj.discover(z[1:], x=x[1:]).rejected)
    assert np.sum(first ^ second) < 0.04 * np.sum(first | second)
    assert np.sum(first ^ shorter) < 0.01 * np.sum(first | shorter)
