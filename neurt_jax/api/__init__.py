"""`discover` and `discover_table`, which check their input, and what they return."""
