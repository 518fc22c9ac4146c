"""The tables that well-known programs write. A new layout is an entry here, and a test."""

from collections.abc import Sequence
from typing import NamedTuple

from neurt_jax.errors import InputError, listing, quote
from neurt_jax.meaning.names import P_NAMES, Z_NAMES, present
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.tables.table import plain_name

Names = tuple[str, ...]
MINOR_ALLELE_FREQUENCY = "minor allele frequency"


class Layout(NamedTuple):
    """Each field lists the names that a column may have, best first, in any case or punctuation."""

    name: str
    marks: tuple[Names, ...]
    """The table has this layout if it has a p-value and a column from each group."""
    p: Names
    effect: Names = ()
    """Gives the sign."""
    se: Names = ()
    stat: Names = ()
    """A z or t, against which p is checked."""
    id: Names = ()
    covariate: Names = ()
    """Valid under the null."""
    frequency: Names = ()
    """Of an allele. The minor allele's is the default covariate."""
    chromosome: Names = ()
    position: Names = ()
    groups: Names = ()
    """Tests that depend on each other, if that is not by chromosome."""
    side: Alternative = "two-sided"
    sides: Names = ()
    """One-sided p for less and for greater, which together make the two-sided one."""
    test: Names = ()
    """Says which rows are tests of the variant."""
    minima: Names = ()
    """p-values that are the least of many tests."""
    outliers: str = ""
    """Why a row may have a statistic and no p."""
    export: str = ""
    """How to get every test out of a program that can filter them."""

    @property
    def is_genetic(self) -> bool:
        """Whether its tests are linked, and its signals few."""
        return bool(self.chromosome or self.groups)


def _layout(name: str, marks: str, p: str, **fields: str) -> Layout:
    """Names are split at commas, and the groups of marks at semicolons."""

    def names(text: str) -> Names:
        return tuple(text.split(", "))

    own = {k: v if k in ("side", "outliers", "export") else names(v) for k, v in fields.items()}
    return Layout(name, tuple(map(names, marks.split("; "))), names(p), **own)  # type: ignore[arg-type]


