"""FDR and power of every method in every scenario, and the manual's picture of them.

Finished replicates are saved as they come, so the same command resumes a run.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import peers
import polars as pl
from common import RESULTS, STUDY_SEED, fdr_and_power, progress_bar
from figures import print_table
from matplotlib.figure import Figure
from scipy.stats import norm

import neurt_jax as nj
from neurt_jax.studies import METHODS, MISSPECIFIED, SCENARIOS, Cell, fdp_and_power, replicate
from neurt_jax.studies.study import ALPHAS, summarise

PRESETS = ("BB-FDR", "MBB-FDR", "NeurT-FDRa", "NeurT-FDRb")
PEERS = (*peers.IHWS, "AdaFDR")
PAPER = tuple(SCENARIOS)[:6]
DRAWN = ("auto", "posterior", "masked", "BH", "Storey-BH", *peers.IHWS)
MOST_REPLICATES = {"auto": 20, "masked": 20}  # These rules fit several times.
RULES = ("auto", "posterior", "masked")
TABLES = {
    "scenarios": (*RULES, "two-groups", "BH", "Storey-BH"),
    "peers": (*PEERS, "NeuralFDR"),
    "presets": PRESETS,
}
_IN_MANUAL = ("constant_ws", "linear_ws", "nonlinear_ws", "linear_ps", "bump_ws")
KEY = jax.random.key(STUDY_SEED)


def peer_cells(peer: str, scenario: str, count: int, store: nj.FolderStore) -> list[Cell]:
    """A peer on the study's replicates. It cannot take 100 covariates, so it gets aux."""
    label, alphas = repr((scenario, peer, count)), ALPHAS if peer in DRAWN else [0.1]
    if label not in store:
        draws = [replicate(KEY, scenario, number) for number in range(count)]
        covariates = [np.hstack([d.x, d.aux]) if d.x.shape[1] < 5 else d.aux for d in draws]
        p = [2 * norm.sf(np.abs(np.asarray(d.z, float))) for d in draws]
        fits = peers.run(peer, [*zip(p, covariates, strict=True)], alphas)
        store[label] = [
            np.vstack([*fdp_and_power(rejected, data.signal), [np.nan] * len(alphas)]).tolist()
            for (rejected, _), data in zip(fits, draws, strict=True)
        ]
    return summarise(scenario, peer, alphas, store[label])


def measure(options: argparse.Namespace) -> Iterator[Cell]:
    """The paper's presets are slow, and run on its six scenarios only."""
    store = nj.FolderStore(options.out / "replicates")
    pairs = [
        (scenario, method)
        for method in options.methods
        for scenario in options.scenarios
        if method not in PRESETS or scenario in PAPER
        if method != "NeuralFDR" or scenario in SCENARIOS
        if method not in PEERS or (scenario in SCENARIOS and method in peers.installed())
    ]
    with progress_bar("simulating") as advance:
        for done, (scenario, method) in enumerate(pairs):
            slow = method in (*PRESETS, *PEERS, "NeuralFDR", "weighted")
            count = options.slow_replicates if slow else options.replicates
            count = min(count, MOST_REPLICATES.get(method, count))
            if method in PEERS:
                yield from peer_cells(method, scenario, count, store)
                continue
            yield from nj.studies.study(
                KEY,
                [scenario],
                {method: method_for(method, options.quick)},
                replicates=count,
                store=store,
                progress=lambda share, done=done: advance((done + share) / len(pairs)),
            )


def method_for(name: str, quick: bool) -> nj.studies.Method:
    """In quick mode the presets train for a twentieth of the paper's epochs."""
    if not quick or name not in PRESETS:
        return METHODS[name]
    presets = nj.Config.bb_fdr, nj.Config.mbb_fdr, nj.Config.neurt_a, nj.Config.neurt_b
    return nj.studies.posterior_rule(presets[PRESETS.index(name)](epochs=5))


