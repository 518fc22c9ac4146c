"""Step 3: auxiliary features adjust the prior."""
