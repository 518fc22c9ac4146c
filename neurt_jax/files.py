"""Local files and folders. A write is whole or absent."""

import contextlib
import os
import re
import shutil
import stat
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from neurt_jax.errors import InputError

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_unfinished: set[Path] = set()
_lock = threading.RLock()


def check_writable(path: Path) -> None:
    """Fail before any work is done if ``path`` cannot be written."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is not an ordinary file")
    # Renaming over a file needs no right to it, and root passes `os.access` whatever the mode.
    if path.exists() and not (path.stat().st_mode & _WRITE_BITS and os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only; give another name, or remove it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in {path.parent}")


def check_target(path: Path, inputs: Iterable[Path]) -> None:
    """The same, and if it would overwrite an input."""
    check_writable(path)
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"cannot write {path}: it is an input; give another name")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _copy_access(target: Path, scratch: Path) -> None:
    status = target.stat()
    mode = stat.S_IMODE(status.st_mode)
    if scratch.stat().st_gid != status.st_gid:
        try:
            os.chown(scratch, -1, status.st_gid)
        except OSError:  # Another group must not inherit this one's rights.
            mode &= ~stat.S_IRWXG
    scratch.chmod(mode)


@contextlib.contextmanager
def naming(target: object) -> Iterator[None]:
    """Say in a failed write's error what was being written. The system's names no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror or error}") from error


@contextlib.contextmanager
def scratch_beside(target: Path, create: Callable[[Path], object]) -> Iterator[Path]:
    """A new file or folder, which is removed after the block or by ``abandon_writes``."""
    scratch = target.with_name(f".neurt-{uuid.uuid4().hex}.part")
    try:
        with _lock:
            _unfinished.add(scratch)
            create(scratch)
        yield scratch
    finally:
        _remove(scratch)
        _unfinished.discard(scratch)


def _remove(scratch: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()


def abandon_writes() -> None:
    """For a process that is about to end at once. No other thread can begin a file afterwards."""
    _lock.acquire()
    for scratch in [*_unfinished]:
        _remove(scratch)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds."""
    check_writable(Path(path))
    target = Path(path).resolve()
    # The output may be private, so its scratch copy is too, until it takes the output's mode.
    mode = 0o600 if target.exists() else 0o666
    with naming(path), scratch_beside(target, lambda new: new.touch(mode, False)) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            _copy_access(target, scratch)
        scratch.replace(target)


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
