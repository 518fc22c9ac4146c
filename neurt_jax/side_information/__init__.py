"""Covariates from other files: tables joined by a key, gene sets, and intervals."""
