"""What a table means: the evidence in its columns, and what is decided from it."""
