"""The loop iterations that an accelerator runs in sequence, counted from each rule's program.

It needs no accelerator. To count another revision's, put that first in PYTHONPATH.
"""

import math

import jax
import numpy as np
from figures import print_table
from jax.extend.core import Jaxpr, jaxprs_in_params

import neurt_jax as nj

RULES = {
    "default": nj.studies.METHODS["auto"],
    "posterior rule": nj.studies.METHODS["posterior"],
    "masked rule": nj.studies.METHODS["masked"],
    "`Config.neurt_a()`": nj.studies.METHODS["NeurT-FDRa"],
    "`neurt_fdr`": lambda key, data: nj.neurt_fdr(key, data.z, data.x, data.aux).qvalue,
}


def turns(program: Jaxpr) -> np.ndarray:
    """Those of innermost loops; and how many loops are entered whose length depends on the data.

    Such a loop counts as one turn. Of a condition's branches, the longest counts.
    """
    total = np.zeros(2, int)
    for equation in program.eqns:
        name, settings = equation.primitive.name, equation.params
        inner = [turns(part) for part in jaxprs_in_params(settings)] or [np.zeros(2, int)]
        if platforms := settings.get("branches_platforms"):
            inner = [inner[platforms.index(None)]]
        longest = max(inner, key=tuple)
        if name == "scan":
            length = settings["length"]
            own_turns = math.ceil(length / settings["unroll"])
            total += length * longest if longest.any() else (own_turns, 0)
        else:
            total += np.maximum(longest, (1, 0)) + np.array([0, 1]) if name == "while" else longest
    return total


def main() -> None:
    """Print the table, for one replicate of linear_ws."""
    key = jax.random.key(0)
    data = jax.eval_shape(nj.studies.SCENARIOS["linear_ws"], key)
    counts = {name: turns(jax.make_jaxpr(rule)(key, data).jaxpr) for name, rule in RULES.items()}
    header = ["", "iterations in sequence", "loops whose length depends on the data"]
    rows = ([name, *(f"{count:,}" for count in own)] for name, own in counts.items())
    print_table("loop-counts", header, rows)


if __name__ == "__main__":
    main()
