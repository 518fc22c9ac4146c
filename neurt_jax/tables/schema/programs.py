"""The tables that well-known programs write. A new layout is an entry here, and a test."""

from collections.abc import Iterator, Sequence

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.tables.io.table import plain_name
from neurt_jax.tables.schema.layouts import UNKNOWN, Layout, layout
from neurt_jax.tables.schema.names import P_NAMES, Z_NAMES, present, with_role

# fmt: off
LAYOUTS = (
    layout("DESeq2", "baseMean", "pvalue", effect="log2FoldChange, log2(FC)", se="lfcSE, StdErr",
           stat="stat, Wald-Stats", sign="symmetric", covariate="baseMean",
           outliers="DESeq2 flagged it as an outlier", export="write all of results(dds)"),
    layout("Galaxy DESeq2", "column_1; column_7", "column_6", "headerless", effect="column_3",
           se="column_4", stat="column_5", sign="symmetric", id="column_1", covariate="column_2",
           outliers="DESeq2 flagged it as an outlier", export="use the result file as it is"),
    layout("edgeR", "logCPM", "PValue", effect="logFC", sign="symmetric", covariate="logCPM",
           export="use topTags(fit, n=Inf)"),
    layout("limma", "AveExpr", "P.Value", p_like=r"^P.value\.", effect="logFC, Coef, t", stat="t",
           sign="symmetric", covariate="AveExpr", export="use topTable(fit, number=Inf)"),
    layout("sleuth", "target_id; mean_obs, se_b, test_stat", "pval", effect="b", se="se_b",
           sign="symmetric", id="target_id", covariate="mean_obs",
           export="write all of sleuth_results"),
    # An exon's usage is relative to the rest of its gene.
    layout("DEXSeq", "groupID; featureID, exonBaseMean", "pvalue", id="featureID",
           covariate="exonBaseMean", groups="groupID", export="write all of DEXSeqResults"),
    layout("cuffdiff", "test_id; status", "p_value", "resampled", effect="log2(fold_change)",
           id="test_id", status="status", valid="OK", parts="sample_1, sample_2",
           export="use the whole .diff file"),
    # The hurdle test is of two coefficients: how often a gene is seen, and how strongly.
    layout("MAST", "primerid", "Pr(>Chisq)", effect="coef", sign="joint", id="primerid",
           test="component", main="H", parts="contrast",
           export="write the hurdle rows of summary(fit, doLRT=...)$datatable before any cut"),
    # Each p is a mean over draws of the counts.
    layout("ALDEx2", "we.ep, wi.ep, kw.ep, glm.ep", "we.ep, wi.ep, kw.ep, glm.ep", "conservative",
           covariate="rab.all", export="write all of aldex's result"),
    layout("MaAsLin", "feature; metadata; coef", "pval, pval_individual", effect="coef",
           se="stderr", id="feature", covariate="N.not.0, N.not.zero",
           parts="metadata, value, model", export="use all_results.tsv"),
    layout("MSstats", "Protein; Label; log2FC, log10FC", "pvalue", effect="log2FC, log10FC",
           se="SE", stat="Tvalue", sign="symmetric", id="Protein", parts="Label",
           export="write all of ComparisonResult"),
    # With few cases, a rare allele's score has a long tail on one side. So it has in SAIGE.
    layout("fastGWA", "SNP; AF1; P_noSPA", "P", effect="BETA", se="SE", sign="skewed", id="SNP",
           frequency="AF1", chromosome="CHR", position="POS"),
    layout("fastGWA", "SNP; AF1", "P", effect="BETA", se="SE", id="SNP", frequency="AF1",
           chromosome="CHR", position="POS"),
    layout("BOLT-LMM", "GENPOS, A1FREQ", "P_BOLT_LMM, P_BOLT_LMM_INF, P_LINREG", effect="BETA",
           se="SE", id="SNP", frequency="A1FREQ", chromosome="CHR", position="BP"),
    layout("REGENIE", "GENPOS", "LOG10P", p_like="^LOG10P", effect="BETA", se="SE", id="ID",
           frequency="A1FREQ", chromosome="CHROM", position="GENPOS", test="TEST"),
    layout("MAGMA", "GENE; NSNPS", "P, P_MULTI, P_JOINT", stat="ZSTAT", id="GENE",
           covariate="NSNPS", chromosome="CHR", position="START", side="greater"),
    layout("PLINK 1.9", "SNP; CHR; NMISS, F_A, AFF", "P", effect="BETA, STAT, T, OR", se="SE",
           stat="STAT, T", id="SNP", chromosome="CHR", position="BP", test="TEST",
           export="leave out --pfilter"),
    layout("PLINK 2", "CHROM, ID; OBS_CT, A1_FREQ, TEST", "P, NEG_LOG10_P, LOG10_P",
           effect="BETA, T_STAT, Z_STAT, OR, T_OR_F_STAT, Z_OR_F_STAT", se="SE, LOG(OR)_SE",
           stat="T_STAT, Z_STAT", id="ID", frequency="A1_FREQ", chromosome="CHROM",
           position="POS", test="TEST", export="leave out --pfilter"),
    layout("GWAS-SSF", "base_pair_location", "neg_log_10_p_value, p_value", "human_codes",
           effect="beta, odds_ratio, hazard_ratio", se="standard_error", id="rsid, variant_id",
           frequency="effect_allele_frequency", chromosome="chromosome",
           position="base_pair_location"),
    # Tstat is a score, on no fixed scale, and p.value.NA lacks the saddlepoint correction.
    layout("SAIGE", "AF_Allele2", "p.value", effect="BETA", se="SE", sign="skewed",
           id="MarkerID, SNPID, rsid", frequency="AF_Allele2", effect_allele="Allele2",
           chromosome="CHR", position="POS"),
    layout("GEMMA", "rs; ps", "p_wald, p_lrt, p_score", effect="beta", se="se", id="rs",
           frequency="af", chromosome="chr", position="ps"),
    layout("METAL", "MarkerName; Direction, StdErr, Weight", "P-value, log(P)",
           effect="Effect, Zscore", se="StdErr", stat="Zscore", id="MarkerName",
           frequency="Freq1", chromosome="Chromosome, Chrom, Chr", position="Position, Pos"),
    # A row is a phenotype's best variant, so that variant's frequency and slope were selected.
    layout("tensorQTL", "num_var, beta_shape1", "pval_beta, pval_perm", id="phenotype_id",
           covariate="num_var", groups="phenotype_id", minima="pval_nominal, pval_true_df"),
    layout("tensorQTL", "phenotype_id; pval_gi", "pval_emt", "conservative", id="phenotype_id",
           covariate="tests_emt", groups="phenotype_id", minima="pval_gi"),
    layout("tensorQTL", "phenotype_id; variant_id", "pval_nominal, pval_gi, pval",
           effect="slope, b_gi, b", se="slope_se, b_gi_se, b_se", id="variant_id",
           frequency="af, maf", groups="phenotype_id",
           export="use the mode cis_nominal, or pval_threshold=1 in trans mode"),
    layout("Matrix eQTL", "SNP, snps; gene; t-stat, statistic", "p-value",
           effect="beta, t-stat, statistic", stat="t-stat, statistic", id="SNP, snps",
           groups="gene", export="set pvOutputThreshold=1, or pvOutputThreshold.cis=1"),
    # The shares of cells that express a gene differ by chance just as its statistic does.
    # Ranks of sparse counts are skewed, here and in scanpy.
    layout("Seurat", "pct.1, p_val_adj", "p_val", "bonferroni", sign="skewed", id="gene",
           effect="avg_log2FC, avg_logFC, avg_diff", parts="cluster",
           export="call FindMarkers with logfc.threshold=0, min.pct=0 and only.pos=FALSE, and "
           "FindAllMarkers with return.thresh=Inf too"),
    layout("scanpy", "names; scores, logfoldchanges", "pvals", effect="scores, logfoldchanges",
           stat="scores", sign="skewed", id="names", parts="group",
           export="leave n_genes, pval_cutoff and log2fc_min unset"),
    # Permuted betas need not centre on zero.
    layout("MAGeCK mle", "Gene; sgRNA", "", "resampled", p_like=r"\|p.value$", sign="skewed",
           id="Gene", export="use the whole gene_summary.txt"),
    layout("MAGeCK", "neg|score, p.twosided", "neg|p-value, p.low", id="id, sgrna",
           sides="neg|p-value, p.low, pos|p-value, p.high"),
    layout("methylKit", "meth.diff", "pvalue", effect="meth.diff", chromosome="chr",
           position="start", export="write calculateDiffMeth's result, not getMethylDiff's"),
    # Its columns are named after the test and the groups, so they are found by their words.
    layout("Perseus", "Protein IDs, Majority protein IDs, Protein.Group", "", p_like=".",
           id="Protein IDs, Majority protein IDs, Protein.Group",
           export="export the matrix before filtering it on Significant"),
    layout("fgsea", "pathway; NES", "pval", effect="NES, ES", id="pathway", covariate="size"),
    layout("clusterProfiler", "setSize; NES", "pvalue", effect="NES", id="ID", covariate="setSize",
           parts="Cluster, ONTOLOGY", export="set pvalueCutoff=1"),
    layout("gseapy", "Term; NES", "NOM p-val, pval", "resampled", effect="NES", id="Term",
           parts="Name", export="write all of res2d"),
    layout("GSEA", "NAME; NES", "NOM p-val", "resampled", effect="NES", id="NAME"),
    # A term is listed only if it overlaps the list, so its size would be a biased covariate.
    layout("clusterProfiler", "GeneRatio; BgRatio", "pvalue", "enrichment", id="ID",
           parts="Cluster, ONTOLOGY", export="it cannot list terms without overlap: count those "
           "from minGSSize to maxGSSize, and set pvalueCutoff=1 and qvalueCutoff=1"),
    layout("Enrichr", "Term, Term name; Overlap, Combined Score", "P-value", "enrichment",
           id="Term, Term name", parts="Gene_set",
           export="Enrichr and gseapy cannot list terms without overlap: count the library's"),
)
OMICS = frozenset({
    "DESeq2", "Galaxy DESeq2", "edgeR", "limma", "sleuth", "DEXSeq", "cuffdiff", "MAST", "ALDEx2",
    "MaAsLin", "MSstats", "Seurat", "scanpy", "methylKit", "Perseus",
})
"""The programs that test many features of the same samples, whose shared noise can be removed."""
# fmt: on
HEADER_NAMES = frozenset(
    map(
        plain_name,
        (*Z_NAMES, *P_NAMES, *(n for entry in LAYOUTS if not entry.headerless for n in entry.p)),
    )
)
"""A header is expected to hold one of these."""


def fitting(columns: Sequence[str]) -> Iterator[Layout]:
    """The layouts whose names are among the columns, best first."""
    p_columns = with_role("p", columns)
    for candidate in LAYOUTS:
        has_p = present(candidate.p, columns) or (
            candidate.p_like and any(map(candidate.owns, p_columns))
        )
        if has_p and all(present(group, columns) for group in candidate.marks):
            yield candidate


def named_layout(name: str, columns: Sequence[str]) -> Layout:
    """The layout that ``--layout`` names; of a program's several, the one that fits best."""
    if plain_name(name) == "none":
        return UNKNOWN
    matching = [entry for entry in LAYOUTS if plain_name(entry.name) == plain_name(name)]
    if not matching:
        known = listing(dict.fromkeys(entry.name for entry in LAYOUTS), most=len(LAYOUTS))
        raise InputError(f"no layout is named {quote(name)}; there are {known} and 'none'")
    fits = [*fitting(columns)]
    return max(matching, key=lambda entry: (entry in fits, bool(present(entry.p, columns))))
