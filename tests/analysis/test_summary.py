"""The order of a summary, and when it says how a table was read."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import neurt_jax as nj

Z = np.random.default_rng(0).normal(size=90) + 4 * (np.arange(90) < 10)
P = 2 * stats.norm.sf(abs(Z))
PLAIN = {"beta": Z / 5, "se": np.full(90, 0.2), "p": P, "fdr": stats.false_discovery_control(P)}
IN_DOUBT = {
    "check: none": PLAIN | {"fdr": np.random.default_rng(1).uniform(P, 1)},
    "errors are taken as normal": {"beta": Z / 5, "se": PLAIN["se"]},
    "side: p was doubled": {"beta": Z / 5, "se": PLAIN["se"], "p": P / 2},
    "point mass: ": {"p": np.maximum(P, 0.01)},
}


def kinds(summary):
    return [*dict.fromkeys(line.split(":")[0] for line in summary.splitlines() if line[0] != " ")]


def test_the_answer_comes_first_and_then_the_warnings():
    result = nj.discover_table(PLAIN)
    assert result.headline().startswith(f"{np.sum(PLAIN['fdr'] <= 0.1)} discoveries among 90")
    assert kinds(result.summary()) == [result.headline(), "warning", "details", "note"]
    assert kinds(result.summary(verbose=True))[-2:] == ["note", "read"]
    parts = nj.discover_table(PLAIN | {"k": np.arange(90) % 2}, by="k", p="p")
    assert kinds(parts.summary())[0].endswith("in 2 analyses, each at FDR 0.1, by 'k'")
    assert kinds(parts.summary(verbose=True))[1:] == ["warning", "details", "note", "read"]


@pytest.mark.parametrize("cause", IN_DOUBT)
def test_a_reading_in_doubt_is_shown_unasked(cause):
    result = nj.discover_table(IN_DOUBT[cause])
    lines = [line for line in result.summary().splitlines() if line.startswith("read: ")]
    assert lines == [f"read: {decision}" for decision in result.reading]
    assert any(cause in line for line in lines)


def test_the_command_prints_the_same_summary_and_nothing_before_it(neurt):
    pl.DataFrame(PLAIN | {"k": np.arange(90)}).write_csv("t.csv")
    result = nj.discover_table("t.csv", covariates="k", se="se")
    command = "run", "t.csv", "--covariates", "k", "--se", "se"
    assert neurt(*command).err == result.summary() + "\n"
    assert neurt(*command, "-v").err == result.summary(verbose=True) + "\n"
