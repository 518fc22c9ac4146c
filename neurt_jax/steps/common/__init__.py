"""What several steps use: drawing rows, working in chunks, solving small systems."""
