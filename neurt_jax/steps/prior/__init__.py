"""Step 2: from covariates to a Beta prior."""
