"""How many replicates a study works on at once."""

import math

import jax
from jaxtyping import PRNGKeyArray

from neurt_jax.steps.common import hardware
from neurt_jax.studies.scenarios import Scenario

_CPU_VALUES = 2**20  # Input values that a CPU works on at once: a few hundred MB of work.
_MOST_ON_CPU = 10
# On an accelerator, small studies share one program and large ones another. These are not tuned.
_LEAST, _MOST = 64, 1024
# The memory of the weighted rule, which needs the most, on linear_ws and bump_ws.
_BYTES_PER_VALUE, _BYTES_PER_TEST = 100, 2500
_MEMORY_SHARE = 0.5


def chunk_size(scenario: Scenario, key: PRNGKeyArray, replicates: int, devices: int) -> int:
    """Over all the devices."""
    data = jax.eval_shape(scenario, key)
    values = sum(leaf.size for leaf in jax.tree.leaves(data))
    each = math.ceil(replicates / devices)
    if (memory := hardware.accelerator_memory()) is None:
        # Replicates go in turn, so the chunks are even, and hardly one is computed to fill them.
        most = min(max(_CPU_VALUES // values, 1), _MOST_ON_CPU)
        return math.ceil(each / math.ceil(each / most)) * devices
    # Compiling takes far longer than spare replicates do, so there are few sizes.
    fitting = _MEMORY_SHARE * memory / (_BYTES_PER_VALUE * values + _BYTES_PER_TEST * data.z.size)
    wanted = min(max(each, _LEAST), _MOST)
    return 2 ** max(min(math.ceil(math.log2(wanted)), math.floor(math.log2(fitting))), 0) * devices


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises errors of several types for it."""
    return "RESOURCE_EXHAUSTED" in str(error)
