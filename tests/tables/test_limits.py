"""Small files that would take gigabytes are refused before they can."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
MODEL = Path(__file__).parents[1] / "data" / "version_1.neurt"
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
from neurt_jax.cli.commands import main
main()
"""


def refusal(*arguments):
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr
    return done.stderr


@pytest.mark.slow
def test_parquet_of_many_constant_cells(tmp_path):
    block = pa.table({f"c{i}": pa.nulls(10**6, pa.float64()) for i in range(30)})
    with pq.ParquetWriter(tmp_path / "t", block.schema) as writer:
        for _ in range(20):
            writer.write_table(block)
    assert "unpacked, holds over 4 GiB" in refusal("run", tmp_path / "t")


def test_parquet_of_one_long_text_repeated(tmp_path):
    text = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * 10**6])
    pq.write_table(
        pa.table({"p": np.ones(10_000), "text": text}),
        tmp_path / "t",
        store_schema=False,
        dictionary_pagesize_limit=2**21,
        write_statistics=False,
    )
    assert "unpacked, holds over 4 GiB" in refusal("run", tmp_path / "t")


def test_a_model_with_an_enormous_setting(tmp_path):
    with zipfile.ZipFile(MODEL) as old, zipfile.ZipFile(tmp_path / "m", "w") as new:
        header = json.loads(old.read("model.json"))
        header["config"] |= {"posterior": "averaged", "grid_points": 10**9}
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    pl.DataFrame({"z": [1.0]}).write_csv(tmp_path / "t")
    assert "grid_points is 1,000,000,000" in refusal("predict", tmp_path / "m", tmp_path / "t")
