"""Work for the tests of many devices, which need processes of their own.

Arguments: the job, a file for the results, then for many processes: port, count and number.
"""

import gc
import json
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import neurt_jax as nj

# A subsample, and more tests than a chunk, so that the paths of a large fit are taken.
CONFIG = nj.Config(max_tests=2000, max_steps=100)


def mesh():
    return jax.make_mesh((jax.device_count(),), ("all",), axis_types=(AxisType.Auto,))


def plain_mesh():
    return jax.make_mesh((jax.device_count(),), ("all",))


def fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_240, 2)).astype(np.float32)
    z = (rng.normal(size=len(x)) + 3 * (x[:, 0] + rng.normal(size=len(x)) > 1.5)).astype(x.dtype)
    by_test = NamedSharding(mesh(), PartitionSpec("all"))
    z, x = (jax.make_array_from_callback(a.shape, by_test, a.__getitem__) for a in (z, x))
    result = nj.fit(jax.random.key(0), z, x, None, CONFIG)
    return {
        "qvalue": multihost_utils.process_allgather(result.qvalue, tiled=True).tolist(),
        "shard": len(result.posterior.addressable_shards[0].data),
    }


def study(methods=("two-groups",), **options):
    cells = nj.studies.study(
        jax.random.key(0), ["linear_ws"], methods, replicates=12, chunk=4, **options
    )
    return [(cell.fdr, cell.power) for cell in cells]


def resumable(die):
    shares = []

    def progress(share):
        shares.append(share)
        if die:
            os.kill(os.getpid(), signal.SIGKILL)

    store = nj.FolderStore(Path(sys.argv[2]).with_suffix(".store"))
    return {"cells": study(["BH"], store=store, progress=progress), "chunks": len(shares)}


JOBS = {
    "sharded": lambda: (
        fit() | {"cells": study(mesh=plain_mesh() if jax.device_count() > 1 else None)}
    ),
    "die": lambda: resumable(True),
    "resume": lambda: resumable(False),
}

if __name__ == "__main__":
    gc.set_threshold(1_000_000)  # As in conftest.py.
    if sys.argv[3:]:
        port, count, number = map(int, sys.argv[3:])
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, count, number, coordinator_bind_address=address)
    Path(sys.argv[2]).write_text(json.dumps(JOBS[sys.argv[1]]()))
