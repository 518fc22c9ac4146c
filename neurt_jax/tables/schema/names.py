"""What a column's name claims to hold. The values are checked against it elsewhere."""

import re
from collections.abc import Sequence

from neurt_jax.tables.io.table import plain_name

Z_NAMES = ("z", "z_score", "z_stat", "z_value", "z_ratio")
T_NAMES = ("t", "t_stat", "t_statistic", "t_value", "t_ratio", "t_score", "stat", "statistic")
STATISTIC_NAMES = Z_NAMES + T_NAMES
P_NAMES = ("p", "p_value", "p_values", "p_val", "p_vals", "LOG10P", "mlog10p", "neg_log_10_p_value")
SQUARE_NAMES = ("stat", "statistic", "test_stat", "LR", "LRT", "F", "chisq", "chi2", "F_stat")
RATIO_NAMES = ("OR", "odds_ratio", "hazard_ratio", "HR", "fold_change", "FC")
ID_NAMES = ("id", "gene", "gene_id", "gene_name", "symbol", "snp", "rsid", "name", "feature")

# These match whole words of ``words(name)``.
_P = r"p ?(val|value)?s?"
_LOG = r"(neg |neg|negative |minus |minus|m|n)?(log ?(10)?|ln)"
_ROLES = {
    "p": rf"({_LOG} ?)?{_P}|lp|pr (chi ?sq?|f|t|z)|prob (chi ?sq?|f|t)",
    "log": rf"{_LOG}( ?{_P})?|lp",
    "adjusted": r"p ?adj\w*|adj(usted)? ?p?(val|value)?s?|fdr|q ?(val|value)?s?|bonf\w*|holm|bh"
    r"|corrected|p ?corr|fwer|sidak|tukey|dunnett|scheffe",
    "posterior": r"s ?(val|value)s?|lfsr|lfdr|pep|posterior",
    "effect": r"beta|^b|effect( size)?|estimate|coef(ficient)?|slope|difference|diff"
    r"|(avg )?log ?(2|10)? ?(fc|fold ?changes?)|lfc",
    "se": r"se|(std|standard) ?err(or)?|lfc ?se",
    "df": r"d ?f|dof|degrees of freedom|^parameter$",
    "statistic": r"[tz] ?(stat|statistic|value|score|ratio)?|stat(istic)?",
    "part": r"cluster|contrast|comparison|group|cell ?type|condition|tissue|trait",
    "arm": r"arms?|variants?|variations?|buckets?|versions?",
    "experiment": r"experiments?|exp|(a ?b )?tests?|trials?|campaigns?",
    "treatment": r"(treatment|group|condition|comparison)s?",
}
_WORDS = {role: re.compile(rf"\b({pattern})\b") for role, pattern in _ROLES.items()}
_LOGGED = re.compile(rf"^(neg|negative|minus) (log|ln)|\b{_LOG} ?{_P}\b|\blog ?10\b|^lp$")
# Not the test's own p: of heterogeneity, of Hardy-Weinberg equilibrium, or a mere threshold.
_OTHER_P = re.compile(r"\b(het\w*|hwe|threshold)\b")
_ID = re.compile(
    r"\b(entrez\w*|hgnc|o?mim|pmid|ids?)\b"
    r"|\b((gene|rs|tax|probe)ids?|genes?|key|probe|feature|symbol|accession|ncbi|taxon)$"
)
_COUNT = re.compile(r"(n|nb|num|number|count|total) ")  # As in "n_genes".


def present(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The columns that go by any of ``names``, in the order of ``names``."""
    by_plain = [(plain_name(column), column) for column in columns]
    wanted = dict.fromkeys(map(plain_name, names))
    return [column for name in wanted for plain, column in by_plain if name and plain == name]


def words(name: str) -> str:
    """A name as lower-case words. A leading minus sign becomes "neg"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"^\s*[-\u2212\u2013]", "neg ", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def role(name: str) -> str | None:
    """The first of these that a name claims, or None."""
    roles = "posterior", "adjusted", "p", "se", "effect", "df", "statistic", "part"
    return next((role for role in roles if _WORDS[role].search(words(name))), None)


def is_id(name: str) -> bool:
    """Whether a name says that its column identifies things, as "gene_id" does, or "ENTREZID"."""
    return bool(_ID.search(words(name))) and not _COUNT.match(words(name))


def is_blank(name: str) -> bool:
    """Whether it is what we, R or pandas call a column of row names that has no name."""
    return bool(re.fullmatch(r"column 1|x|x 1|v1|1|unnamed \d+|index|row ?(names?)?", words(name)))


def is_t(name: str) -> bool:
    """Whether a name says t, and not just "statistic"."""
    return bool(re.match(r"t ?(stat|statistic|value|score|ratio)?\b", words(name)))


def names_arms(name: str, id_name: str) -> bool:
    """Whether a column seems to hold the arms of experiments, as of A/B tests, which the ID names.

    Arm B of one experiment has nothing to do with arm B of another.
    """
    arm, treatment = (_WORDS[kind].search(words(name)) for kind in ("arm", "treatment"))
    return bool(arm or (treatment and _WORDS["experiment"].search(words(id_name))))


def with_role(wanted: str, columns: Sequence[str]) -> list[str]:
    """The columns whose names claim this role."""
    return [c for c in columns if role(c) == wanted and not _OTHER_P.search(words(c))]


def scale(name: str) -> str:
    """That which a p's name claims: "p", "-log10 p", "-ln p", or "" for a log of any base."""
    if not _LOGGED.search(text := words(name)):
        return "p"
    if re.search(r"\b\w{0,5}ln ?p?\b", text):
        return "-ln p"
    return "-log10 p" if re.search(r"log ?10|^lp$", text) else ""


def _context(name: str, *roles: str) -> list[str]:
    text = words(name)
    for role in roles:
        text = _WORDS[role].sub(" ", text, count=1)
    return sorted(text.split())


def sibling(name: str, wanted: str, columns: Sequence[str]) -> str | None:
    """The first column of this role that belongs with another: BETA.Y1 for LOG10P.Y1."""
    context = _context(name, role(name) or "p", "log")
    roles = (wanted, "log" if wanted == "p" else "p")
    return next((c for c in with_role(wanted, columns) if _context(c, *roles) == context), None)