# fmt: off
LAYOUTS = (
    _layout("DESeq2", "baseMean", "pvalue", effect="log2FoldChange", se="lfcSE", stat="stat",
            covariate="baseMean", outliers="DESeq2 flagged it as an outlier",
            export="write all of results(dds)"),
    _layout("edgeR", "logCPM", "PValue", effect="logFC", covariate="logCPM",
            export="use topTags(fit, n=Inf)"),
    _layout("limma", "AveExpr", "P.Value", effect="logFC, t", stat="t", covariate="AveExpr",
            export="use topTable(fit, number=Inf)"),
    _layout("BOLT-LMM", "GENPOS, A1FREQ", "P_BOLT_LMM, P_BOLT_LMM_INF, P_LINREG", effect="BETA",
            se="SE", id="SNP", frequency="A1FREQ", chromosome="CHR", position="BP"),
    _layout("REGENIE", "GENPOS", "LOG10P", effect="BETA", se="SE", id="ID", frequency="A1FREQ",
            chromosome="CHROM", position="GENPOS", test="TEST"),
    _layout("MAGMA", "GENE; NSNPS", "P, P_MULTI, P_JOINT", stat="ZSTAT", id="GENE",
            covariate="NSNPS", chromosome="CHR", position="START", side="greater"),
    _layout("PLINK 1.9", "SNP; CHR; NMISS, F_A, AFF", "P", effect="BETA, STAT, T, OR", se="SE",
            stat="STAT, T", id="SNP", chromosome="CHR", position="BP", test="TEST",
            export="leave out --pfilter"),
    _layout("PLINK 2", "CHROM, ID; OBS_CT, A1_FREQ, TEST", "P, NEG_LOG10_P, LOG10_P",
            effect="BETA, T_STAT, Z_STAT, OR, T_OR_F_STAT, Z_OR_F_STAT", se="SE, LOG(OR)_SE",
            stat="T_STAT, Z_STAT", id="ID", frequency="A1_FREQ", chromosome="CHROM",
            position="POS", test="TEST", export="leave out --pfilter"),
    _layout("GWAS-SSF", "base_pair_location", "neg_log_10_p_value, p_value",
            effect="beta, odds_ratio, hazard_ratio", se="standard_error", id="rsid, variant_id",
            frequency="effect_allele_frequency", chromosome="chromosome",
            position="base_pair_location"),
    # Tstat is a score, on no fixed scale, and p.value.NA lacks the saddlepoint correction.
    _layout("SAIGE", "AF_Allele2", "p.value", effect="BETA", se="SE", id="MarkerID, SNPID, rsid",
            frequency="AF_Allele2", chromosome="CHR", position="POS"),
    _layout("GEMMA", "rs; ps", "p_wald, p_lrt, p_score", effect="beta", se="se", id="rs",
            frequency="af", chromosome="chr", position="ps"),
    _layout("METAL", "MarkerName; Direction, StdErr, Weight", "P-value, log(P)",
            effect="Effect, Zscore", se="StdErr", stat="Zscore", id="MarkerName",
            frequency="Freq1", chromosome="Chromosome, Chrom, Chr", position="Position, Pos"),
    # A row is a phenotype's best variant, so that variant's frequency and slope were selected.
    _layout("tensorQTL", "num_var, beta_shape1", "pval_beta, pval_perm", id="phenotype_id",
            covariate="num_var", groups="phenotype_id", minima="pval_nominal, pval_true_df"),
    _layout("tensorQTL", "phenotype_id; variant_id", "pval_nominal, pval_gi, pval",
            effect="slope, b_gi, b", se="slope_se, b_gi_se, b_se", id="variant_id",
            frequency="af, maf", groups="phenotype_id",
            export="use the mode cis_nominal, or pval_threshold=1 in trans mode"),
    _layout("Matrix eQTL", "SNP, snps; gene; t-stat, statistic", "p-value",
            effect="beta, t-stat, statistic", stat="t-stat, statistic", id="SNP, snps",
            groups="gene", export="set pvOutputThreshold=1, or pvOutputThreshold.cis=1"),
    # The shares of cells that express a gene differ by chance just as its statistic does.
    _layout("Seurat", "pct.1, p_val_adj", "p_val", effect="avg_log2FC, avg_logFC, avg_diff",
            id="gene", export="call FindMarkers with logfc.threshold=0, min.pct=0 and "
            "only.pos=FALSE, and FindAllMarkers with return.thresh=Inf too"),
    _layout("scanpy", "names; scores, logfoldchanges", "pvals", effect="scores, logfoldchanges",
            stat="scores", id="names", export="leave n_genes, pval_cutoff and log2fc_min unset"),
    _layout("MAGeCK", "neg|score, p.twosided", "neg|p-value, p.low", id="id, sgrna",
            sides="neg|p-value, p.low, pos|p-value, p.high"),
    _layout("methylKit", "meth.diff", "pvalue", effect="meth.diff", chromosome="chr",
            position="start", export="write calculateDiffMeth's result, not getMethylDiff's"),
    # Its columns are named after the test and the groups, so they are found by their words.
    _layout("Perseus", "Protein IDs, Majority protein IDs, Protein.Group", "*",
            id="Protein IDs, Majority protein IDs, Protein.Group",
            export="export the matrix before filtering it on Significant"),
    _layout("fgsea", "pathway; NES", "pval", effect="NES, ES", id="pathway", covariate="size"),
)
# fmt: on
HEADER_NAMES = frozenset(
    map(plain_name, (*Z_NAMES, *P_NAMES, *(name for layout in LAYOUTS for name in layout.p)))
) - {""}
"""A header is expected to hold one of these."""


def recognise(columns: Sequence[str], p_columns: Sequence[str]) -> Layout | None:
    """The first layout that fits, given the columns that are named like p-values."""
    for layout in LAYOUTS:
        # REGENIE and Perseus put the trait or the contrast in the name.
        own = [plain_name(name) for name in layout.p if name in ("*", "LOG10P")]
        has_p = present(layout.p, columns) or any(
            plain_name(column).startswith(tuple(own)) for column in p_columns
        )
        if has_p and all(present(group, columns) for group in layout.marks):
            return layout
    return None


def named_layout(name: str, columns: Sequence[str]) -> Layout | None:
    """The layout that ``--layout`` names; of a program's several, the one that fits best."""
    if plain_name(name) == "none":
        return None
    found = [layout for layout in LAYOUTS if plain_name(layout.name) == plain_name(name)]
    if not found:
        known = listing(dict.fromkeys(layout.name for layout in LAYOUTS), most=len(LAYOUTS))
        raise InputError(f"no layout is named {quote(name)}; there are {known} and 'none'")
    return max(found, key=lambda layout: bool(present(layout.p, columns)))
