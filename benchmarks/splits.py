"""FDR and power on real noise with signals added: samples of one condition, split at random.

Finished replicates are saved as they come, so the same command resumes a run.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import peers
from common import HEADINGS, RESULTS, STUDY_SEED, data_file
from figures import print_table, print_value
from scipy import special

import neurt_jax as nj
from neurt_jax.studies import Cell, Scenario, fdp_and_power, replicate, split_scenario, study
from neurt_jax.studies.study import summarise

ALPHA = 0.1
KEY = jax.random.key(STUDY_SEED)
_NAMED_RULES, _MOST_FOR_THEM = ("weighted", "posterior", "masked"), 100
METHODS = ("auto", "BH", *peers.IHWS, *_NAMED_RULES)
_FOR_WARNINGS = 50
_IN_README = {
    "methylation": "methylation",
    "methylation_earlier": "methylation, with an earlier study's z",
    "leukaemia": "leukaemia arrays",
    "leukaemia_earlier": "leukaemia, with an earlier study's z",
    "pickrell": "RNA-seq",
    "b_cells": "single cells",
}
_BATCH = 20  # Replicates given to a peer at once.


class Case(NamedTuple):
    """A file of samples, how it is split, and enough replicates for a standard error near 0.01."""

    source: str
    size: int
    share: float
    spread: float
    replicates: int
    earlier_study: bool = False

    @property
    def file(self) -> str:
        """Its name in NEURT_DATA_DIR."""
        return f"{self.source}_samples.npz"

    def scenario(self, *, positive: bool = False) -> Scenario:
        """The case, for a study; if ``positive``, with every effect upwards."""
        file = np.load(data_file(self.file))
        counts = str(file["kind"]) == "counts"
        settings = self.size, self.share, self.spread, counts
        return split_scenario(
            file["y"], *settings, earlier_study=self.earlier_study, positive=positive
        )


CASES = {
    "methylation": Case("methylation", 20, 0.1, 0.5, 400),
    "methylation_dense": Case("methylation", 20, 0.4, 0.5, 100),
    "methylation_null": Case("methylation", 20, 0.0, 0.5, 500),
    "methylation_earlier": Case("methylation", 20, 0.1, 0.5, 400, earlier_study=True),
    "leukaemia": Case("leukaemia", 5, 0.1, 0.8, 240),
    "leukaemia_dense": Case("leukaemia", 5, 0.4, 0.8, 60),
    "leukaemia_earlier": Case("leukaemia", 5, 0.1, 0.8, 120, earlier_study=True),
    "pickrell": Case("pickrell", 10, 0.1, 0.8, 200),
    "b_cells": Case("b_cells", 300, 0.1, 1.5, 60),
}


def ihw_cell(name: str, peer: str, scenario: Scenario, count: int, store: nj.FolderStore) -> Cell:
    """IHW on the study's replicates. Its one covariate is the mean, or the earlier study's |z|."""
    label = repr((name, peer))
    rows = store.get(label, [])
    while len(rows) < count:
        numbers = range(len(rows), min(len(rows) + _BATCH, count))
        draws = [jax.device_get(replicate(KEY, scenario, number)) for number in numbers]
        p = [2 * special.ndtr(-np.abs(d.z.astype(float))) for d in draws]
        covariates = [np.abs(d.x[:, 2]) if CASES[name].earlier_study else d.x for d in draws]
        problems = [*zip(p, covariates, strict=True)]
        for (found, _), data in zip(peers.run(peer, problems, [ALPHA]), draws, strict=True):
            rows.append(np.vstack([*fdp_and_power(found, data.signal), [np.nan]]).tolist())
        store[label] = rows
    return summarise(name, peer, [ALPHA], rows[:count])[0]


def measure(name: str, methods: list[str], most: int | None) -> dict[str, Cell]:
    """Each method's cell."""
    case, store = CASES[name], nj.FolderStore(RESULTS / "splits")
    scenario, count, cells = case.scenario(), min(case.replicates, most or case.replicates), []
    for method in methods:
        own = min(count, _MOST_FOR_THEM) if method in _NAMED_RULES else count
        if method in peers.IHWS:
            cells.append(ihw_cell(name, method, scenario, own, store))
        else:
            cells += study(KEY, {name: scenario}, [method], [ALPHA], replicates=own, store=store)
    return dict(zip(methods, cells, strict=True))


def text(cell: Cell, *, brief: bool) -> str:
    """FDR / power, with the standard error; or if ``brief``, in bold when two of them too high."""
    fdr = f"{cell.fdr:.3f}" if brief else f"{cell.fdr:.3f} ({cell.fdr_se:.3f})"
    fdr = f"**{fdr}**" if brief and cell.fdr > ALPHA + 2 * cell.fdr_se else fdr
    return f"{fdr} / {cell.power:.3f}" if CASES[cell.scenario].share else fdr


def report(found: dict[str, dict[str, Cell]], methods: list[str]) -> None:
    """Print the manual's table and the README's."""
    rows = (
        [name, own[methods[0]].replicates, *(text(own[m], brief=False) for m in methods)]
        for name, own in found.items()
    )
    print_table("real-noise", ["case", "replicates", *methods], rows)
    shown = [method for method in methods if method not in ("weighted", "masked")]
    rows = (
        [title, *(text(found[name][method], brief=True) for method in shown)]
        for name, title in _IN_README.items()
        if name in found
    )
    headings = HEADINGS | {"posterior": "`nj.fit`"}
    print_table("real-noise-headline", ["", *(headings.get(m, m) for m in shown)], rows)
    if {"auto", "BH"} <= {*methods}:
        excess = max(own["auto"].fdr - own["BH"].fdr for own in found.values())
        print_value("fdr-over-bh", f"{excess:.3f}")


def warning_row(name: str, count: int) -> list[object]:
    """How often ``discover`` warns of the null, the FDP with and without that; and of a leak."""
    store, label = nj.FolderStore(RESULTS / "splits"), repr((name, "warnings", count))
    if label not in store:
        scenario, rows = CASES[name].scenario(), []
        for number in range(count):
            data = jax.device_get(replicate(KEY, scenario, number))
            result = nj.discover(data.z, x=data.x)
            fdp, _ = fdp_and_power(result.rejected, data.signal)
            said = " ".join(result.warnings)
            rows.append(["the null" in said, float(fdp), "made from the test statistic" in said])
        store[label] = rows
    warned, fdp, leak = np.array(store[label]).T
    means = (f"{fdp[own].mean():.3f}" if own.any() else "" for own in (warned > 0, warned == 0))
    return [name, f"{warned.sum():.0f} of {count}", *means, f"{leak.sum():.0f}"]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, help="the most for any case")
    options = parser.parse_args()
    methods = [m for m in options.methods if m not in peers.IHWS or m in peers.installed()]
    if not (cases := [name for name in options.cases if data_file(CASES[name].file)]):
        parser.error("none of the samples is in NEURT_DATA_DIR")
    report({name: measure(name, methods, options.replicates) for name in cases}, methods)
    if "auto" in methods:
        count = min(options.replicates or _FOR_WARNINGS, _FOR_WARNINGS)
        header = ["case", "warned", "mean FDP if warned", "if not", "warned of a leak"]
        print_table("null-warnings", header, (warning_row(name, count) for name in cases))


if __name__ == "__main__":
    main()
