"""What Gene Ontology adds to a CRISPR screen with one guide for each gene."""

import numpy as np
import peers
import polars as pl
from common import SEEDS, data_file
from figures import print_table

import neurt_jax as nj

_LINEAR = nj.Config(network=nj.steps.PriorNetwork(hidden=(), squares=False))


def discoveries(table: pl.DataFrame, sets: object) -> dict[str, np.ndarray]:
    """By each method. A hit is a gene whose guide falls."""
    plain = nj.discover_table(table, alternative="less")
    found = {"BH": plain.bh_qvalue <= 0.1}
    if "adaptive IHW" in peers.installed():
        ((decisions, _),) = peers.run("adaptive IHW", [(plain.p, table["logCPM"])], [0.1])
        found["adaptive IHW, with `logCPM`"] = decisions[0]
    found["the default, with `logCPM`"] = plain.rejected
    for name, config in {"the default": None, "a linear prior": _LINEAR}.items():
        result = nj.discover_table(table, alternative="less", annotate=sets, config=config)
        found[f"{name}, with `logCPM` and the sets"] = result.rejected
    return found


def main() -> None:
    """Print the counts, as the mean and the range over draws of the guides."""
    screen, sets = data_file("hap1_guides.csv.gz"), data_file("go_terms.gmt.gz")
    if not (screen and sets):
        return
    nj.use_cache()
    guides, counts = pl.read_csv(screen), {}
    for seed in SEEDS:
        table = guides[np.random.default_rng(seed).permutation(guides.height)]
        table = table.unique("gene", keep="first", maintain_order=True)
        kind = table["kind"].fill_null("").to_numpy()
        kinds = np.array(
            [
                np.full(len(kind), True),
                kind == "essential",
                np.isin(kind, ["control", "nonessential"]),
            ]
        )
        for method, rejected in discoveries(table, sets).items():
            counts.setdefault(method, []).append((kinds & rejected).sum(1))
    _, essential, others = kinds.sum(1)
    rows = (
        [method, *(f"{c.mean():,.0f} ({c.min():,} to {c.max():,})" for c in np.transpose(found))]
        for method, found in counts.items()
    )
    header = ["method", "genes found", f"of {essential} essential", f"of {others} non-essential"]
    print_table("screen-with-sets", header, rows)


if __name__ == "__main__":
    main()
