"""From checked columns to the records of an analysis, and what is computed from those."""
