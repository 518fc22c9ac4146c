"""What several steps use: folds and random orders, array operations, and comparing settings."""
