import contextlib
import errno
import json
import os
import zipfile
from pathlib import Path

import chex
import numpy as np
import pytest

import neurt_jax as nj
from neurt_jax.files import replacing

DATA = Path(__file__).parents[1] / "data"
VERSION_1 = DATA / "version_1.neurt"


def test_a_model_comes_back_whole(example_result, tmp_path):
    for model in (example_result.model, *map(nj.load, DATA.glob("version_[2359].neurt"))):
        nj.save(tmp_path / "model", model)
        chex.assert_trees_all_equal(nj.load(tmp_path / "model"), model)


def rewritten(path, change):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("model.json")) | change
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_text("z,x\n1,2\n"), "not a neurt_jax model"),
        (lambda path: np.savez(path, a=[1]), "not a neurt_jax model"),
        (lambda path: rewritten(path, {"version": 99}), "version 99, newer"),
        (lambda path: rewritten(path, {"x_columns": 17}), "damaged"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, make, message):
    make(tmp_path / "model.npz")
    with pytest.raises(nj.InputError, match=message):
        nj.load(tmp_path / "model.npz")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with replacing(tmp_path / "out") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


WRITERS = {
    "model": lambda _: nj.save("out", nj.load(VERSION_1)),
    "table": lambda neurt: neurt("run", "t.csv", "-o", "out"),
    "report": lambda neurt: neurt("run", "t.csv", "--report", "out"),
    "store": lambda _: nj.FolderStore(".").update(label=1),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer_leaves_the_old_file_if_the_disk_fills(neurt, monkeypatch, writer):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("t.csv").write_text("p\n0.1\n0.9\n")
    Path("out").write_text("old")
    nj.FolderStore(".").update(label=0)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with contextlib.suppress(OSError):  # The command line turns it into a message.
        WRITERS[writer](neurt)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_scratch_copy_of_a_private_file_is_private(tmp_path):
    (tmp_path / "out").touch(0o600)
    with replacing(tmp_path / "out") as scratch:
        scratch.write_text("secret")
        assert scratch.stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o600
