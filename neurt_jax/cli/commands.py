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
        help="CSV, TSV or spaced text, packed or not; Parquet; xlsx. Several are one family.",
    ),
]
ZColumn = Annotated[str | None, Option("--z", metavar="COL", help="The column of z statistics.")]
PColumn = Annotated[str | None, Option("--p", metavar="COL", help="The column of p-values.")]
TColumn = Annotated[str | None, Option("--t", metavar="COL", help="The column of t statistics.")]
DegreesOfFreedom = Annotated[
    str | None, Option("--df", metavar="COL|NUMBER", help="Their degrees of freedom.")
]
Annotate = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Covariates from a table, a .gmt or a .bed. May be repeated."),
]
Key = Annotated[
    list[str] | None, Option(metavar="COL[=COL]", help="What to join by, if it is not found.")
]
Covariates = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Names or patterns, such as 'gene_*'. '' means none."),
]
Aux = Annotated[
    list[str] | None, Option(metavar="C,D", help="A few features that also get a coefficient each.")
]
Alpha = Annotated[float, Option(help="The false discovery rate.")]
Output = Annotated[
    Path | None,
    Option(
        "-o", "--output", help=".csv, .tsv, .gz, .parquet or .xlsx; else CSV to standard output."
    ),
]
Report = Annotated[Path | None, Option(help="Write a self-contained HTML report.")]
Encoding = Annotated[str | None, Option(help="The text encoding, if it is guessed wrongly.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Effect = Annotated[str | None, Option(metavar="COL", help="The column that gives each sign.")]
StandardError = Annotated[
    str | None, Option("--se", metavar="COL", help="Standard errors, for the effects' units.")
]
Weights = Annotated[
    bool, Option("--weights", help="Append each test's weight: what its p was divided by.")
]
Effects = Annotated[
    bool, Option("--effects", help="Append each effect's mean, sd, lfsr and s-value.")
]
MinEffect = Annotated[float, Option(metavar="D", help="A discovery is an effect larger than D.")]
Layout = Annotated[str | None, Option(metavar="NAME|none", help="Overrides the guessed layout.")]
Test = Annotated[str | None, Option(metavar="KIND", help="The rows of a TEST column to use.")]
By = Annotated[
    str | None, Option(metavar="A,B", help="Analyse each value of these columns on its own.")
]
Controls = Annotated[
    str | None,
    Option(metavar="COL[=VALUE]", help="The rows known to be null. The null is taken from them."),
]
Families = Annotated[
    str | None, Option(metavar="COL", help="Also find genes or other families, at their own FDR.")
]
Loci = Annotated[
    str | None, Option(metavar="WIDTH", help="Families that are windows this wide, such as 500kb.")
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
            help="auto is weighted with the adaptive correction, and holds where tests share "
            "noise. For independent tests, posterior has the most power and masked a guarantee."
        ),
    ] = "auto",
    alternative: Annotated[
        Literal["two-sided", "less", "greater"] | None,
        Option(help="Where signals lie; two-sided unless the table shows otherwise."),
    ] = None,
    null: Annotated[
        str | None, Option(help="theoretical (the default), empirical, or MEAN,SD.")
    ] = None,
    seed: Annotated[int, Option(help="Decides the folds and starting weights.")] = 0,
    output: Output = None,
    report: Report = None,
    save_model: Annotated[Path | None, Option(help="Keep the model for neurt predict.")] = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    groups: Annotated[
        str | None,
        Option(metavar="COL", help="Tests that may depend on each other. '' means none."),
    ] = None,
    correction: Annotated[
        Literal["adaptive", "bh", "by", "bonferroni", "holm"] | None,
        Option(help="For the weighted rule: adaptive, bh or by for the FDR, else the FWER."),
    ] = None,
    total_tests: Annotated[
        int | None, Option(metavar="N", help="For a table of top hits, how many tests were run.")
    ] = None,
    by: By = None,
    layout: Layout = None,
    test: Test = None,
    effect: Effect = None,
    se: StandardError = None,
    effects: Effects = False,
    min_effect: MinEffect = 0.0,
    unsigned: Annotated[
        bool, Option("--unsigned", help="Let no sign choose discoveries: for a skewed null.")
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
) -> None:
    """Fit a table of tests, and append posteriors, q-values and decisions.

    Tables from DESeq2, limma, PLINK, REGENIE, Seurat and many other programs need no flags.
    """
    flags = {**locals()}
    from neurt_jax.cli import job

    job.run(table, job.settings_of(flags), job.Targets(output, report, save_model))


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
) -> None:
    """Score a new table with a saved model, which knows the names of its covariates."""
    flags = {**locals()}
    from neurt_jax.analysis.saving import load
    from neurt_jax.cli import job

    settings = job.settings_of(flags | {"model": load(model)})
    job.run(table, settings, job.Targets(output, report, None), model)


@app.command()
def example(
    output: Annotated[Path, Argument(help="Where to put it.")] = Path("example.csv"),
) -> None:
    """Write a small simulated table in DESeq2's layout, to try neurt run on."""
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
