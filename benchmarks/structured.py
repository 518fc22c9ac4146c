"""FDR and power where the covariates are images or embeddings, or describe two levels."""

import argparse

import flax.linen as nn
import jax
import jax.numpy as jnp
from common import RESULTS, STUDY_SEED
from figures import print_table

import neurt_jax as nj
from neurt_jax.studies import BLOCKS, METHODS, Data, Method, weighted_rule

ADAPTIVE = nj.Config(correction="adaptive")


class SmallCNN(nn.Module):
    """The network of the recipe for images."""

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        maps = nn.relu(nn.Conv(4, (3, 3), padding="VALID")(images))
        return nn.Dense(2, kernel_init=nn.initializers.zeros)(maps.max((1, 2)))


def first_components(key: jax.Array, data: Data) -> jax.Array:
    """The default rule, told the true rank."""
    scores = jnp.linalg.svd(data.x - data.x.mean(0), full_matrices=False)[0][:, :8]
    return METHODS["auto"](key, data._replace(x=scores))


WITH_CNN = ADAPTIVE.replace(
    network=SmallCNN(), scaling="none", penalties=(nj.steps.Penalty(ridge=1.0),), batch_size=64
)
BY_GROUP = weighted_rule(ADAPTIVE, groups=BLOCKS)
CASES: dict[str, dict[str, Method]] = {
    "images": {
        "the pixels as columns": lambda key, data: METHODS["auto"](
            key, data._replace(x=data.x.reshape(len(data.x), -1))
        ),
        "the images, with a CNN": weighted_rule(WITH_CNN),
    },
    "embeddings": {
        "the first 8 principal components": first_components,
        "all 384 dimensions": METHODS["auto"],
    },
    "two_levels": {
        "x alone, with groups": lambda key, data: BY_GROUP(key, data._replace(aux=None)),
        "x and aux, with groups": BY_GROUP,
    },
}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    count, key, rows = parser.parse_args().replicates, jax.random.key(STUDY_SEED), []
    store = nj.FolderStore(RESULTS / "structured")
    for scenario, methods in CASES.items():
        methods = {"nothing (BH)": "BH"} | methods
        for cell in nj.studies.study(key, scenario, methods, [0.1], replicates=count, store=store):
            measured = f"{cell.fdr:.3f} ({cell.fdr_se:.3f}) / {cell.power:.3f}"
            rows.append([scenario, cell.method, measured, f"{cell.oracle_power:.3f}"])
    print_table("structured", ["scenario", "given", "FDR (se) / power", "oracle power"], rows)


if __name__ == "__main__":
    main()
