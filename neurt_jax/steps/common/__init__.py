"""What several steps use: folds, array operations, loops, and looking into settings."""
