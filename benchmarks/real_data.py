"""Discoveries on real data at a nominal FDR of 0.1, beside the peers; and the README's picture."""

import argparse
from collections.abc import Iterator

import numpy as np
import peers
from common import RESULTS, SEEDS, discover, real_data
from figures import print_table, print_value
from matplotlib.figure import Figure

import neurt_jax as nj
from neurt_jax.datasets import Dataset


def in_detail(rule: str, fits: list[list[nj.Result]]) -> Iterator[list[object]]:
    """Rows for one rule, from each data set's results by seed."""
    counts = [[result.rejected.sum() for result in results] for results in fits]
    yield [rule, *(f"{np.median(c):,.0f}" for c in counts)]
    yield ["... sd / mean over seeds", *(f"{np.std(c, ddof=1) / np.mean(c):.1%}" for c in counts)]
    mirrors = ([result.mirror_fdp for result in results] for results in fits)
    estimates = ("" if None in by_seed else f"{np.median(by_seed):.3f}" for by_seed in mirrors)
    yield ["... mirror estimate of the FDP", *estimates]
    largest = (max(r.p[r.rejected].max(initial=0) for r in results) for results in fits)
    yield ["... largest p rejected", *(f"{value:.2f}" for value in largest)]
    warned = (f"{sum(bool(r.warnings) for r in own)} of {len(own)}" for own in fits)
    yield ["... seeds with a warning", *warned]


def rows(datasets: dict[str, Dataset], seeds: range) -> Iterator[list[object]]:
    """The baselines and the peers, then our medians over seeds."""
    fits = {
        rule: [[discover(data, seed=s, rule=rule) for s in seeds] for data in datasets.values()]
        for rule in ("auto", "posterior")
    }
    p = {name: results[0].p for name, results in zip(datasets, fits["auto"], strict=True)}

    def median(data: Dataset, **settings: object) -> int:
        return int(np.median([discover(data, seed=s, **settings).rejected.sum() for s in seeds]))

    for label, baseline in (("BH", nj.baselines.bh), ("Storey-BH", nj.baselines.storey_bh)):
        yield [label, *(int((baseline(values) <= 0.1).sum()) for values in p.values())]
    for peer in peers.installed():
        # The drug screens have too many covariates for AdaFDR.
        names = [n for n, data in datasets.items() if peer in peers.IHWS or data.x.shape[1] < 10]
        found = peers.run(peer, [(p[name], datasets[name].x) for name in names], [0.1])
        counts = {name: rejected.sum() for name, (rejected, _) in zip(names, found, strict=True)}
        yield [peer, *(counts.get(name, "") for name in datasets)]
    plain = (discover(data._replace(x=None)).rejected.sum() for data in datasets.values())
    yield ["auto, without covariates", *plain]
    for rule, own in fits.items():
        yield from in_detail(rule, own)
    for rule in ("masked", "weighted"):
        yield [rule, *(median(data, rule=rule) for data in datasets.values())]


def draw_airway(airway: Dataset) -> None:
    """What the covariate changed, at the first seed."""
    result = nj.discover(p=airway.p, x={airway.names[0]: airway.x[:, 0]}, seed=SEEDS[0])
    figure = Figure(figsize=(7.5, 3.1), layout="constrained")
    nj.plots.boundary(result, figure.subplots())
    figure.suptitle(f"Airway RNA-seq: {result.headline()}", size="medium", weight="bold")
    (RESULTS / "real_data").mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "real_data" / "airway.png", dpi=100)


def main() -> None:
    """Print the table, and synchrony under its empirical null."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds")
    quick = parser.parse_args().quick
    datasets = real_data()
    draw_airway(datasets["airway"])
    table = [
        [f"{cell:,}" if isinstance(cell, int | np.integer) else cell for cell in row]
        for row in rows(datasets, SEEDS[:2] if quick else SEEDS)
    ]
    print_table("real-data", ["method", *datasets], table)
    airway = {name: counts[[*datasets].index("airway")] for name, *counts in table}
    shown = [name for name in (*peers.IHWS[::-1], "BH") if name in airway]
    others = "; ".join(f"{name} makes {airway[name]}" for name in shown)
    ours = f"the default makes {airway['auto']} discoveries (the median of five seeds)"
    print_value("airway-counts", f"{ours}; {others}")
    result = discover(datasets["synchrony"], null="empirical", seed=SEEDS[0])
    mean, sd = map(float, result.model.null)
    print_value(
        "synchrony-null",
        f"N({mean:.3f}, {sd:.3f}²), under which `auto` makes {result.rejected.sum():,} "
        f"discoveries, with a mirror estimate of {result.mirror_fdp:.2f}",
    )


if __name__ == "__main__":
    main()
