"""Run the real IHW, AdaFDR, ashr and mashr, where they are installed, each in a process of its own.

IHW needs Rscript with the Bioconductor package. AdaFDR is looked for in the Python that
ADAFDR_PYTHON names, or else in this one. ashr and mashr are looked for in the R that ASHR_RSCRIPT
or MASHR_RSCRIPT names, or else in Rscript.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_HERE = Path(__file__).parent
_PYTHON = os.environ.get("ADAFDR_PYTHON", sys.executable)
IHWS = ("IHW", "adaptive IHW")
"""As it comes; and with ``null_proportion = TRUE``, which estimates pi0 as our default does."""
_PROBES = {
    **{name: ["Rscript", "-e", "library(IHW)"] for name in IHWS},
    "AdaFDR": [_PYTHON, "-c", "import adafdr.method"],
}
_COMMANDS = {
    "IHW": ["Rscript", str(_HERE / "run_ihw.R"), "FALSE"],
    "adaptive IHW": ["Rscript", str(_HERE / "run_ihw.R"), "TRUE"],
    "AdaFDR": [_PYTHON, str(_HERE / "run_adafdr.py")],
}


@functools.cache
def installed() -> tuple[str, ...]:
    """The peers that can be run here."""
    found = tuple(
        name
        for name, probe in _PROBES.items()
        if shutil.which(probe[0]) and not subprocess.run(probe, capture_output=True).returncode
    )
    for name in _PROBES.keys() - found:
        print(f"{name} is not installed, and is left out", file=sys.stderr)
    return found


def run(
    peer: str, problems: Sequence[tuple[np.ndarray, np.ndarray]], alphas: Sequence[float]
) -> list[tuple[np.ndarray, float]]:
    """For each (p, covariates): decisions of shape (alphas, n), and seconds for one fit.

    IHW takes the first covariate only.
    """
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}" for number in range(len(problems))]
        for path, (p, x) in zip(paths, problems, strict=True):
            np.savetxt(path, np.column_stack([p, x]))
        command = [*_COMMANDS[peer], ",".join(map(str, alphas)), *paths]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        if done.returncode:
            raise RuntimeError(f"{peer} failed:\n{done.stderr[-2000:]}")
        # A row for each alpha: the seconds, then the decisions.
        tables = [np.loadtxt(f"{path}.out", ndmin=2) for path in paths]
    return [(table[:, 1:] > 0, float(table[:, 0].mean())) for table in tables]


def _by_r_package(package: str, problems: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """What its script writes for each table; None if the package is not installed."""
    rscript = shutil.which(os.environ.get(f"{package.upper()}_RSCRIPT", "Rscript"))
    probe = [rscript, "-e", f"library({package})"]
    if not rscript or subprocess.run(probe, capture_output=True).returncode:
        print(f"{package} is not installed, and is left out", file=sys.stderr)
        return None
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}" for number in range(len(problems))]
        for path, problem in zip(paths, problems, strict=True):
            np.savetxt(path, problem)
        subprocess.run([rscript, _HERE / f"run_{package}.R", *paths], check=True, stdout=sys.stderr)
        return [np.loadtxt(f"{path}.out") for path in paths]


def ashr(problems: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """For each table of estimate, se and df: the posterior mean and sd. None without ashr."""
    tables = _by_r_package("ashr", problems)
    return tables and [table.T for table in tables]


def mashr(problems: Sequence[np.ndarray]) -> list[tuple[np.ndarray, float]] | None:
    """For each table of z by condition: the local false sign rates, and the seconds."""
    tables = _by_r_package("mashr", problems)
    return tables and [(table[1:], table[0, 0]) for table in tables]
