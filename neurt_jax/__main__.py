"""The process of the `neurt` command, which `python -m neurt_jax` starts too."""

import gc
import os

from neurt_jax.cli.signals import stop_on_signals


def script() -> None:
    """Set the process up, and run the command line."""
    stop_on_signals()
    # Importing and tracing make millions of lasting objects, and rescanning them takes seconds.
    gc.set_threshold(1_000_000)
    # OpenBLAS's idle threads would spin for a while, on the cores that are importing and compiling.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # JAX would take three quarters of a GPU's memory, however small the table.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from neurt_jax.cli.commands import main  # Only now, as Ctrl-C may come during the import.

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    script()
