"""How a message names a setting: as a keyword in Python, and as a flag on the command line.

Call these as the message is made, never at import. Nothing is rewritten afterwards, so a column
that is called ``--by`` keeps its name.
"""

import contextlib
import contextvars
import shlex
from collections.abc import Iterator

_AS_FLAGS = contextvars.ContextVar("as_flags", default=False)
_COLUMNS = ("by", "p", "trust")  # A column's name is quoted, to set it off from the sentence.


class Blank(str):
    """A value that the user is to fill in, such as N."""

    def __repr__(self) -> str:
        return str(self)


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    """Within this, messages name flags."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def setting(keyword: str) -> str:
    """A setting as the subject of a sentence: ``total_tests``, or ``--total-tests``."""
    return f"--{keyword.replace('_', '-')}" if _AS_FLAGS.get() else keyword


def option(keyword: str) -> str:
    """A setting to give or leave out: ``total_tests=``, or ``--total-tests``."""
    return setting(keyword) if _AS_FLAGS.get() else f"{keyword}="


def options(**values: object) -> str:
    """Settings with their values, ready to paste: ``by='a', seed=3``, or ``--by a --seed 3``."""
    if not _AS_FLAGS.get():
        return ", ".join(f"{keyword}={value!r}" for keyword, value in values.items())
    return " ".join(
        setting(keyword) if value is True else f"{setting(keyword)} {_typed(keyword, value)}"
        for keyword, value in values.items()
    )


def _typed(keyword: str, value: object) -> str:
    text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
    # A warning is one line, and a name must not send codes to the terminal.
    if not text.isprintable():
        return repr(text)
    typed = shlex.quote(text)
    return f"'{text}'" if typed == text and keyword in _COLUMNS else typed
