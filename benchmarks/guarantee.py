"""The rules where the model fails: on noise, with a network that overfits."""

import argparse

import jax
from common import RESULTS, STUDY_SEED, progress_bar
from figures import print_table

import neurt_jax as nj
from neurt_jax.steps import Penalty, PriorNetwork

# No penalty and no adjustment, and the masked rule scores tests with networks that saw them.
OVERFIT = nj.Config(
    network=PriorNetwork(hidden=(64,)),
    penalties=(Penalty(),),
    adjustment="none",
    folds=2,
    validation_fraction=0.002,  # A test or two pick the epoch, which is to say that chance does.
    calibrate=False,
    gate=False,
)
METHODS = {
    "masked, overfitted": nj.studies.masked_rule(OVERFIT),
    "auto, overfitted": nj.studies.weighted_rule(OVERFIT.replace(correction="adaptive")),
    "posterior, overfitted": nj.studies.posterior_rule(OVERFIT),
}


def main() -> None:
    """Print FDR (standard error) at each alpha, and power at 0.1."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    methods = {name: METHODS[name] for name in parser.parse_args().methods}
    key, store, rows = jax.random.key(STUDY_SEED), nj.FolderStore(RESULTS / "guarantee"), []
    for scenario, count in (("null_ws", 100), ("constant_ws", 30), ("linear_ws", 30)):
        with progress_bar(scenario) as advance:
            cells = nj.studies.study(
                key, [scenario], methods, replicates=count, store=store, progress=advance
            )
        for method in methods:
            own = [cell for cell in cells if cell.method == method]
            rates = (f"{cell.fdr:.3f} ({cell.fdr_se:.3f})" for cell in own)
            rows.append([scenario, count, method, *rates, f"{own[1].power:.3f}"])
    header = ["scenario", "replicates", "rule", 0.05, 0.1, 0.15, 0.2, "power at 0.1"]
    print_table("bad-model", header, rows)


if __name__ == "__main__":
    main()
