"""The checked front door: `discover`, `discover_table`, and what they return."""
