"""Checks on the input and on the fit, one to a file. Each message says what to do."""
