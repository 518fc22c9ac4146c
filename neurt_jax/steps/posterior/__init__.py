"""Step 5: each test's chance of being a signal."""
