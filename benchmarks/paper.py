"""Redraw the simulation figure and the real-data table of Qiu et al. (2021), with our presets.

It writes only into --out. Finished work is kept there, so the same command resumes a run.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import RESULTS, SEEDS, STUDY_SEED, fdr_and_power, progress_bar
from figures import print_table
from scipy import special
from simulation import PAPER as SCENARIOS
from simulation import draw

import neurt_jax as nj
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


def simulate(options: argparse.Namespace, store: nj.FolderStore) -> list[Cell]:
    """The six scenarios, then `neurt_fdr` on one of them, then the real-data design."""
    ours = methods(options.epochs)

    def one_function(key: jax.Array, data: Data) -> jax.Array:
        return nj.neurt_fdr(key, data.z, data.x, data.aux, epochs=options.epochs).qvalue

    cells = []
    for label, scenarios, compared in (
        ("the paper's scenarios", SCENARIOS, ours),
        ("neurt_fdr", ["linear_ws"], {"neurt_fdr": one_function}),
        ("the rank as aux", {"rank": with_rank_for_aux}, ours),
    ):
        with progress_bar(label) as progress:
            settings = {"replicates": options.replicates, "store": store, "progress": progress}
            cells += nj.studies.study(KEY, scenarios, compared, **settings)
    return cells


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


def counts(options: argparse.Namespace, store: nj.FolderStore) -> Iterator[tuple[str, list[str]]]:
    """For each method, our count on each data set beside the paper's."""
    with progress_bar("real data") as progress:
        for done, (method, published) in enumerate(PUBLISHED.items(), 1):
            cells = []
            for name in options.data:
                count = functools.partial(discoveries, name, method, options.epochs)
                ours = remembered(store, repr((name, method)), count)
                cells.append(f"{ours} ({published[DATA_SETS.index(name)]:,})")
            progress(done / len(PUBLISHED))
            yield method, cells


def remembered(store: nj.FolderStore, label: str, count: Callable[[], int]) -> str:
    """From the store if it is there. A data set that cannot be fetched is said to be absent."""
    try:
        if label not in store:
            store[label] = count()
    except FileNotFoundError as error:
        print(error, file=sys.stderr)
        return "no data"
    return f"{store[label]:,}"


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

    cells = simulate(options, store)
    draw(cells, SCENARIOS, [*PUBLISHED], options.out / "simulation.png")
    at = {(cell.scenario, cell.method): cell for cell in cells if cell.alpha == ALPHA}
    rows = [[s, *(fdr_and_power(at[s, method]) for method in PUBLISHED)] for s in SCENARIOS]
    print_table("paper-simulation", ["FDR / power at 0.1", *PUBLISHED], rows)
    both = [fdr_and_power(at["linear_ws", method]) for method in ("neurt_fdr", "NeurT-FDRa")]
    print_table("paper-function", ["", "`neurt_fdr`", "`Config.neurt_a()`"], [["linear_ws", *both]])

    rows = [[m, *row, fdr_and_power(at["rank", m])] for m, row in counts(options, store)]
    header = ["ours (the paper's)", *options.data, "simulated FDR / power of this design"]
    print_table("paper-real-data", header, rows)
    print(f"\nThe figure is {options.out / 'simulation.png'}.")
    print("docs/paper.md says why these results differ from the paper's where they do.")


if __name__ == "__main__":
    main()
