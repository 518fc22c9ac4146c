"""The host side: tables, files, checks and messages, in NumPy and plain Python."""