def draw(
    cells: Sequence[Cell], scenarios: Sequence[str], methods: Sequence[str], path: Path
) -> None:
    """FDP above and power below, against alpha, with 95% intervals."""
    figure = Figure(figsize=(3.1 * len(scenarios) + 1.6, 5.4), layout="constrained")
    grid = figure.subplots(2, len(scenarios), squeeze=False, sharex=True, sharey="row")
    for (top, bottom), scenario in zip(grid.T, scenarios, strict=True):
        top.plot(ALPHAS, ALPHAS, "k:", label="alpha")
        for number, method in enumerate(methods):
            if not (own := [c for c in cells if (c.scenario, c.method) == (scenario, method)]):
                continue
            style = {"c": f"C{number}", "lw": 2.4 if method == "auto" else 1, "label": method}
            top.errorbar(ALPHAS, [c.fdr for c in own], [1.96 * c.fdr_se for c in own], **style)
            errors = [1.96 * c.power_se for c in own]
            bottom.errorbar(ALPHAS, [c.power for c in own], errors, **style)
        top.set_title(scenario)
        bottom.set(xlabel="alpha", xticks=ALPHAS)
    grid[0, 0].set_ylabel("mean false discovery proportion")
    grid[1, 0].set_ylabel("power")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(path, dpi=90)


def report(cells: Sequence[Cell]) -> None:
    """Print the full tables and the manual's, as far as they were measured."""
    at = {(c.scenario, c.method, c.alpha): c for c in cells}
    scenarios, ran = (list(dict.fromkeys(key[i] for key in at)) for i in (0, 1))

    def grid(methods: Sequence[str]) -> tuple[list[str], dict[str, list[Cell | None]]]:
        methods = [method for method in methods if method in ran]
        rows = {s: [at.get((s, method, 0.1)) for method in methods] for s in scenarios}
        return methods, {scenario: own for scenario, own in rows.items() if any(own)}

    def oracle(own: list[Cell | None]) -> str:
        known = [cell for cell in own if cell and cell.method not in PEERS]
        return f"{max(known, key=lambda cell: cell.replicates).oracle_power:.3f}" if known else ""

    others = [method for method in ran if not any(method in own for own in TABLES.values())]
    for name, wanted in (TABLES | {"others": others}).items():
        methods, found = grid(wanted)
        rows = [[s, *map(fdr_and_power, own), oracle(own)] for s, own in found.items()]
        if rows:
            print_table(name, ["scenario", *methods, "oracle power"], rows)
    methods, found = grid(("auto", "BH", *PEERS, "posterior", "masked"))
    rows = [[s, *map(fdr_and_power, found[s])] for s in _IN_MANUAL if s in found]
    print_table("scenarios-headline", ["scenario", *methods], rows)
    pairs = [(rule, alpha) for rule in RULES if rule in ran for alpha in ALPHAS if alpha != 0.1]
    rows = [
        [s, *(f"{(c := at[s, rule, alpha]).fdr:.3f} ({c.fdr_se:.3f})" for rule, alpha in pairs)]
        for s in scenarios
    ]
    print_table("other-alphas", ["scenario", *(f"{rule}, {alpha}" for rule, alpha in pairs)], rows)


def main() -> None:
    """Run, print, and save the cells and figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two scenarios, two replicates")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *PEERS])
    parser.add_argument("--scenarios", nargs="+", choices=[*SCENARIOS, *MISSPECIFIED])
    parser.add_argument("--replicates", type=int)
    parser.add_argument(
        "--slow-replicates", type=int, help="for weighted, the presets and the peers"
    )
    parser.add_argument("--out", type=Path)
    quick = parser.parse_args().quick
    parser.set_defaults(
        methods=[method for methods in TABLES.values() for method in methods],
        scenarios=["constant_ws", "linear_ws"] if quick else [*SCENARIOS, *MISSPECIFIED],
        replicates=2 if quick else 50,
        slow_replicates=2 if quick else 10,
        out=RESULTS / ("quick" if quick else "simulation"),
    )
    options = parser.parse_args()
    cells = list(measure(options))
    report(cells)
    table = pl.DataFrame([cell._asdict() for cell in cells]).drop("^.*_interval$")
    table.write_csv(options.out / "cells.csv")
    # A run of a few methods shows them all, and a whole one those of the manual.
    is_few = len(options.methods) <= len(DRAWN)
    drawn = [m for m in options.methods if m != "AdaFDR"] if is_few else DRAWN
    for name, group in (("well_separated", PAPER[:3]), ("poorly_separated", PAPER[3:])):
        if present := [scenario for scenario in group if scenario in options.scenarios]:
            draw(cells, present, drawn, options.out / f"{name}.png")
    print(f"\nsaved in {options.out}")


if __name__ == "__main__":
    main()
