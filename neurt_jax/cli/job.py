"""What `neurt run` and `neurt predict` add to `discover_table`: messages, and files."""

import contextlib
import ctypes
import sys
from pathlib import Path
from typing import Any

from neurt_jax.analysis.frames import COLUMNS, EFFECT_COLUMNS, FAMILY_COLUMNS, WEIGHT_COLUMN
from neurt_jax.api.job import Job
from neurt_jax.api.settings import Settings
from neurt_jax.cli.console import Console
from neurt_jax.cli.output import Targets, write, write_to_standard_output
from neurt_jax.errors import InputError
from neurt_jax.options import option
from neurt_jax.runtime.cache import use_cache
from neurt_jax.tables.io import writing


def settings_of(flags: dict[str, Any]) -> Settings:
    """Each flag that shapes the analysis is the keyword of the same name."""
    return Settings(**{name: flags[name] for name in Settings._fields if name in flags})


def _return_freed_memory() -> None:
    """What the fit's threads freed stays with glibc, out of reach of polars' own allocator."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Another C library.
        ctypes.CDLL(None).malloc_trim(0)


def run(
    paths: list[Path], settings: Settings, targets: Targets, *inputs: Path, verbose: bool
) -> None:
    """Fit a table, or score it if the settings have a model."""
    console = Console()
    job = Job(settings, console, brief=not (targets.report or targets.model))
    targets.check(*paths, *inputs, *settings.side_files())
    if (settings.by is not None or settings.borrow) and targets.model is not None:
        flag = option("borrow") if settings.by is None else option("by")
        raise InputError(f"{flag} fits several models, and --save-model keeps one; save each apart")
    use_cache()
    with console:
        table = job.read(paths)
        names = COLUMNS + EFFECT_COLUMNS * settings.effects + (WEIGHT_COLUMN,) * settings.weights
        names += FAMILY_COLUMNS * (settings.families is not None or settings.loci is not None)
        writing.check_room(targets.output, table, names)
        analysed = job.run(table)
        results = [*analysed.values()] if isinstance(analysed, dict) else [analysed]
        _return_freed_memory()
        console.stage("writing", table.frame.height)
        added = write(targets, table, results, console)
    console.say(analysed.summary(verbose=verbose))
    if targets.output is None and sys.stdout.isatty():
        console.say("add -o OUT.csv to keep the table")
    elif targets.output is None:
        write_to_standard_output(table, added)
