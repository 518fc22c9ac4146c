"""Redraw the simulation figure and the real-data table of Qiu et al. (2021), with our presets.

It writes only into --out. Finished work is kept there, so the same command resumes a run.
"""

import argparse
import functools
import itertools
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import RESULTS, SEEDS, STUDY_SEED, fdr_and_power, progress_bar
from figures import print_table
from scipy import special
from simulation import PAPER as SCENARIOS
from simulation import draw

import neurt_jax as nj
from neurt_jax.blocks import side_by_side
from neurt_jax.studies import Cell, Data, Method

KEY, ALPHA = jax.random.key(STUDY_SEED), 0.1
PRESETS = {
    "BB-FDR": nj.Config.bb_fdr,
    "NeurT-FDRa": nj.Config.neurt_a,
    "NeurT-FDRb": nj.Config.neurt_b,
}
BASELINES = {"BH": nj.baselines.bh, "Storey-BH": nj.baselines.storey_bh}
DATA_SETS = ("lapatinib", "nutlin", "airway")
# The paper's table of discoveries. Its fourth data set is not public.
PUBLISHED = {
    "BH": (117, 151, 4079),
    "Storey-BH": (131, 159, 4079),
    "BB-FDR": (181, 210, 5791),
    "NeurT-FDRa": (187, 215, 5859),
    "NeurT-FDRb": (212, 260, 8820),
}


def methods(epochs: int) -> dict[str, str | Method]:
    """Those of the paper's figure, but for AdaFDR."""
    presets = {n: nj.studies.posterior_rule(preset(epochs=epochs)) for n, preset in PRESETS.items()}
    return {name: name for name in BASELINES} | presets


def rank(z: jax.Array) -> jax.Array:
    """The paper's auxiliary feature on real data."""
    return jnp.argsort(jnp.argsort(z))[:, None].astype(float)


def with_rank_for_aux(key: jax.Array) -> Data:
    """A replicate of constant_ws, with the paper's real-data design."""
    data = nj.studies.SCENARIOS["constant_ws"](key)
    return data._replace(aux=rank(jnp.abs(data.z)))


def simulations(
    options: argparse.Namespace, store: nj.FolderStore
) -> list[Callable[[], list[Cell]]]:
    """Each method on the six scenarios and the real-data design, and `neurt_fdr` on one."""

    def one_function(key: jax.Array, data: Data) -> jax.Array:
        return nj.neurt_fdr(key, data.z, data.x, data.aux, epochs=options.epochs).qvalue

    study = functools.partial(nj.studies.study, KEY, replicates=options.replicates, store=store)
    scenarios = {name: name for name in SCENARIOS} | {"rank": with_rank_for_aux}
    jobs = [functools.partial(study, scenarios, dict([m])) for m in methods(options.epochs).items()]
    return [*jobs, functools.partial(study, ["linear_ws"], {"neurt_fdr": one_function})]


def discoveries(name: str, method: str, epochs: int) -> int:
    """On a real data set, with the rank of the statistic for aux."""
    data = getattr(nj.datasets, name)()
    p = 2 * special.ndtr(-np.abs(data.z)) if data.p is None else data.p
    if method in BASELINES:
        return int((BASELINES[method](p) <= ALPHA).sum())
    z, side = (data.z, "two-sided") if data.p is None else (-special.ndtri(p / 2), "unsigned")
    config = PRESETS[method](epochs=epochs, alternative=side)
    fit = nj.fit(jax.random.key(SEEDS[0]), z, data.x, rank(z), config)
    if fit.status:
        raise RuntimeError(f"{method} on {name}: {nj.Status(int(fit.status)).message}")
    return int(nj.select(fit, ALPHA).sum())


def table_entry(name: str, method: str, epochs: int, store: nj.FolderStore) -> str:
    """Our count, and then the paper's. A data set that cannot be fetched is said to be absent."""
    label, published = repr((name, method)), PUBLISHED[method][DATA_SETS.index(name)]
    try:
        if label not in store:
            store[label] = discoveries(name, method, epochs)
    except FileNotFoundError as error:
        print(error, file=sys.stderr)
        return f"no data ({published:,})"
    return f"{store[label]:,} ({published:,})"


def run_all(label: str, jobs: list[Callable[[], Any]]) -> list[Any]:
    """Side by side, as one small fit keeps only one core busy."""
    results = []
    with progress_bar(label) as progress:
        for result in side_by_side(operator.call, jobs):
            results.append(result)
            progress(len(results) / len(jobs))
    return results


def main() -> None:
    """Draw the figure and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10, help="of each scenario, as published")
    parser.add_argument("--epochs", type=int, default=100, help="fewer give a quicker, rougher run")
    parser.add_argument("--data", nargs="*", choices=DATA_SETS, default=DATA_SETS)
    parser.add_argument("--out", type=Path, default=RESULTS / "paper")
    options = parser.parse_args()
    if min(options.replicates, options.epochs) < 1:
        parser.error("--replicates and --epochs must be at least 1")
    store = nj.FolderStore(options.out / f"{options.epochs} epochs")

    cells = [
        cell for study in run_all("simulations", simulations(options, store)) for cell in study
    ]
    draw(cells, SCENARIOS, [*PUBLISHED], options.out / "simulation.png")
    at = {(cell.scenario, cell.method): cell for cell in cells if cell.alpha == ALPHA}
    rows = [[s, *(fdr_and_power(at[s, method]) for method in PUBLISHED)] for s in SCENARIOS]
    print_table("paper-simulation", ["FDR / power at 0.1", *PUBLISHED], rows)
    both = [fdr_and_power(at["linear_ws", method]) for method in ("neurt_fdr", "NeurT-FDRa")]
    print_table("paper-function", ["", "`neurt_fdr`", "`Config.neurt_a()`"], [["linear_ws", *both]])

    places = [*itertools.product(options.data, PUBLISHED)]
    counts = [functools.partial(table_entry, *place, options.epochs, store) for place in places]
    entries = dict(zip(places, run_all("real data", counts), strict=True))
    rows = [
        [
            method,
            *(entries[name, method] for name in options.data),
            fdr_and_power(at["rank", method]),
        ]
        for method in PUBLISHED
    ]
    header = ["ours (the paper's)", *options.data, "simulated FDR / power of this design"]
    print_table("paper-real-data", header, rows)
    print(f"\nThe figure is {options.out / 'simulation.png'}.")
    print("docs/paper.md says why these results differ from the paper's where they do.")


if __name__ == "__main__":
    main()
