"""FDR and power on real noise with signals added: samples of one condition, split at random.

Finished replicates are saved as they come, so the same command resumes a run.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import peers
from common import RESULTS, STUDY_SEED, data_file, print_machine, print_table
from scipy import special

import neurt_jax as nj
from neurt_jax.studies import Cell, Scenario, fdp_and_power, replicate, split_scenario, study
from neurt_jax.studies.study import summarise

ALPHA = 0.1
KEY = jax.random.key(STUDY_SEED)
METHODS = ("auto", "BH", "IHW", "weighted", "posterior", "masked")
_NAMED_RULES, _MOST_FOR_THEM = METHODS[3:], 100
_FOR_WARNINGS = 50
_BATCH = 20  # Replicates given to a peer at once.


class Case(NamedTuple):
    """A file of samples, how it is split, and enough replicates for a standard error near 0.01."""

    source: str
    size: int
    share: float
    spread: float
    replicates: int

    @property
    def file(self) -> str:
        """Its name in NEURT_DATA_DIR."""
        return f"{self.source}_samples.npz"

    def scenario(self) -> Scenario:
        """The case, for a study."""
        file = np.load(data_file(self.file))
        counts = str(file["kind"]) == "counts"
        return split_scenario(file["y"], self.size, self.share, self.spread, counts)


CASES = {
    "methylation": Case("methylation", 20, 0.1, 0.5, 400),
    "methylation_dense": Case("methylation", 20, 0.4, 0.5, 100),
    "methylation_null": Case("methylation", 20, 0.0, 0.5, 500),
    "leukaemia": Case("leukaemia", 5, 0.1, 0.8, 240),
    "leukaemia_dense": Case("leukaemia", 5, 0.4, 0.8, 60),
    "pickrell": Case("pickrell", 10, 0.1, 0.8, 200),
    "b_cells": Case("b_cells", 300, 0.1, 1.5, 60),
}


def ihw_cell(name: str, scenario: Scenario, count: int, store: nj.FolderStore) -> Cell:
    """IHW on the study's replicates. Its one covariate is the mean."""
    label = repr((name, "IHW"))
    rows = store.get(label, [])
    while len(rows) < count:
        numbers = range(len(rows), min(len(rows) + _BATCH, count))
        draws = [jax.device_get(replicate(KEY, scenario, number)) for number in numbers]
        problems = [(2 * special.ndtr(-np.abs(d.z.astype(float))), d.x) for d in draws]
        for (found, _), data in zip(peers.run("IHW", problems, [ALPHA]), draws, strict=True):
            rows.append(np.vstack([*fdp_and_power(found, data.signal), [np.nan]]).tolist())
        store[label] = rows
    return summarise(name, "IHW", [ALPHA], rows[:count])[0]


def row(name: str, methods: list[str], most: int | None) -> list[object]:
    """FDR (standard error) / power of each method."""
    case, store = CASES[name], nj.FolderStore(RESULTS / "splits")
    scenario, count, texts = case.scenario(), min(case.replicates, most or case.replicates), []
    for method in methods:
        own = min(count, _MOST_FOR_THEM) if method in _NAMED_RULES else count
        if method == "IHW":
            cell = ihw_cell(name, scenario, own, store)
        else:
            (cell,) = study(KEY, {name: scenario}, [method], [ALPHA], replicates=own, store=store)
        power = f" / {cell.power:.3f}" if case.share else ""
        texts.append(f"{cell.fdr:.3f} ({cell.fdr_se:.3f}){power}")
    return [name, count, *texts]


def warning_row(name: str, count: int) -> list[object]:
    """How often ``discover`` warns of the null, and the FDP with and without that warning."""
    store, label = nj.FolderStore(RESULTS / "splits"), repr((name, "warnings", count))
    if label not in store:
        scenario, rows = CASES[name].scenario(), []
        for number in range(count):
            data = jax.device_get(replicate(KEY, scenario, number))
            result = nj.discover(data.z, x=data.x)
            fdp, _ = fdp_and_power(result.rejected, data.signal)
            rows.append([any("the null" in warning for warning in result.warnings), float(fdp)])
        store[label] = rows
    warned, fdp = np.array(store[label]).T
    means = (f"{fdp[own].mean():.3f}" if own.any() else "" for own in (warned > 0, warned == 0))
    return [name, f"{warned.sum():.0f} of {count}", *means]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, help="the most for any case")
    parser.add_argument("--warnings", action="store_true", help="count the default's warnings")
    options = parser.parse_args()
    print_machine()
    methods = [m for m in options.methods if m != "IHW" or m in peers.installed()]
    cases = [name for name in options.cases if data_file(CASES[name].file)]
    if options.warnings:
        header = ["case", "warned", "mean FDP if warned", "if not"]
        count = options.replicates or _FOR_WARNINGS
        print_table("Warnings of the null", header, (warning_row(name, count) for name in cases))
        return
    rows = (row(name, methods, options.replicates) for name in cases)
    print_table(f"FDR (standard error) / power at {ALPHA}", ["case", "replicates", *methods], rows)


if __name__ == "__main__":
    main()
