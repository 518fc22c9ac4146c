"""Step 4: fit the prior, and what tilts f1, out of fold."""
