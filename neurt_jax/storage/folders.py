"""The folders that users name for the cache and for a study's store."""

import os
import re
from pathlib import Path

from neurt_jax.errors import InputError

# `Path` leaves one slash of two. A scheme of one letter would be a Windows drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")


def is_url(folder: str | os.PathLike[str]) -> bool:
    """Whether it is like ``gs://bucket``, which `Path` would take for a folder named ``gs:``."""
    return bool(_URL.match(os.fspath(folder)))


def local_folder(folder: str | os.PathLike[str]) -> Path:
    """Its absolute path, with ``~`` expanded."""
    if is_url(folder):
        raise InputError(f"{folder} is a URL; give a folder on this machine, or a mounted one")
    return Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111 (Path's raises for "~x")
