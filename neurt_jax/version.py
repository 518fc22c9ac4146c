"""Which code this is."""

import hashlib
from pathlib import Path

__version__ = "0.1.0"


def source_digest() -> str | None:
    """A hash of the package's source as it is on disk now; None if that cannot be read."""
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else None


IMPORTED_DIGEST = source_digest()
"""Taken before any other module of the package is read."""
