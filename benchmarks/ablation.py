"""What each departure from the paper buys: the posterior rule with one of them undone."""

import jax
import jax.numpy as jnp
from common import RESULTS, STUDY_SEED, fdr_and_power, progress_bar
from figures import print_table, print_value

import neurt_jax as nj
from neurt_jax.steps import PaperNetwork, Penalty
from neurt_jax.studies import Data, Method, posterior_rule

SCENARIOS = ("constant_ws", "linear_ws", "nonlinear_ws", "linear_ps", "nudged", "direction")
CHANGES = {
    "nothing changed": {},
    "no learnt null": {"learn_null": False},
    "one f1 for all tests": {"tilt": False},
    "no calibration": {"calibrate": False},
    "no calibration, shifts down to 0": {"calibrate": False, "min_shift": 0.0},
    "no refits of f1": {"refits": 0},
    "the paper's adjustment": {"adjustment": "paper"},
    "no adjustment": {"adjustment": "none"},
    "the averaged posterior": {"posterior": "averaged"},
    "ridge only": {"penalties": (Penalty(ridge=0.3),)},
    "a plain perceptron": {"network": PaperNetwork(hidden=(16, 16), dropout=0.0)},
}


def with_rank_of_z(config: nj.Config) -> Method:
    """The paper's real-data design: the auxiliary feature is the rank of the statistic."""

    def method(key: jax.Array, data: Data) -> jax.Array:
        return nj.fit(key, data.z, data.x, jnp.argsort(jnp.argsort(data.z)), config).qvalue

    return method


def main() -> None:
    """Print FDR / power at alpha = 0.1."""
    key, store = jax.random.key(STUDY_SEED), nj.FolderStore(RESULTS / "ablation")
    undone = {name: posterior_rule(nj.Config(**changes)) for name, changes in CHANGES.items()}
    leaking = {"NeurT-FDRb with the rank of z": with_rank_of_z(nj.Config.neurt_b())}
    settings = {"alphas": [0.1], "replicates": 10, "store": store}
    with progress_bar("ablation") as advance:
        cells = nj.studies.study(key, SCENARIOS, undone, progress=advance, **settings)
    rows = ([name, *(fdr_and_power(c) for c in cells if c.method == name)] for name in undone)
    print_table("ablation", ["`fit`, but with", *SCENARIOS], rows)
    (cell,) = nj.studies.study(key, ["null_ws"], leaking, **settings)
    print_value("rank-of-z", f"{cell.fdr * cell.replicates:.0f} of {cell.replicates}")


if __name__ == "__main__":
    main()
