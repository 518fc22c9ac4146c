"""`discover_table`: the entry point for a whole table."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal

from narwhals.typing import IntoFrame

from neurt_jax.analysis.inputs.columns import ColumnLike
from neurt_jax.api.job import Job, Watcher
from neurt_jax.api.result import Result, Results
from neurt_jax.api.settings import Controls, Names, Settings
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model
from neurt_jax.runtime.compiling import ProgressCallback
from neurt_jax.steps.selection.corrections import Correction

FrameOrPath = IntoFrame | Mapping[str, ColumnLike] | str | os.PathLike[str]


def discover_table(
    frame_or_path: FrameOrPath | Sequence[FrameOrPath],
    *,
    z: str | None = None,
    p: str | None = None,
    t: str | None = None,
    df: str | float | None = None,
    covariates: Names | None = None,
    aux: Names | None = None,
    annotate: FrameOrPath | Sequence[FrameOrPath] | None = None,
    key: Names | None = None,
    trust: Names | None = None,
    alpha: float = 0.1,
    rule: Literal["auto", "posterior", "masked", "weighted"] = "auto",
    alternative: Literal["two-sided", "less", "greater"] | None = None,
    null: str | tuple[float, float] | None = None,
    seed: int = 0,
    groups: str | None = None,
    correction: Correction | None = None,
    total_tests: int | None = None,
    zeros_under: float | None = None,
    by: Names | None = None,
    borrow: bool = False,
    layout: str | None = None,
    test: str | None = None,
    effect: str | None = None,
    se: str | None = None,
    effects: bool = False,
    weights: bool = False,
    min_effect: float = 0.0,
    unsigned: bool = False,
    controls: Controls | None = None,
    families: str | os.PathLike[str] | None = None,
    loci: int | str | None = None,
    preset: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    config: Config | None = None,
    model: Model | None = None,
    progress: ProgressCallback | None = None,
) -> Result | Results:
    """Find the discoveries in a table of results, as ``neurt run`` does.

    A table from DESeq2, limma, PLINK, scanpy or another known program needs no keywords. Its
    columns are checked against each other, and ``result.reading`` says how they were read.

    Args:
        frame_or_path: A pandas, polars or Arrow frame, a dict of columns, or a file of text,
            Parquet or xlsx. A pandas index is kept, and its named levels serve as columns.
            A list of them, all with the same columns, is analysed as one table. If they have
            the same IDs too, a column ``neurt_file`` tells them apart, and can be given as ``by``.
        z: The column of z statistics.
        p: The column of p-values.
        t: The column of t statistics.
        df: Their degrees of freedom, or those of ``effect`` over ``se``: a column or a number.
        covariates: Names or patterns, such as ``["baseMean", "gene_*"]``. They replace the layout's
            default; ``[]`` means none.
        aux: A few features that also get a coefficient each.
        annotate: Side information to join as covariates, or a list of such: a table or a frame,
            which may be another study's results; gene sets in GMT; intervals in BED or bedGraph.
            Files that were split by chromosome count as one, and a table may map IDs for the next.
        key: The column to join by, if it is not found, or ``"OURS=THEIRS"`` where the names differ.
            With a list, each file is joined by the first that it has.
        trust: Covariates to use even if a check would leave them out.
        alpha: The false discovery rate. The q-values do not depend on it.
        rule: As in ``discover``.
        alternative: Where signals lie; two-sided unless the table shows otherwise.
        null: "theoretical", which is the default, "empirical", or (mean, sd).
        seed: Decides the folds, the starting weights and any spreading of ties.
        groups: The column that says which tests may depend on each other; "" means none.
        correction: As in ``discover``.
        total_tests: For a table of top hits, how many tests were run.
        zeros_under: What a p of 0 is known to be under, if the other p-values do not show it.
        by: Analyse each value of these columns on its own. Alpha then holds within each.
        borrow: Give each of those analyses the others' statistics for the same IDs as covariates.
            Without ``by``, each of several tables is one analysis.
        layout: Overrides the guessed layout; "none" turns it off.
        test: The rows of a TEST column to use.
        effect: The column that gives each sign.
        se: The column of standard errors. A row with 0 or infinity there is left untested.
        effects: Whether effects are wanted. ``to_frame`` then has them, a table that cannot give
            them is refused, and the sign is kept even where the null may be skewed.
        weights: Whether ``to_frame`` is to give each test's weight, as ``neurt_weight``.
        min_effect: A discovery is then an effect larger than this in size.
        unsigned: Ignore the signs of effects, as when the null is skewed.
        controls: The rows that are known to be null, from which the null is taken: a column of
            booleans, or ``"COLUMN=VALUE"``. The value may be a list or a pattern, as ``"ERCC-*"``.
            Or else their IDs, in a list or a file.
        families: The column that gives each row's family, such as its gene; or a file of
            intervals. The result's ``families`` then has q-values that bound the FDR of families.
        loci: In place of ``families``, the width of windows along each chromosome: a count of
            bases, or text such as "500kb".
        preset: The paper's "neurt_a", "neurt_b", "mbb_fdr" or "bb_fdr", or "fdr_regression".
        encoding: A file's text encoding, if it is guessed wrongly.
        sheet: The sheet of a workbook.
        config: Further settings, in place of a preset. Keywords override them, as in ``discover``.
        model: Score with this fitted model, as ``neurt predict`` does.
        progress: Called with the share of training done.

    Returns:
        A `Result`, in the table's order. With ``by`` or ``borrow``, a dict of them: see `Results`.

    Raises:
        InputError: The table cannot be analysed; the message names the cause.

    Examples:
        >>> table = {"cluster": ["a", "a", "b"], "pvalue": [0.001, 0.8, 0.4]}
        >>> discover_table(table, by="cluster")["a"].rejected.tolist()
        [True, False]
    """
    keywords = locals()
    job = Job(Settings(**{name: keywords[name] for name in Settings._fields}), Watcher(progress))
    return job.run(job.read(frame_or_path))
