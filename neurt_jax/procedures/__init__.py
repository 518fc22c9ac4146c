"""Whole procedures, made of the steps: `fit`, `fit_masked` and `predict`."""
