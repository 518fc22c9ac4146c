"""Known layouts need no flags. The expression tables were written by the real programs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control, norm, t

import neurt_jax as nj
from neurt_jax.analysis.checks.leaks import leak_scores
from neurt_jax.side_information.covariates import pick
from neurt_jax.tables.io.reading import read_table
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.programs import HEADER_NAMES, LAYOUTS
from neurt_jax.tables.schema.user_choices import UserChoices

DATA = Path(__file__).parents[1] / "data"
DESEQ2 = "pvalue", "log2FoldChange", "baseMean"


def covariates(chooser, x=None, aux=()):
    return pick(chooser, [], (x, aux), np.ones(chooser.finder.frame.height, bool))[:2]


def choose(path):
    chooser = Chooser(read_table(path, HEADER_NAMES))
    statistic = chooser.statistic(UserChoices())
    (covariate,), _ = covariates(chooser)
    return statistic, covariate.to_numpy()


@pytest.mark.parametrize(
    ("name", "options", "columns"),
    [
        ("deseq2.csv", {}, DESEQ2),
        ("deseq2_csv2.csv", {"sep": ";", "decimal": ","}, DESEQ2),
        ("deseq2_table.txt", {"sep": " "}, DESEQ2),
        ("edger.csv", {}, ("PValue", "logFC", "logCPM")),
        ("limma.tsv", {"sep": "\t"}, ("P.Value", "logFC", "AveExpr")),
    ],
)
def test_z_comes_from_p_and_the_sign_of_the_effect(name, options, columns):
    p, effect, wanted = pd.read_csv(DATA / name, **options)[[*columns]].to_numpy().T
    statistic, covariate = choose(DATA / name)
    assert_allclose(statistic.z, np.sign(effect) * norm.isf(p / 2), atol=1e-9)
    assert_allclose(covariate, wanted)


def test_deseq2_outliers_are_untested_but_a_missing_padj_means_nothing():
    table, (statistic, _) = pd.read_csv(DATA / "deseq2.csv"), choose(DATA / "deseq2.csv")
    assert statistic.notes()[9] == "not tested: DESeq2 flagged it as an outlier"
    assert {*statistic.notes()[table["padj"].isna() & table["pvalue"].notna()]} == {""}


def test_in_a_real_deseq2_table_only_the_derived_columns_leak():
    table = pd.read_csv(DATA / "deseq2.csv", index_col=0).dropna()
    scores = leak_scores(table.to_numpy(), table["stat"].to_numpy(), table["pvalue"].to_numpy())
    assert [*table.columns[scores <= 1]] == ["baseMean", "lfcSE"]


GWAS = {
    "PLINK 2": "#CHROM POS ID A1_FREQ TEST OBS_CT BETA SE T_STAT P\n"
    "1 5 a 0.9 ADD 99 -1 1 -9 0.01\n1 6 b 0.2 ADD 99 2 1 9 1e-400\n1 6 b 0.2 AGE 99 2 1 9 0.5",
    "PLINK 2, logistic": "#CHROM POS ID A1_FREQ TEST OBS_CT OR NEG_LOG10_P\n"
    "1 5 a 0.9 ADD 99 0.5 2\n1 6 b 0.2 ADD 99 2 400\n1 7 c 0.2 ADD 99 NA NA",
    "REGENIE": "##MASKS=<M1>\nCHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P\n"
    "1 5 a A G 0.9 9 ADD -1 1 4 2\n1 6 b A G 0.2 9 ADD 1 1 4 400\n1 7 c A G 0.2 9 ADD NA NA NA NA",
    "GWAS-SSF": "chromosome base_pair_location odds_ratio effect_allele_frequency p_value\n"
    "1 5 0.8 0.9 0.01\n1 6 1.1 0.2 1e-400\nX 7 #NA 0.2 #NA",
}


@pytest.mark.parametrize("name", GWAS)
def test_gwas_layouts(tmp_path, name):
    (tmp_path / "gwas").write_text(GWAS[name].replace(" ", " " if name == "REGENIE" else "\t"))
    statistic, frequency = choose(tmp_path / "gwas")
    assert_allclose(statistic.z, [norm.ppf(0.005), 40, np.nan])
    assert_allclose(frequency, [0.1, 0.2, 0.2])
    assert statistic.notes()[2].startswith("not tested")


# Headers as the programs write them. A word after "=" says what the cell holds; others hold 7.
OTHERS = {
    "PLINK 1.9": "CHR=chr SNP=id BP A1 TEST=add NMISS BETA=b STAT=z P=p",
    "SAIGE": "CHR=chr POS MarkerID=id AF_Allele2=af BETA=b SE=se Tstat p.value=p p.value.NA=af",
    "BOLT-LMM": "SNP=id CHR=chr BP GENPOS A1FREQ=af BETA=b SE=se P_BOLT_LMM_INF=other P_BOLT_LMM=p",
    "GEMMA": "chr=chr rs=id ps n_miss allele1 allele0 af=af beta=b se=se l_remle p_wald=p",
    "METAL": "MarkerName=id Allele1 Freq1=af Effect=b StdErr=se P-value=p Direction HetPVal=af",
    "MAGMA": "GENE=id CHR=chr START STOP NSNPS=size NPARAM N ZSTAT=z P=greater",
    "tensorQTL": "phenotype_id=chr variant_id=id af=af pval_nominal=p slope=b slope_se=se",
    "Matrix eQTL": "SNP=id gene=chr beta=b t-stat=z p-value=p FDR=q",
    "Seurat": "gene=id p_val=p avg_log2FC=b pct.1=af pct.2=af p_val_adj=q",
    "scanpy": "names=id scores=z logfoldchanges=b pvals=p pvals_adj=q",
    "MAGeCK": "id=id num neg|score neg|p-value=less neg|fdr pos|score pos|p-value=greater pos|fdr",
    "methylKit": "chr=chr start end strand pvalue=p qvalue=q meth.diff=b",
    "Perseus": "Protein_IDs=id -Log_Welch's_T-test_p-value_A_B=log Welch's_T-test_Difference_A_B=b",
    "fgsea": "pathway=id pval=p padj=q log2err ES=b NES=b size=size",
    "fastGWA": "CHR=chr SNP=id POS A1 A2 N AF1=af BETA=b SE=se P=p",
    "fastGWA, binary": "CHR=chr SNP=id POS N AF1=af T SE_T P_noSPA=other BETA=b SE=se P=p CONVERGE",
    "tensorQTL, top": "phenotype_id=id variant_id pval_g=less pval_gi=other b_gi=b b_gi_se=se "
    "tests_emt=size pval_emt=p pval_adj_bh=q",
    "sleuth": "target_id=id pval=p qval=q b=b se_b=se mean_obs=size var_obs tech_var",
    "sleuth, LRT": "target_id=id pval=p qval=q test_stat rss degrees_free mean_obs=size",
    "DEXSeq": "groupID=chr featureID=id exonBaseMean=size dispersion stat pvalue=p padj=q",
    "cuffdiff": "test_id=id gene_id locus sample_1 sample_2 status=ok value_1 value_2 "
    "log2(fold_change)=b test_stat p_value=p q_value=q significant",
    "MAST": "primerid=id Pr(>Chisq)=p coef=b ci.hi ci.lo fdr=q",
    "ALDEx2": "taxon=id rab.all=size diff.btw=b effect=b we.ep=p we.eBH=q wi.ep=other wi.eBH",
    "MaAsLin": "feature=id metadata value coef=b stderr=se N N.not.0=size pval=p qval=q",
    "MaAsLin, 3": "feature=id metadata value coef=b stderr=se pval_individual=p qval_individual=q "
    "pval_joint=other model N N_not_zero=size",
    "MSstats": "Protein=id Label log2FC=b SE=se Tvalue=z DF pvalue=p adj.pvalue=q issue",
    "MAGeCK mle": "Gene=id sgRNA d7|beta=b d7|z=z d7|p-value=p d7|fdr=q d7|wald-p-value=other",
    "Enrichr": "Gene_set Term=id Overlap P-value=p Adjusted_P-value=q Old_P-value Odds_Ratio",
    "GSEA": "NAME=id SIZE ES=b NES=b NOM_p-val=p FDR_q-val FWER_p-val",
    "gseapy": "Name Term=id ES=b NES=b NOM_p-val=p FDR_q-val FWER_p-val",
    "clusterProfiler": "ID=id Description GeneRatio BgRatio pvalue=p p.adjust=q qvalue Count",
    "clusterProfiler, GSEA": "ID=id setSize=size enrichmentScore=b NES=b pvalue=p p.adjust=q",
}
SKEWED = {"SAIGE", "Seurat", "scanpy", "fastGWA, binary", "MAGeCK mle"}
SIGNLESS = {
    "tensorQTL, top",
    "sleuth, LRT",
    "DEXSeq",
    "MAST",
    "ALDEx2",
    "Enrichr",
    "clusterProfiler",
}
# A t with 6 degrees of freedom is no z, and is printed to fewer figures than its p.
T = np.random.default_rng(0).standard_t(6, 60) * 2
T[[7, 30]] = np.nan


def printed(values, figures):
    return np.array([float(f"{value:.{figures}g}") for value in values])


P, GREATER, LESS = (printed(p, 4) for p in (2 * t.sf(abs(T), 6), t.sf(T, 6), t.cdf(T, 6)))
CELLS = {"z": printed(T, 3), "b": printed(T / 4, 3), "se": 0.25, "p": P, "": 7}
CELLS |= {"other": P**2, "greater": GREATER, "less": LESS, "log": printed(-np.log10(P), 5)}
CELLS |= {"q": np.where(np.isnan(P), np.nan, printed(false_discovery_control(np.fmin(P, 1)), 4))}
CELLS |= {"af": np.linspace(0.1, 0.9, 60), "size": np.arange(60.0), "chr": np.arange(60) // 20}
CELLS |= {"id": [f"t{i}" for i in range(60)], "add": "ADD", "ok": "OK"}


@pytest.mark.parametrize("name", OTHERS)
def test_other_layouts_need_no_flags(tmp_path, name):
    kinds = dict(cell.partition("=")[::2] for cell in OTHERS[name].split())
    frame = pd.DataFrame({n: CELLS[kind] for n, kind in kinds.items()})
    text = frame.to_csv(sep="\t", index=False, na_rep="NA")
    if name == "Perseus":
        text = text.replace("\n", "\n#!{Type}T\tN\tN\n", 1).replace("_", " ")
    (tmp_path / "t").write_text(text)
    chooser = Chooser(read_table(tmp_path / "t", HEADER_NAMES))
    statistic, groups = chooser.statistic(UserChoices()), chooser.groups(None)
    assert chooser.layout.name == name.split(",")[0]
    wanted = norm.isf(GREATER) if name == "MAGMA" else np.sign(T) * norm.isf(P / 2)
    if name in SKEWED:
        signed = Chooser(read_table(tmp_path / "t", HEADER_NAMES)).statistic(
            UserChoices(effects=True)
        )
        assert_allclose(signed.z, wanted, atol=1e-6)
    if unsigned := name in SKEWED | SIGNLESS:
        wanted = abs(wanted)
    # These two print p in another form, which rounds differently.
    assert_allclose(statistic.z, wanted, atol=1e-3 if name in ("MAGeCK", "Perseus") else 1e-6)
    assert statistic.alternative == (
        "greater" if name == "MAGMA" else "unsigned" if unsigned else "two-sided"
    )
    assert (groups is not None and groups.n_unique() == 3) == ("chr" in kinds.values())
    assert statistic.warnings == ()
    wanted = [CELLS["size"]] * ("size" in kinds.values())
    if "af" in kinds.values() and name != "Seurat":
        wanted = [np.minimum(CELLS["af"], 1 - CELLS["af"])]
    assert_allclose([column.to_numpy() for column in covariates(chooser)[0]], wanted)


@pytest.mark.parametrize("first", ["p,9,1,1,1,0.3173,NA", "g,0,NA,NA,NA,NA,NA", "g,0,,,,#N/A,"])
def test_galaxys_headerless_deseq2_loses_no_first_row(tmp_path, first):
    lines = [first, *(DATA / "deseq2.csv").read_text().splitlines()[1:]]
    (tmp_path / "t").write_text("\n".join(lines).replace(",", "\t").replace('"', ""))
    (statistic, covariate), named = choose(tmp_path / "t"), choose(DATA / "deseq2.csv")
    assert_allclose(statistic.z[1:], named[0].z)
    assert_allclose(covariate[1:], named[1])


def test_seven_nameless_columns_are_not_galaxys_unless_their_values_say_so(tmp_path):
    np.savetxt(tmp_path / "t", np.random.default_rng(0).random((50, 7)))
    with pytest.raises(nj.InputError, match="cannot tell which column"):
        choose(tmp_path / "t")


@pytest.mark.parametrize(
    ("columns", "kinds"),
    [
        ("CHR SNP AFF TEST P", ["GENO", "TREND", "ALLELIC", "DOM", "REC"]),
        ("primerid contrast coef component Pr(>Chisq)", ["C", "H", "D", "S", "logFC"]),
        ("test_id gene locus status p_value", ["NOTEST", "OK", "LOWDATA", "FAIL", "HIDATA"]),
    ],
    ids=["PLINK --model", "MAST", "cuffdiff"],
)
def test_only_the_main_rows_are_tests(read, columns, kinds):
    cells = np.arange(60) // 5, np.full(60, 7), np.full(60, 7), np.resize(kinds, 60), np.fmin(P, 1)
    statistic = read(dict(zip(columns.split(), cells, strict=True)))
    assert (~np.isnan(statistic.z) == (np.arange(60) % 5 == 1)).all()
    assert statistic.notes()[0].endswith(f"is not {kinds[1]}")


def test_every_layout_has_a_test():
    tested = {*OTHERS, *GWAS, "DESeq2", "edgeR", "limma", "Galaxy DESeq2"}
    assert {layout.name for layout in LAYOUTS} <= tested


def test_a_regenie_line_may_lack_its_last_cell_and_one_chromosome_is_cut_by_position(tmp_path):
    lines = (
        f"1 {place} v{place} ADD 0.1 0.5" for place in np.random.default_rng(0).permutation(100)
    )
    (tmp_path / "t").write_text("CHROM GENPOS ID TEST BETA LOG10P EXTRA\n" + "\n".join(lines))
    chooser = Chooser(read_table(tmp_path / "t", HEADER_NAMES))
    assert_allclose(chooser.statistic(UserChoices()).z, norm.isf(10**-0.5 / 2) + np.zeros(100))
    assert_allclose(chooser.groups(None), chooser.finder.column("GENPOS").cast(int) // 4)


def test_columns_by_pattern_and_the_nearest_names(tmp_path):
    (tmp_path / "t.csv").write_text("z,gene_a,gene_b,depth\n1,2,3,4\n")
    chooser = Chooser(read_table(tmp_path / "t.csv", HEADER_NAMES))
    x, aux = covariates(chooser, ["gene_*,DEPTH"], ["gene_b"])
    assert [[column.name for column in part] for part in (x, aux)] == [
        ["gene_a", "depth"],
        ["gene_b"],
    ]
    with pytest.raises(nj.InputError, match="did you mean 'depth'"):
        covariates(chooser, ["dpeth"], [])
