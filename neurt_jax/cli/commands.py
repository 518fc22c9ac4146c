"""The flags of the `neurt` command. Nothing heavy is imported until a command runs."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from neurt_jax.cli.help import Grouped
from neurt_jax.errors import InputError
from neurt_jax.files import replacing
from neurt_jax.options import as_flags
from neurt_jax.version import __version__

app = typer.Typer(
    help="Find discoveries at a stated false discovery rate, using covariates.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


TablePath = Annotated[
    list[Path],
    Argument(
        metavar="TABLE...",
        help="A table with a row for each test: CSV, TSV or other text, compressed or not; "
        "Parquet; or xlsx. Several tables with the same columns are analysed together.",
    ),
]
ZColumn = Annotated[str | None, Option("--z", metavar="COL", help="The column of z statistics.")]
PColumn = Annotated[str | None, Option("--p", metavar="COL", help="The column of p-values.")]
TColumn = Annotated[str | None, Option("--t", metavar="COL", help="The column of t statistics.")]
DegreesOfFreedom = Annotated[
    str | None, Option("--df", metavar="COL|NUMBER", help="The degrees of freedom of t.")
]
Annotate = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE",
        help="Add covariates from another table, gene sets (GMT) or intervals (BED). May be "
        "repeated.",
    ),
]
Key = Annotated[
    list[str] | None,
    Option(metavar="COL[=COL]", help="The column of IDs, for --annotate or --borrow."),
]
Trust = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Use these covariates even if a check would leave them out."),
]
ZerosUnder = Annotated[
    float | None, Option(metavar="P", help="Take each p of 0 for a test whose p is under P.")
]
Covariates = Annotated[
    list[str] | None,
    Option(
        metavar="A,B",
        help="The columns to use as covariates: names, or patterns such as 'gene_*'. They replace "
        "the default ones; '' means none.",
    ),
]
Aux = Annotated[
    list[str] | None,
    Option(
        metavar="C,D",
        help="Auxiliary features: a few covariates that each get a regression coefficient.",
    ),
]
Alpha = Annotated[float, Option(help="The false discovery rate (FDR) to control.")]
Output = Annotated[
    Path | None,
    Option(
        "-o",
        "--output",
        help="Where to write the table with its new columns: .csv, .tsv, .csv.gz, .tsv.gz, "
        ".parquet or .xlsx. By default, CSV goes to standard output.",
    ),
]
Report = Annotated[Path | None, Option(help="Write a self-contained HTML report.")]
Encoding = Annotated[str | None, Option(help="The text encoding, if it is guessed wrongly.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Effect = Annotated[
    str | None,
    Option(metavar="COL", help="The column of estimated effects, which gives each sign."),
]
StandardError = Annotated[
    str | None, Option("--se", metavar="COL", help="The column of standard errors.")
]
Weights = Annotated[
    bool, Option("--weights", help="Append each test's weight: what its p was divided by.")
]
Effects = Annotated[
    bool,
    Option(
        "--effects", help="Append shrunken effects, with their sd, false sign rates and s-values."
    ),
]
MinEffect = Annotated[float, Option(metavar="D", help="Find only effects larger than D in size.")]
Layout = Annotated[
    str | None,
    Option(metavar="NAME|none", help="The program that wrote the table, if it is guessed wrongly."),
]
Test = Annotated[
    str | None, Option(metavar="KIND", help="The value of PLINK's or REGENIE's TEST column to use.")
]
By = Annotated[
    str | None,
    Option(metavar="A,B", help="Run a separate analysis for each value of these columns."),
]
Controls = Annotated[
    str | None,
    Option(
        metavar="COL[=VALUE]|FILE",
        help="Marks or lists the negative controls, from which the null distribution is estimated.",
    ),
]
Families = Annotated[
    str | None,
    Option(
        metavar="COL|FILE",
        help="Also control the FDR of families of rows, such as the genes in this column, or the "
        "intervals in this file.",
    ),
]
Loci = Annotated[
    str | None,
    Option(metavar="WIDTH", help="Use genomic windows this wide, such as 500kb, as families."),
]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="List each decision about how the table was read.")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"neurt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the flags that come before a command."""


