"""Results tables: `io` turns bytes into columns and back, and `schema` says what they mean."""
