"""From columns to arrays: cells, statistics and the encoding of covariates."""
