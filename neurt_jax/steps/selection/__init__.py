"""Step 6: from posteriors, masked pairs or weights to q-values."""
