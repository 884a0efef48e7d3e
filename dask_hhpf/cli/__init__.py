"""The `dask-hhpf` command: thin wrappers that import the library only when they run."""

import atexit
import gc
import logging
import signal
import sys

from dask_hhpf.errors import InputError, RunError


class _ToStandardError(logging.Handler):
    """Looks the stream up each time, so that a progress bar can make room for the line."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _skip_final_garbage_collection() -> None:
    """Unless it has work: closing a model's files, or removing a cluster's temporary ones."""
    files_run = getattr(sys.modules.get("dask_hhpf.system.loading"), "files_run", ())
    if not files_run and "distributed" not in sys.modules:
        gc.freeze()


def main() -> None:
    """Exit with 0 on success, 2 on bad input and 1 on a failed or interrupted run."""
    # Importing makes a million objects that last, which the collector would visit again and again.
    gc.set_threshold(100_000)
    atexit.register(_skip_final_garbage_collection)
    from dask_hhpf.cli.commands import app

    log = logging.getLogger("dask_hhpf")
    log.handlers = [_ToStandardError()]
    log.propagate = False
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="dask-hhpf")
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