@app.command(cls=Grouped)
def run(
    table: TablePath,
    z: ZColumn = None,
    p: PColumn = None,
    covariates: Covariates = None,
    aux: Aux = None,
    alpha: Alpha = 0.1,
    rule: Annotated[
        Literal["auto", "posterior", "masked", "weighted"],
        Option(
            help="auto is weighted Benjamini-Hochberg (BH) with an estimate of the proportion of "
            "true nulls, and suits correlated tests. For independent tests only, posterior has the "
            "most power, and masked has a proved FDR."
        ),
    ] = "auto",
    alternative: Annotated[
        Literal["two-sided", "less", "greater"] | None,
        Option(help="Where signals lie; two-sided unless the table shows otherwise."),
    ] = None,
    null: Annotated[
        str | None,
        Option(
            help="The null distribution of z: theoretical (the default), empirical, or MEAN,SD."
        ),
    ] = None,
    seed: Annotated[int, Option(help="The random seed, for the folds and the training.")] = 0,
    output: Output = None,
    report: Report = None,
    save_model: Annotated[Path | None, Option(help="Keep the model for neurt predict.")] = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    groups: Annotated[
        str | None,
        Option(
            metavar="COL",
            help="Labels groups of correlated tests, such as chromosomes. '' means none.",
        ),
    ] = None,
    correction: Annotated[
        Literal["adaptive", "bh", "by", "bonferroni", "holm"] | None,
        Option(
            help="For the weighted rule. adaptive (the default under auto), bh and by control "
            "the FDR; bonferroni and holm control the family-wise error rate."
        ),
    ] = None,
    total_tests: Annotated[
        int | None, Option(metavar="N", help="For a table of top hits, how many tests were run.")
    ] = None,
    by: By = None,
    borrow: Annotated[
        bool,
        Option(
            "--borrow",
            help="With --by, or several tables of the same IDs: give each analysis the others' "
            "statistics as covariates.",
        ),
    ] = False,
    layout: Layout = None,
    test: Test = None,
    effect: Effect = None,
    se: StandardError = None,
    effects: Effects = False,
    min_effect: MinEffect = 0.0,
    unsigned: Annotated[
        bool, Option("--unsigned", help="Ignore the signs of effects, as when the null is skewed.")
    ] = False,
    preset: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The paper's neurt_a, neurt_b, mbb_fdr or bb_fdr, or fdr_regression. For "
            "independent tests, and slow.",
        ),
    ] = None,
    weights: Weights = False,
    controls: Controls = None,
    families: Families = None,
    loci: Loci = None,
    t: TColumn = None,
    df: DegreesOfFreedom = None,
    annotate: Annotate = None,
    key: Key = None,
    trust: Trust = None,
    zeros_under: ZerosUnder = None,
    verbose: Verbose = False,
) -> None:
    """Find the discoveries in a table of tests.

    The table is written back with a q-value and a decision for each row, and a summary is printed.
    Tables from DESeq2, limma, PLINK, REGENIE, Seurat and many other programs need no flags.
    """
    flags = {**locals()}
    from neurt_jax.cli import job

    job.run(table, job.settings_of(flags), job.Targets(output, report, save_model), verbose=verbose)


@app.command(cls=Grouped)
def predict(
    model: Annotated[Path, Argument(help="A file from neurt run --save-model.")],
    table: TablePath,
    z: ZColumn = None,
    p: PColumn = None,
    covariates: Covariates = None,
    aux: Aux = None,
    alpha: Alpha = 0.1,
    output: Output = None,
    report: Report = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    by: By = None,
    layout: Layout = None,
    test: Test = None,
    effect: Effect = None,
    se: StandardError = None,
    effects: Effects = False,
    min_effect: MinEffect = 0.0,
    weights: Weights = False,
    controls: Controls = None,
    families: Families = None,
    loci: Loci = None,
    t: TColumn = None,
    df: DegreesOfFreedom = None,
    annotate: Annotate = None,
    key: Key = None,
    trust: Trust = None,
    zeros_under: ZerosUnder = None,
    verbose: Verbose = False,
) -> None:
    """Apply a saved model to a new table.

    The model finds its covariates by name. Give again any files that were joined with --annotate.
    """
    flags = {**locals()}
    from neurt_jax.analysis.saving import load
    from neurt_jax.cli import job

    settings = job.settings_of(flags | {"model": load(model)})
    job.run(table, settings, job.Targets(output, report, None), model, verbose=verbose)


@app.command()
def example(
    output: Annotated[Path, Argument(help="Where to put it.")] = Path("example.csv"),
) -> None:
    """Write a small simulated DESeq2 table to try."""
    from neurt_jax.datasets import example_path

    table = example_path().read_bytes()
    if output.is_file() and output.read_bytes() != table:
        raise InputError(f"{output} exists already; give another name")
    with replacing(output) as scratch:
        scratch.write_bytes(table)


def main() -> None:
    """Run the command line. Bad input or a failed write gives one line and exit status 2."""
    try:
        with as_flags():
            # On Windows, typer would match a pattern of columns, such as gene_*, against files.
            app(prog_name="neurt", windows_expand_args=False)
    except (InputError, OSError, MemoryError) as error:
        # An OSError that names no file of its own would only add "[Errno 28]" to our message.
        ours = isinstance(error, OSError) and not error.filename and error.strerror
        print(f"error: {ours or str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2)
