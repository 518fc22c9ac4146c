"""Tables made as programs print them. Under 100 rows, or with a total, nothing is compiled."""

import io

import numpy as np
import polars as pl
import pytest

from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema.choosing import Chooser
from neurt_jax.tables.schema.user_choices import UserChoices


def printed(columns, form):
    """Every cell as text, with floats in the format ``form`` and gaps as NA."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return "NA" if np.isnan(value) else format(value, form)

    return pl.DataFrame({n: [*map(cell, np.asarray(v).tolist())] for n, v in columns.items()})


@pytest.fixture
def read():
    """The statistic of a table, without an analysis."""

    def read(columns, form=".6g", **choices):
        frame = printed(columns, form)
        return Chooser(Table(frame, frame.columns, [])).statistic(UserChoices(**choices))

    return read


@pytest.fixture
def run(neurt):
    def run(columns, *flags, separator=",", form=".17g"):
        printed(columns, form).write_csv("t.csv", separator=separator)
        return neurt("run", "t.csv", *flags)

    return run


@pytest.fixture
def qvalues():
    def qvalues(done):
        assert done.code == 0, done.err
        frame = pl.read_csv(io.StringIO(done.out), infer_schema=False)
        return frame["neurt_qvalue"].cast(float).to_numpy()

    return qvalues
