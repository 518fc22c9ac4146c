"""What joined files and dates do for an analysis."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis import screening
from neurt_jax.analysis.inputs.dates import date_format, parse_dates
from neurt_jax.report.methods import paragraph

N = 3000
GENES = np.array([f"g{number}" for number in range(N)])


def study(seed):
    """z, and the truth. Signals are commoner among the first genes."""
    rng = np.random.default_rng(seed)
    signal = rng.random(N) < np.linspace(0.2, 0.02, N)
    return rng, rng.normal(size=N) + 2.8 * signal * rng.choice([-1, 1], N), signal


def kept_sets(members, z, features=np.empty((N, 0))):  # noqa: B008
    names = pl.Series([f"set{n}" for n, genes in enumerate(members) for _ in genes])
    sets = screening.Sets.of(names, np.concatenate(members), np.arange(N), N)
    return screening.useful([sets], 2 * stats.norm.sf(abs(z)), features)[0]


def useful_set(rng, signal):
    return np.flatnonzero(rng.random(N) < 0.01 + 0.3 * signal)


@pytest.mark.parametrize("seed", range(3))
def test_the_useful_sets_are_kept_and_no_others(seed):
    rng, z, signal = study(seed)
    useless = [rng.choice(N, 80, replace=False) for _ in range(400)]
    useful = [useful_set(rng, signal) for _ in range(2)]
    assert kept_sets(useless, z) == []
    assert (
        sorted(kept_sets(useful + useless, z)) == sorted(kept_sets(useful, z)) == ["set0", "set1"]
    )


def test_a_set_that_repeats_a_covariate_is_not_kept():
    _, z, _ = study(0)
    assert kept_sets([np.arange(N // 3)], z) == ["set0"]
    assert kept_sets([np.arange(N // 3)], z, np.arange(N)[:, None]) == []


def test_sets_whose_nulls_share_noise_are_not_taken_for_useful():
    modules, kept = np.arange(N).reshape(50, -1), 0
    for rng in map(np.random.default_rng, range(20)):
        z = 0.6 * rng.normal(size=(50, 1)) + 0.8 * rng.normal(size=modules.shape)
        kept += len(kept_sets(modules, z.ravel()))
    assert kept <= 2  # The binomial test alone keeps about 30.


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A table with no covariate, and three files that each know something of its signals."""
    folder, (rng, z, signal) = tmp_path_factory.mktemp("files"), study(7)
    pl.DataFrame({"gene": GENES, "chr": 1, "pos": np.arange(1, N + 1), "z": z}).write_csv(
        folder / "t.csv"
    )
    earlier = pl.DataFrame({"id": GENES, "z": rng.normal(size=N) + 2 * signal})
    earlier.reverse().write_csv(folder / "earlier.csv")
    members = [useful_set(rng, signal), *(rng.choice(N, 50) for _ in range(300))]
    lines = (f"set{n}\t\t" + "\t".join(GENES[genes]) for n, genes in enumerate(members))
    (folder / "sets.gmt").write_text("\n".join(lines))
    (folder / "peaks.bed").write_text("".join(f"chr1\t{i}\t{i + 1}\n" for i in range(0, 900, 2)))
    names = "earlier.csv", "sets.gmt", "peaks.bed"
    return folder / "t.csv", [folder / name for name in names], signal


def test_side_information_pays_and_a_saved_model_takes_the_same_files(files, neurt):
    table, annotations, signal = files
    plain, result = nj.discover_table(table), nj.discover_table(table, annotate=annotations)
    assert [rule.name for rule in result.model.encoding.x] == ["z of earlier", "in peaks", "set0"]
    assert (result.rejected & signal).sum() > 1.15 * (plain.rejected & signal).sum()
    assert nj.studies.fdp_and_power(result.rejected, signal)[0] < 0.15
    assert "Of 301 sets, only those" in paragraph(result, tested_covariates=False)[0]
    nj.save("model", result.model)
    flags = [part for path in annotations for part in ("--annotate", path)]
    assert neurt("predict", "model", table, *flags, "-o", "out.csv").code == 0
    scored = nj.discover_table(table, annotate=annotations[::-1], model=result.model)
    assert_array_equal(pl.read_csv("out.csv")["neurt_rejected"], scored.rejected)
    assert np.mean(scored.rejected == result.rejected) > 0.98
    assert "give that again with --annotate" in neurt("predict", "model", table).err


DAYS = [datetime.date(2021, 1, 1) + datetime.timedelta(7 * week) for week in range(40)]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"])
def test_dates_are_days_since_1970(form):
    column = pl.Series([*(day.strftime(f"{form} 06:00") for day in DAYS), "NA"])
    wanted = [(day - datetime.date(1970, 1, 1)).days + 0.25 for day in DAYS]
    assert_allclose(parse_dates(column, date_format(column)).values, [*wanted, np.nan])


def test_a_day_that_may_be_the_month_is_not_guessed():
    assert date_format(pl.Series(["03/04/2020", "05/04/2020", "01/12/2021"])) is None


def test_a_date_serves_as_its_number_does_in_a_fit_and_in_a_saved_model():
    rng, z, _ = study(1)
    days, others = 18_000 + np.arange(N) // 3, {"a": rng.normal(size=N), "b": rng.normal(size=N)}
    dates = pd.to_datetime(days, unit="D")
    wanted = nj.discover(z, x={"day": days} | others)
    for column in (dates, dates.strftime("%d/%m/%Y")):
        assert_array_equal(nj.discover(z, x={"day": column} | others).qvalue, wanted.qvalue)
    model = nj.load(Path(__file__).parents[1] / "data/version_7.neurt")
    scored = nj.discover(z, x={"day": column} | others, model=model)
    when_saved = [0.30355, 0.13861, 0.13479, 0.13138, 0.11851, 0.080785]
    assert_allclose(scored.prior_mean[::500], when_saved, rtol=1e-3)
