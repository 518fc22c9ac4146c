import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurt_jax as nj

pytestmark = pytest.mark.slow


def start(*arguments, devices=1):
    command = [sys.executable, Path(__file__).with_name("worker.py"), *map(str, arguments)]
    variables = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(command, env=os.environ | variables)


def finish(*processes):
    try:
        return [process.wait(400) for process in processes]
    finally:
        for process in processes:
            process.kill()


def run(job, path):
    assert finish(start(job, path)) == [0]
    return json.loads(path.read_text())


def test_four_devices_in_two_processes_match_one(tmp_path):
    wanted = run("sharded", tmp_path / "alone")
    assert np.mean(np.array(wanted["qvalue"]) <= 0.1) > 0.1
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    processes = (start("sharded", tmp_path / f"{i}", port, 2, i, devices=2) for i in range(2))
    assert finish(*processes) == [0, 0]
    for found in (json.loads((tmp_path / f"{i}").read_text()) for i in range(2)):
        assert found["shard"] * 4 == wanted["shard"]
        assert_allclose(found["qvalue"], wanted["qvalue"], atol=1e-3)
        assert_allclose(found["cells"], wanted["cells"], atol=1e-3)


def test_a_killed_study_resumes(tmp_path):
    assert finish(start("die", tmp_path / "out")) == [-signal.SIGKILL]
    resumed = run("resume", tmp_path / "out")
    whole = nj.studies.study(jax.random.key(0), ["linear_ws"], ["BH"], replicates=12)
    assert resumed["chunks"] == 2
    assert_allclose(resumed["cells"], [(cell.fdr, cell.power) for cell in whole], rtol=1e-5)
