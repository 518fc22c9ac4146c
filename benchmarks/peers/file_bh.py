"""Read a PLINK 2 table with polars, append SciPy's BH, and write it. Arguments: the two paths."""

import sys

import polars as pl
from scipy import stats

table = pl.read_csv(sys.argv[1], separator="\t")
qvalue = stats.false_discovery_control(table["P"].to_numpy())
table.with_columns(qvalue=qvalue).write_csv(sys.argv[2], separator="\t")
