"""Ctrl-C and `kill` end the command at once, and leave no partial file."""

import contextlib
import os
import signal

from neurt_jax.files import abandon_writes

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")
_SHOW_CURSOR = b"\x1b[?25h\n"  # The progress bar hides it.


def _stop(number: int, _frame: object) -> None:
    """An exception would abort JAX while it is imported, and later wait for its compiler."""
    abandon_writes()
    with contextlib.suppress(OSError):
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    os._exit(128 + number)


def stop_on_signals() -> None:
    """A signal that is being ignored, as under ``nohup``, stays so."""
    for name in _SIGNALS:
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
