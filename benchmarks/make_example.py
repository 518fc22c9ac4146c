"""Simulate the example table that ships with the package, in DESeq2's layout."""

import numpy as np
import polars as pl
from scipy import special, stats

from neurt_jax.datasets import example_path

GENES = 3000


def main() -> None:
    """Well expressed genes, and those in one pathway, are likelier to respond."""
    rng = np.random.default_rng(0)
    log_mean = rng.normal(4.5, 2.2, GENES)
    pathway = rng.choice(["immune", "metabolic", "other"], GENES, p=[0.15, 0.25, 0.6])
    signal = rng.random(GENES) < special.expit(0.8 * (log_mean - 7) + 2 * (pathway == "immune"))
    z = rng.normal(size=GENES) + signal * rng.choice([-1, 1], GENES) * rng.normal(2.7, 0.6, GENES)
    error = np.sqrt(0.03 + 2 * np.exp(-log_mean))
    p = 2 * stats.norm.sf(np.abs(z))
    table = pl.DataFrame(
        {
            "gene": [f"sim{i + 1:04d}" for i in range(GENES)],
            "baseMean": np.exp(log_mean),
            "log2FoldChange": z * error,
            "lfcSE": error,
            "stat": z,
            "pvalue": p,
            "padj": stats.false_discovery_control(p),
            "pathway": pathway,
            "simulated_signal": signal,
        }
    )
    table.with_columns(pl.col(pl.Float64).round_sig_figs(5)).write_csv(example_path())


if __name__ == "__main__":
    main()
