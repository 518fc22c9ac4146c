"""Step 1: the null density f0, and the alternative f1."""
