"""Compiled programs on disk. A fault costs a compile, and a line in the log says why."""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import pickle
import platform
import stat
import sys
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from neurt_jax.files import is_url, local_folder, replacing
from neurt_jax.version import IMPORTED_DIGEST, source_digest

MAX_BYTES = 256 * 2**20
_PACKAGES = ("jax", "jaxlib", "flax", "optax", "chex", "numpy")
_PROCESSOR = ("model name", "flags", "Features", "CPU part")

log = logging.getLogger("neurt_jax.cache")
_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | bool = True) -> Path | None:
    """Keep the programs that ``discover`` compiles on disk, as the command line does.

    A later process then skips tracing and compiling for any table of like size. The folder is
    made private, holds at most 256 MiB, and is ignored if others can write to it. The
    logger "neurt_jax.cache" says why a program was not stored or loaded.

    Args:
        folder: Where to keep them. True means ``NEURT_CACHE_DIR``, or else a folder in
            ``JAX_COMPILATION_CACHE_DIR`` or in the user's cache. False turns the cache off. It
            must be local: a URL is refused here, and passed over in those variables.

    Returns:
        The folder, or None.

    Examples:
        >>> use_cache("compiled").name
        'compiled'
    """
    global _folder
    if folder is True:
        folder = _default_folder()
    _folder = None if folder is False else local_folder(folder)
    return _folder


def _default_folder() -> Path:
    from platformdirs import user_cache_path

    if folder := os.environ.get("NEURT_CACHE_DIR"):
        if not is_url(folder):
            return Path(folder)
        log.warning("NEURT_CACHE_DIR is not used, as %s is a URL and not a local folder", folder)
    # JAX's own cache may well be in a bucket.
    base = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(base if base and not is_url(base) else user_cache_path("neurt_jax")) / "programs"


@functools.cache  # A run has several programs, and one cause is told once.
def warn(folder: Path, fault: str) -> None:
    """Log a fault of the cache."""
    log.warning("neurt_jax's cache in %s: %s", folder, fault)


def _surroundings(device: jax.Device) -> str:
    """Our code, the libraries as they were imported, and the processor."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    facts = (
        IMPORTED_DIGEST,
        [importlib.import_module(name).__version__ for name in _PACKAGES],
        (platform.python_version(), platform.machine(), platform.system()),
        [line for line in lines if line.startswith(_PROCESSOR)] or platform.node(),
        (device.platform, device.id, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
    )
    return repr(facts)


def _require_private(name: str, status: os.stat_result) -> None:
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if os.name == "posix" and (shared or status.st_uid != os.geteuid()):
        raise PermissionError(f"others can write to {name}")


@functools.cache  # Reading the source is slow, and only another import can change the answer.
def _require_same_source(modules: frozenset[str]) -> None:
    """Modules load on first use, so after an upgrade a process may run a mix of two versions."""
    if IMPORTED_DIGEST is None or source_digest() != IMPORTED_DIGEST:
        raise OSError("the package's source changed after it was imported, or cannot be read")


def path_for(description: str, device: jax.Device) -> Path | None:
    """A program's file; None if there is no folder that only this user can change."""
    if _folder is None:
        return None
    try:
        _require_same_source(frozenset(n for n in [*sys.modules] if n.startswith("neurt_jax")))
        _folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        folder = _folder.resolve()
        _require_private("the folder", folder.stat())
        for parent in folder.parents if os.name == "posix" else ():
            # In a sticky folder, such as /tmp, others cannot replace what is ours.
            if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                raise PermissionError(f"others can write to {parent}")
        name = hashlib.sha256((_surroundings(device) + description).encode()).hexdigest()
    except OSError as error:
        warn(_folder, f"not used, as {error}")
        return None
    return folder / f"{name}.program"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


class Stored(NamedTuple):
    """An entry as it was read. Loading its code takes longer."""

    outputs: PyTree
    """Their shapes."""
    serialised: tuple


def read(path: Path) -> Stored | None:
    """The entry in a file, if it is there and sound."""
    try:
        if not path.is_file():
            log.info("no entry %s yet", path)
            return None
        with path.open("rb") as file:
            _require_private("it", os.fstat(file.fileno()))
            checksum, payload = file.read(32), file.read(MAX_BYTES)
        if checksum != _checksum(path, payload):
            raise ValueError("it is damaged")
        with contextlib.suppress(OSError):  # An entry that is read-only still serves.
            path.touch()
        return Stored(*pickle.loads(payload))
    except Exception as error:  # Whatever is wrong with an entry, compiling again puts it right.
        _not_loaded(path, error)
        return None


def load(path: Path, stored: Stored, device: jax.Device) -> jax.stages.Compiled | None:
    """The program of an entry, if XLA takes it."""
    try:
        code, inputs, outputs = stored.serialised
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except Exception as error:
        _not_loaded(path, error)
        return None


def _not_loaded(path: Path, error: Exception) -> None:
    warn(path.parent, f"an entry was not loaded ({type(error).__name__}: {error})")


def store(path: Path, compiled: jax.stages.Compiled) -> None:
    """Must come before the program's first run, after which one that sorts cannot be saved."""
    try:
        shapes = jax.tree.map(lambda o: jax.ShapeDtypeStruct(o.shape, o.dtype), compiled.out_info)
        payload = pickle.dumps((shapes, serialize_executable.serialize(compiled)))
        if len(payload) > MAX_BYTES:
            raise ValueError("it is larger than the whole cache")
        path.unlink(missing_ok=True)
        with replacing(path) as scratch:
            scratch.chmod(0o600)
            scratch.write_bytes(_checksum(path, payload) + payload)
        with contextlib.suppress(FileNotFoundError):  # Another process is making room too.
            _make_room(path.parent)
    except Exception as error:  # XLA's serialiser has errors of its own.
        warn(path.parent, f"a program was not stored ({type(error).__name__}: {error})")


def _make_room(folder: Path) -> None:
    ours, bytes_left = [*folder.glob("*.program"), *folder.glob(".neurt-*.part")], MAX_BYTES
    for entry in sorted(ours, key=lambda entry: -entry.stat().st_mtime):
        if (bytes_left := bytes_left - entry.stat().st_size) < 0:
            entry.unlink()
