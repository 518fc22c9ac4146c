"""Each recipe runs as it is printed. Those for other tools skip where the tool is missing.

They are tests of the hand-over, so their tables have under 100 rows and nothing is compiled.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import neurt_jax as nj

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text()
SECTIONS = dict(part.split("\n", 1) for part in PAGE.split("\n## ")[1:])
others = pytest.mark.filterwarnings("ignore")  # Their warnings are not ours to mend.


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def blocks(title, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", SECTIONS[title], re.DOTALL)


def run(title, **names):
    exec("".join(blocks(title)), names)
    return names


def test_every_recipe_is_run():
    tests = Path(__file__).read_text()
    assert [title for title in SECTIONS if f'("{title}"' not in tests] == []


@pytest.mark.slow
@pytest.mark.tools
@others
def test_pydeseq2():
    pytest.importorskip("pydeseq2")
    rng, signal = np.random.default_rng(0), np.arange(90) < 20
    treated = np.arange(16) % 2 == 1
    means = rng.lognormal(5, 1, 90) * np.where(treated[:, None] & signal, [3, 1 / 3] * 45, 1)
    counts = pd.DataFrame(rng.negative_binomial(20, 20 / (20 + means))).add_prefix("gene")
    samples = pd.DataFrame({"condition": np.where(treated, "treated", "control")})
    counts.index = samples.index = [f"s{i}" for i in range(16)]
    names = run("A PyDESeq2 frame", counts=counts, samples=samples)
    found = names["genes"].loc[counts.columns, "neurt_rejected"].to_numpy()
    assert found[signal].mean() > 0.95
    assert found[~signal].mean() < 0.1
    assert "confirmed (BH reproduces 'padj')" in names["result"].summary(verbose=True)
    assert "<td>gene" in Path("report.html").read_text()


@pytest.mark.slow
@pytest.mark.tools
@others
def test_scanpy():
    scanpy = pytest.importorskip("scanpy")
    cluster, gene = np.arange(300) % 3, np.arange(90)
    rate = np.where(gene[None] // 10 == cluster[:, None], 6, 2)
    adata = scanpy.AnnData(np.log1p(np.random.default_rng(0).poisson(rate)))
    adata.obs["cluster"] = pd.Categorical(np.array(["T", "B", "NK"])[cluster])
    names = run("A scanpy frame", adata=adata)
    markers = names["markers"].astype({"names": int})
    assert {*names["results"]} == {"T", "B", "NK"}
    assert markers.query("group == 'B' and 10 <= names < 20")["neurt_rejected"].all()
    assert markers.query("names >= 30")["neurt_rejected"].mean() < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("used_once")
def test_a_volume():
    rng, places = np.random.default_rng(0), np.indices((24, 24, 20))
    distance = np.linalg.norm(places - np.array([12, 12, 10])[:, None, None, None], axis=0)
    mask, signal = distance < 8.5, distance < 4
    noise = ndimage.gaussian_filter(rng.normal(size=mask.shape), 0.5)
    zmap, localiser = noise / noise.std() + 3 * signal, rng.normal(size=mask.shape) + 3 * signal
    tissue = np.where(distance < 6, "grey", "white")
    names = run("A volume", zmap=zmap, mask=mask, localiser=localiser, tissue=tissue)
    result, found = names["result"], names["active"] != 0
    assert (result.tested == mask).all()
    assert found[signal].sum() > (result.bh_qvalue <= 0.1)[signal].sum() > 100
    assert found[~signal].sum() < 0.2 * found.sum()


def test_several_contrasts(neurt):
    z, genes = np.random.default_rng(0).normal(0, 2, (3, 40)), [f"g{i}" for i in range(40)]
    tables = {
        name: pd.DataFrame({"gene": genes, "z": row}) for name, row in zip("abc", z, strict=True)
    }
    pd.concat(tables, names=["contrast", "row"]).to_csv("contrasts.csv")
    for name, table in tables.items():
        table.to_csv(f"drug_{name}.csv", index=False)
    names = run("Several contrasts")
    assert names["results"]["b"].covariates.names == ["z of a", "z of c"]
    for command in re.findall("neurt (run .*)", SECTIONS["Several contrasts"]):
        assert neurt(*command.split()).code == 0
        assert_allclose(
            pd.read_csv("out.csv")["neurt_qvalue"], names["new_columns"]["neurt_qvalue"]
        )


def test_a_screen(neurt):
    rng, gene = np.random.default_rng(0), np.arange(240) // 4
    z = 1 + rng.normal(size=240) - 5 * (gene >= 55)
    table = {"gene": gene, "logFC": z, "logCPM": 5, "LR": z**2, "PValue": stats.chi2.sf(z**2, 1)}
    pd.DataFrame(table | {"kind": np.where(gene < 40, "control", "")}).to_csv(
        "guides.csv", index=False
    )
    hits = {*run("A screen with controls")["hits"]}
    assert {*range(55, 60)} <= hits
    assert len(hits) <= 7
    assert (
        neurt(*re.search("neurt (run .*)", SECTIONS["A screen with controls"])[1].split()).code == 0
    )
    assert {*pd.read_csv("out.csv").query("neurt_family_rejected")["gene"]} == hits


def test_an_observational_study():
    rng, effect = np.random.default_rng(0), 1.5 * (np.arange(1500) >= 1300)
    se = 0.12 * rng.lognormal(0, 0.8, 1500)
    table = {"log_hr": effect + rng.normal(0.25, np.hypot(0.2, se)), "se": se}
    estimates = pd.DataFrame(table | {"is_control": np.arange(1500) < 200})
    estimates = run("An observational study", estimates=estimates)["estimates"]
    fdp, power = nj.studies.fdp_and_power(estimates["neurt_rejected"].to_numpy(), effect > 0)
    assert fdp < 0.18
    assert power > 0.85
    assert estimates["neurt_effect"][1300:].median() == pytest.approx(1.5, abs=0.1)


def first_rows(scenario, count):
    data = jax.device_get(nj.studies.replicate(jax.random.key(0), scenario, 0))
    return jax.tree.map(lambda column: column[:count], data)


@pytest.mark.slow
def test_images():
    z, images, _, signal, _ = first_rows("images", 1024)
    result = run("Images", z=z, images=images)["result"]
    fdp, power = nj.studies.fdp_and_power(result.rejected, signal)
    assert fdp < 0.16
    assert power > nj.studies.fdp_and_power(result.bh_qvalue <= 0.1, signal)[1] + 0.1


def test_embeddings():
    z, embedding, *_ = first_rows("embeddings", 90)
    result = run("Embeddings", z=z, embedding=embedding, length=np.arange(90))["result"]
    assert result.covariates.owners == ["embedding"] * 384 + ["length"]


def test_two_levels():
    z, x, aux, *_ = first_rows("two_levels", 90)
    names = {"by_variant": x, "by_gene": aux[::50], "gene": nj.studies.BLOCKS[:90]}
    result = run("Covariates at two levels", z=z, **names)["result"]
    assert_allclose(result.covariates.aux, aux)
    assert result.groups.size == 2


def test_checking_a_rule():
    samples = np.random.default_rng(0).normal(8, 0.3, (1000, 24))
    cell = run("Checking a rule on your own samples", samples=samples)["cell"]
    assert cell.fdr == pytest.approx(0.09, abs=0.01)
    assert cell.power > 0.2


def test_in_place_of_scipy(example, example_result):
    ps, x = example["pvalue"].to_numpy(), example["baseMean", "pathway"]
    names = run("In place of SciPy", ps=ps, mean_count=x)
    assert (names["same"] == stats.false_discovery_control(ps)).all()
    assert (names["qvalues"] <= 0.1).sum() > (names["same"] <= 0.1).sum()


@pytest.mark.slow
@pytest.mark.tools
@pytest.mark.parametrize(("way", "column"), [(0, "out$neurt_qvalue"), (1, "res$qvalue")])
def test_from_r(way, column):
    if not (r := shutil.which("Rscript")):
        pytest.skip("needs Rscript on the PATH")
    least = re.search(r"reticulate ([\d.]+) or later", SECTIONS["From R"])[1]
    check = [r, "-e", f"stopifnot(packageVersion('reticulate') >= '{least}')"]
    if way and subprocess.run(check, capture_output=True).returncode:
        pytest.skip(f"needs R's reticulate {least} or later, to convert the arrays of NumPy 2")
    table, whole = Path("t.csv"), Path(__file__).with_name("data") / "deseq2.csv"
    table.write_text("\n".join(whole.read_text().splitlines()[:90]))
    program = f'res <- read.csv("{table.as_posix()}", row.names = 1)\n{blocks("From R", "r")[way]}'
    Path("recipe.R").write_text(f'{program}write.csv(data.frame(q = {column}), "q.csv")')
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    own = {"RETICULATE_PYTHON": sys.executable, "PATH": path}
    done = subprocess.run([r, "recipe.R"], capture_output=True, text=True, env=os.environ | own)
    assert done.returncode == 0, done.stderr
    assert "RuntimeWarning" not in done.stderr
    wanted = nj.discover_table(table)
    assert wanted.headline() in done.stdout + done.stderr
    assert_allclose(pd.read_csv("q.csv")["q"], wanted.qvalue, rtol=1e-9)
