"""Messages and progress on standard error: a live bar on a terminal, plain lines elsewhere."""

import sys
from typing import Self

from neurt_jax.api.job import Watcher
from neurt_jax.runtime.compiling import ProgressCallback

_LONG_ROWS = 100_000  # Smaller jobs end too soon to need lines of progress.


class Console(Watcher):
    """Shows the stage that a job has reached."""

    def __init__(self) -> None:
        self._bar = None
        if sys.stderr.isatty():
            import rich.console  # Slow to import, and of no use in a log.
            import rich.progress

            self._bar = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}", markup=False),
                rich.progress.BarColumn(),
                rich.progress.TimeElapsedColumn(),
                console=rich.console.Console(stderr=True),
                transient=True,
            )
            self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def say(self, *lines: str) -> None:
        """Print lines that stay."""
        for line in lines:
            print(line, file=sys.stderr)

    def chose(self, columns: str, rows: int) -> None:
        """Name them before a long fit, so that it can be stopped. The summary names them too."""
        if rows >= _LONG_ROWS:
            self.say(f"progress: {columns}")

    def stage(self, description: str, rows: int = 0) -> None:
        """Start a stage of unknown length."""
        if self._bar is not None:
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(description, total=None)
        elif rows >= _LONG_ROWS:
            self.say(f"progress: {description}")

    def progress(self, rows: int) -> ProgressCallback | None:
        """Only a long fit writes its progress to a log."""
        return self.advance if rows >= _LONG_ROWS else self.move

    def move(self, share: float) -> None:
        """Show on a terminal how much of the stage is done."""
        if self._bar is not None:
            self._bar.update(self._task, total=1, completed=share)

    def advance(self, share: float) -> None:
        """Say how much of the training is done, in a log too."""
        self.move(share)
        if self._bar is None:
            self.say(f"progress: training {share:.0%}")
