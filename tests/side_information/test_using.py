"""What joined files and dates do for an analysis."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurt_jax as nj
from neurt_jax.analysis.inputs.dates import date_format, parse_dates
from neurt_jax.analysis.sets import Sets, score_sets
from neurt_jax.report.findings import about_covariates
from neurt_jax.report.methods import paragraph

N = 3000
GENES = np.array([f"g{number}" for number in range(N)])


def study(seed):
    """z, and the truth. Signals are commoner among the first genes."""
    rng = np.random.default_rng(seed)
    signal = rng.random(N) < np.linspace(0.2, 0.02, N)
    return rng, rng.normal(size=N) + 2.8 * signal * rng.choice([-1, 1], N), signal


def scored(members, z, item=np.arange(N), alternative="two-sided"):  # noqa: B008
    names = pl.Series([f"set{n}" for n, genes in enumerate(members) for _ in genes])
    sets = Sets.of(names, np.concatenate(members), item, N)
    return score_sets(sets, z, alternative, None, 0)


def useful_set(rng, signal):
    return np.flatnonzero(rng.random(N) < 0.01 + 0.3 * signal)


@pytest.mark.parametrize("alternative", ["two-sided", "unsigned"])
@pytest.mark.parametrize("seed", range(3))
def test_the_useful_sets_are_named_and_their_members_score_highest(seed, alternative):
    rng, z, signal = study(seed)
    useless = [rng.choice(N, 80, replace=False) for _ in range(400)]
    useful = [useful_set(rng, signal) for _ in range(2)]
    assert scored(useless, z, alternative=alternative).enriched == []
    found = scored(useful + useless, z, alternative=alternative)
    assert sorted(one.name for one in found.enriched) == ["set0", "set1"]
    is_member = np.isin(np.arange(N), np.concatenate(useful))
    assert np.mean(found.scores[is_member] > np.quantile(found.scores[~is_member], 0.99)) > 0.95


def test_a_score_owes_nothing_to_the_genes_own_rows():
    """Each gene of a pair scores as a null gene would, were it in a set with the other."""
    rng, item = np.random.default_rng(0), np.arange(6 * N) // 6
    z = rng.normal(size=6 * N) / 2 + (item < 2) * np.resize([-9, 9], 6 * N)
    found = scored([[0, 1]], z, item)
    of_one = scored([[0]], z * (item != 1), item).log_enrichment["set0"]
    assert found.log_enrichment["set0"] > 1.5 * of_one > 0
    assert_allclose(found.scores[item < 2], of_one / 2**0.5, rtol=0.05)


@pytest.mark.parametrize("alternative", ["two-sided", "unsigned"])
def test_sets_whose_nulls_share_noise_are_not_taken_for_useful(alternative):
    modules, raised = np.arange(N).reshape(60, -1), 0
    for rng in map(np.random.default_rng, range(30)):
        z = (rng.normal(size=(60, 1)) + rng.normal(size=modules.shape)).ravel() / 2**0.5
        raised += np.sum((scored(modules, z, alternative=alternative).scores > 0.3) & (abs(z) > 2))
    assert raised < 60  # Of 4,000 such nulls. Without the allowance for narrow sets it is over 600.


def test_a_large_set_counts_even_if_few_of_it_are_signals():
    rng, rows = np.random.default_rng(0), np.arange(60_000)
    z = rng.normal(size=60_000) + 4 * (rng.random(60_000) < np.where(rows < 6000, 0.02, 0.002))
    sets = Sets.of(pl.Series(rows // 6000).cast(str), rows, rows, 60_000)
    assert [one.name for one in score_sets(sets, z, "two-sided", None, 0).enriched] == ["0"]


def test_a_set_of_this_studys_hits_is_not_used():
    rng, z, signal = study(3)
    found = scored([np.flatnonzero(z > 2), useful_set(rng, signal)], z)
    assert (found.hit_lists, [*found.log_enrichment]) == (["set0"], ["set1"])


def test_scores_do_not_depend_on_the_order_of_the_rows():
    rng, z, signal = study(4)
    members = [useful_set(rng, signal) for _ in range(3)]
    backwards = scored([N - 1 - genes for genes in members], z[::-1])
    assert_allclose(backwards.scores[::-1], scored(members, z).scores)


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
    names = [rule.name for rule in result.model.encoding.x]
    assert names == ["z of earlier", "sets in sets", "in peaks"]
    assert (result.rejected & signal).sum() > 1.15 * (plain.rejected & signal).sum()
    assert nj.studies.fdp_and_power(result.rejected, signal)[0] < 0.15
    assert "Membership of 301 sets" in paragraph(result, tested_covariates=False)[0]
    assert "sets that are rich in signals: 'set0'\n" in result.summary()
    assert about_covariates(result, None)[1].rows[0][0] == "set0"
    nj.save("model", result.model)
    flags = [part for path in annotations for part in ("--annotate", path)]
    assert neurt("predict", "model", table, *flags, "-o", "out.csv").code == 0
    scored = nj.discover_table(table, annotate=annotations[::-1], model=result.model)
    assert_array_equal(pl.read_csv("out.csv")["neurt_rejected"], scored.rejected)
    assert np.mean(scored.rejected == result.rejected) > 0.98
    assert "give that again with --annotate" in neurt("predict", "model", table).err


@pytest.mark.slow
def test_rows_that_share_a_key_share_a_fold():
    rng, z, _ = study(5)
    genes = {"gene": GENES[:100]} | {name: rng.normal(size=100) for name in "abc"}
    table = {"gene": GENES[np.arange(N) % 100], "z": z}
    result = nj.discover_table(table, annotate=genes)
    assert (result.fold.reshape(-1, 100) == result.fold[:100]).all()
    assert "groups: 100 in 'gene'" in result.summary()
    assert nj.discover_table(table, annotate=genes, groups="").groups is None


def version_8_inputs(folder):
    """The table that the file was fitted to, with a correlated study and a useful set."""
    rng, z, signal = study(8)
    other = {"gene": GENES, "z": 0.6 * z + rng.normal(size=N) + 2 * signal}
    (folder / "sets.gmt").write_text("rich\t\t" + "\t".join(GENES[useful_set(rng, signal)]))
    table = {"gene": GENES, "z": z + 0.3, "x": rng.normal(size=N)}
    table["kind"] = np.where(~signal & (np.arange(N) % 8 == 0), "control", "")
    return table, [other, folder / "sets.gmt"]


@pytest.mark.slow
def test_a_version_8_file_scores_as_it_did(tmp_path):
    table, annotations = version_8_inputs(tmp_path)
    model = nj.load(Path(__file__).parents[1] / "data/version_8.neurt")
    scored = nj.discover_table(table, annotate=annotations, model=model)
    assert scored.controls.name == "kind=control"
    when_saved = [1.0004, 0.91292, 0.72261, 1.7244, 0.055847, 0.06117]
    assert_allclose(scored.weight[1::500], when_saved, rtol=2e-3)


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


@pytest.mark.parametrize(
    ("time", "hours"),
    [
        (" 1:00 PM", 13),
        (" 12:30:00 am", 0.5),
        ("T13:00:00.0Z", 13),
        (" 13:00 +0200", 11),
        (" 1:00 EST", np.nan),
    ],
)
def test_a_time_of_day_is_read_whole_or_not_at_all(time, hours):
    values, is_text = parse_dates(pl.Series([f"1970-01-02{time}"]), "%Y-%m-%d")
    assert_allclose(values, 1 + hours / 24)
    assert is_text[0] == np.isnan(hours)


def test_a_saved_model_takes_each_covariate_from_where_it_came(tmp_path):
    rng, z, signal = study(2)
    table = {"gene": GENES, "z": z, "a": rng.normal(size=N), "b": rng.normal(size=N)}
    file = {"gene": GENES, "score": signal + rng.normal(size=N)}
    nj.save(tmp_path / "m", nj.discover_table(table, annotate=file, covariates="a,b").model)
    model, clashing = nj.load(tmp_path / "m"), table | {"score": rng.normal(size=N)}
    wanted = nj.discover_table(table, annotate=file, model=model).qvalue
    assert_array_equal(nj.discover_table(clashing, annotate=file, model=model).qvalue, wanted)
    with pytest.raises(nj.InputError, match="'score' came from the file"):
        nj.discover_table(clashing, model=model)
    with pytest.raises(nj.InputError, match="no column matches 'a'"):
        nj.discover_table({"gene": GENES, "z": z, "b": z}, annotate=file | {"a": z}, model=model)
    unknown = model.replace(encoding=model.encoding.with_sources({}))
    assert_array_equal(nj.discover_table(table, annotate=file, model=unknown).qvalue, wanted)
    with pytest.raises(nj.InputError, match="more than one column is named 'score'"):
        nj.discover_table(clashing, annotate=file, model=unknown)
